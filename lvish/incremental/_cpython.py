"""Two habits of CPython that can each double the time of a first run. Neither affects a result."""

from __future__ import annotations

import gc
from collections.abc import Callable, Generator

from .._blocks import block

_ALWAYS, _NEVER = -1, 2**31 - 2


@block
def full_collections_postponed() -> Generator[None, None, None]:
    """Keep the cycle collector from walking a trace over and over while it is being built.

    It makes a full pass each time the heap grows by a quarter, and a first run is nothing but
    growth. Young objects are still collected, so the short-lived cycles of traced code are freed,
    but those that survive are promoted without waiting for a second look.
    """
    young, middle, old = gc.get_threshold()
    if middle == _ALWAYS:
        yield  # Another thread is building a trace, and will put the setting back.
        return
    try:
        gc.set_threshold(young, _ALWAYS, _NEVER)
        yield
    finally:
        if gc.get_threshold()[:2] == (young, _ALWAYS):
            gc.set_threshold(young, middle, old)


def with_stack_room(action: Callable[[], None]) -> None:
    """Call `action` with room for about a hundred nested memo calls in one chunk of the stack.

    Frames live in 16 kB chunks, and a chunk goes back to the system as soon as it is empty. So a
    recursion whose leaves happen to straddle two chunks maps and unmaps memory for every leaf.
    This function claims a 64 kB frame that it never touches, and gets a chunk of twice that.
    """
    action()


with_stack_room.__code__ = with_stack_room.__code__.replace(co_stacksize=8192)
