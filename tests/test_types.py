"""Types flow through the API, and mistakes are caught. `make lint` asks pyright the same."""

import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]


@pytest.mark.parametrize("package", ["kernel", "orc"])
def test_under_mypy(package):
    command = [sys.executable, "-m", "mypy", "--strict", f"tests/{package}/typed_usage.py"]
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
