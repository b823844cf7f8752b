"""The public names, and what importing them costs."""

import subprocess
import sys

import pytest

import lvish
from lvish import lattices, lowlevel

NAMES = {
    lvish: """AbandonedError Channel ChannelReader ChannelWriter ConflictError ConsumedError Counter
        DeadlockError FrozenError IVar LMap LSet LVar LvishError Scope UsageError pedigree
        run_then_freeze scope""",
    lattices: """BOTTOM TOP Chain Flat Lattice MapOf Max Min Or Prefix Product SetOf Threshold Top
        one_of""",
    lowlevel: """FailFastGroup blame call_site current_tracer require_count tracing
        waiting_on_outside""",
}


@pytest.mark.parametrize("module", NAMES, ids=lambda module: module.__name__)
def test_the_public_names(module):
    assert module.__all__ == NAMES[module].split()
    assert all(getattr(module, name).__doc__ for name in module.__all__ if not name.isupper())


def test_every_error_is_an_lvish_error_under_its_public_name():
    for error in (getattr(lvish, name) for name in lvish.__all__ if name.endswith("Error")):
        assert issubclass(error, lvish.LvishError)
        assert error.__module__ == "lvish"


def test_importing_the_kernel_loads_nothing_heavy():
    code = "import sys, lvish; print(*{'numpy', 'lark', 'trio', 'hypothesis'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).split() == []
