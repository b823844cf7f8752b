"""The records of calls in a trace, and of the reads that they made."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NoReturn, TypeAlias

from .. import UsageError
from .._messages import brief
from ._history import Access, Location
from ._order import Stamp

Function: TypeAlias = Callable[..., Any]
Arguments: TypeAlias = tuple[Any, ...]


class Call(Stamp):
    """Where a call begins. It is both a memo point and an update point."""

    __slots__ = ("args", "cells", "end", "fn", "made")

    fn: Function
    args: Arguments
    end: End
    cells: list[Location] | None
    """The cells it has allocated, to be handed out in the same order if it is evaluated again."""
    made: int


class End(Stamp):
    """Where a call returns. A chain of tail calls shares one."""

    __slots__ = ("caller", "outcome")

    caller: Call
    outcome: Any
    """The value returned, or a `Failure`."""


class Read(Access):
    __slots__ = ("call", "queued")

    call: Call
    """The update point: what to evaluate again if the value changes."""
    queued: bool


class Failure:
    """The outcome of a call that raised."""

    __slots__ = ("error", "traceback")

    def __init__(self, error: BaseException) -> None:
        self.error = error
        self.traceback = error.__traceback__

    def throw(self) -> NoReturn:
        # From the saved traceback, or it would grow each time that the call is reused.
        raise self.error.with_traceback(self.traceback)


def failure(error: Exception, fault: BaseException | None) -> Failure:
    """Return the outcome of a call that raised `error`, or raise it again if it cannot be one."""
    # These two depend on more than the call's inputs.
    if fault is not None or isinstance(error, RecursionError | MemoryError):
        raise error
    return Failure(error)


class TailCall:
    """A call that its maker returns instead of making."""

    __slots__ = ("args", "fn")

    fn: Function
    args: Arguments

    def unreturned(self) -> UsageError:
        name = name_of(self.fn, self.args)
        return UsageError(
            f"tail({name}, ...) was not returned, so {name} would never run; write "
            f"`return tail({name}, ...)`, or call {name}(...) if there is more to do after it"
        )


def with_keywords(fn: Function, args: Arguments, keywords: tuple[tuple[str, Any], ...]) -> Any:
    """Stands for `fn` in a call with keywords, so that every call is a function and a tuple."""
    return fn(*args, **dict(keywords))


def name_of(fn: Function, args: Arguments = ()) -> str:
    if fn is with_keywords:
        fn = args[0]
    return getattr(fn, "__qualname__", None) or repr(fn)


def unhashable(fn: Function, args: Arguments) -> TypeError | None:
    """Return the error to raise if one of `args` cannot be part of a memo key."""
    positional, keywords = args[1:] if fn is with_keywords else (args, ())
    for which, value in (*enumerate(positional, 1), *keywords):
        try:
            hash(value)
        except Exception as error:
            return TypeError(
                f"argument {which!r} of {name_of(fn, args)}, {brief(value)}, cannot be "
                f"hashed ({error}), and memo calls are matched by their arguments; pass a tuple, "
                "a frozenset or a frozen dataclass, or put the value in a Cell"
            )
    return None
