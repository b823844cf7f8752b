"""Types flow through the API, and mistakes are caught, under both type checkers."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
USAGES = [ROOT / "tests" / package / "typed_usage.py" for package in ("kernel", "orc")]


def check(*command):
    env = os.environ | {"PYRIGHT_PYTHON_IGNORE_WARNINGS": "1"}  # Or it asks the net for updates.
    done = subprocess.run(
        [sys.executable, "-m", *command], cwd=ROOT, env=env, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stdout + done.stderr


@pytest.mark.parametrize("usage", USAGES, ids=lambda usage: usage.parent.name)
def test_under_mypy(usage):
    check("mypy", "--strict", usage)


def test_under_pyright():
    pytest.importorskip("pyright")
    check("pyright", "--pythonpath", sys.executable, *USAGES)
