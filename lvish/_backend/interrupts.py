"""Keeping Ctrl-C out of the middle of a step.

asyncio turns a first Ctrl-C into a cancellation. trio raises `KeyboardInterrupt` in whatever code
is running, unless that is marked as protected, and half a step would lose a slot or a result. So
an engine's tasks are protected, and the user's code that they call is not, since it may never
return. anyio has no name for this, and trio is told only if the program has imported it.
"""

from __future__ import annotations

import sys
from collections.abc import Callable
from typing import TypeVar

F = TypeVar("F", bound=Callable[..., object])

_untold: list[tuple[str, Callable[..., object]]] = []


def protected(fn: F) -> F:
    """Put off a Ctrl-C that comes in `fn`, or in what it calls, until a checkpoint."""
    _untold.append(("enable_ki_protection", fn))
    return fn


def interruptible(fn: F) -> F:
    """Let Ctrl-C into `fn`, even if its caller is protected."""
    _untold.append(("disable_ki_protection", fn))
    return fn


def tell_trio() -> None:
    """Make the marks take effect. Call it before the marked functions run."""
    if _untold and (lowlevel := sys.modules.get("trio.lowlevel")) is not None:
        for mark, fn in tuple(_untold):
            # It marks the function's code, so the result is not needed.
            getattr(lowlevel, mark)(fn)
        _untold.clear()
