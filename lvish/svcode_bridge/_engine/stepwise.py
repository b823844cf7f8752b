"""Writing a transducer as one step, which is taken again and again.

A generator keeps its local variables while it waits. In a deep recursion thousands wait at once,
and each would keep the arrays of its last step. A step's variables go when it returns.
"""

from __future__ import annotations

import inspect
from collections.abc import Callable
from typing import Any

from .chunks import Chunk
from .processes import Process, Waiting
from .streams import Constant, Cursor


def stepwise(advance: Callable[..., Any]) -> Callable[..., Process]:
    """Make a transducer that calls `advance` whenever its first input has something ready.

    Constants do not count as inputs. `advance` may be a generator, to wait for its other inputs.
    What it returns, unless that is None, is passed to the next step as one more argument.
    """
    waits = inspect.isgeneratorfunction(advance)

    def transducer(*arguments: object) -> Process:
        first = next(a for a in arguments if isinstance(a, Cursor) and type(a) is not Constant)
        carried = None
        while (yield first):
            carried = advance(*arguments) if carried is None else advance(*arguments, carried)
            if waits:
                carried = yield from carried

    return transducer


def in_step(left: Cursor, right: Cursor) -> Waiting[tuple[Chunk, Chunk]]:
    """Read equally many items of both. `left` has some ready."""
    second, first = (yield from right.wait()), left.peek()
    count = min(len(first.items), len(second.items))
    left.skip(count)
    right.skip(count)
    return first.cut(0, count), second.cut(0, count)
