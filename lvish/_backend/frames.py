"""Looking into a suspended task: the frames it awaits, and the `asyncio.timeout` blocks it is in.

Neither asyncio nor anyio keeps a list of a task's timeouts. But `async with` leaves its manager's
`__aexit__` on the frame's stack until the block ends, and the collector can be asked what a frame
holds. It can also see through the wrappers that have no attribute for what they wrap.
"""

from __future__ import annotations

import asyncio
import gc
from collections.abc import AsyncGenerator, Callable, Coroutine, Generator, Iterator
from contextlib import AsyncExitStack
from itertools import dropwhile, pairwise
from types import (
    AsyncGeneratorType,
    CoroutineType,
    FrameType,
    FunctionType,
    GeneratorType,
    MethodType,
)

from anyio.lowlevel import current_token


def awaited_frames(coroutine: object) -> Iterator[FrameType]:
    """Yield the frames of a suspended coroutine and of all that it awaits, outermost first."""
    for link in _chain(coroutine):
        for attribute in ("cr_frame", "ag_frame", "gi_frame"):
            if isinstance(frame := getattr(link, attribute, None), FrameType):
                yield frame


def under_timeout(coroutine: object, *, inside: object = None) -> bool:
    """Whether a running `asyncio.timeout` will interrupt `coroutine`.

    Args:
        coroutine: A task's coroutine, which must be suspended.
        inside: A context manager of that task. Timeouts entered before it do not count.
    """
    managers = _open_blocks(coroutine)
    if inside is not None:
        managers = dropwhile(lambda manager: manager is not inside, managers)
    return any(isinstance(m, asyncio.Timeout) and m.when() is not None for m in managers)


def once_suspended(callback: Callable[[], object]) -> None:
    """Call `callback` when `under_timeout` can look at every task, the running one included."""
    if isinstance(loop := current_token().native_token, asyncio.AbstractEventLoop):
        loop.call_soon(callback)
    else:
        callback()


def _chain(link: object) -> Iterator[object]:
    seen: set[int] = set()
    while link is not None and id(link) not in seen:
        seen.add(id(link))
        yield link
        link = _awaited_by(link)


def _awaited_by(link: object) -> object:
    if isinstance(link, CoroutineType):
        return link.cr_await
    if isinstance(link, AsyncGeneratorType):
        return link.ag_await
    if isinstance(link, GeneratorType) and link.gi_yieldfrom is not None:
        return link.gi_yieldfrom
    # A wrapper, such as what `anext` returns, or something that steps a coroutine by hand.
    held = gc.get_referents(link)
    held += [value for item in held if type(item) is dict for value in item.values()]
    return next((x for x in held if isinstance(x, Coroutine | AsyncGenerator | Generator)), None)


def _open_blocks(suspended: object) -> Iterator[object]:
    """The managers of the `async with` blocks that are open, outermost first."""
    for link in _chain(suspended):
        for this, following in pairwise([*gc.get_referents(link), None]):
            if isinstance(this, MethodType) and _is_exit(this.__func__):
                yield from _with_contents(this.__self__)
            elif _is_exit(this):  # From Python 3.14, the function and its `self` lie apart.
                yield from _with_contents(following)


def _is_exit(function: object) -> bool:
    return isinstance(function, FunctionType) and function.__name__ == "__aexit__"


def _with_contents(manager: object) -> Iterator[object]:
    """A manager, and those that it has entered, if it is one of contextlib's."""
    yield manager
    if isinstance(manager, AsyncExitStack):
        for _, callback in getattr(manager, "_exit_callbacks", ()):
            yield from _with_contents(getattr(callback, "__self__", None))
    elif type(manager).__module__ == "contextlib":
        yield from _open_blocks(getattr(manager, "gen", None))
