"""Which trace, if any, is recording the code that this thread runs.

Not a context variable: a task or callback started from traced code would inherit that.
"""

from __future__ import annotations

import threading
from collections.abc import Callable
from typing import Any, NoReturn, Protocol, TypeVar

from ._calls import Arguments, Function, TailCall
from ._history import Location

T = TypeVar("T")


class Recorder(Protocol):
    """What cells and memo functions ask of a trace."""

    tail: TailCall | None
    """The tail call that the running function has asked for, and must now return."""
    fault: BaseException | None
    """An exception that cut one of these methods short."""

    def call(self, fn: Function, args: Arguments) -> Any: ...
    def read(self, cell: Location) -> Any: ...
    def write(self, cell: Location, value: Any) -> None: ...
    def allocate(self, new: Location) -> Location: ...


class _Active(threading.local):
    trace: Recorder | None = None


active = _Active()


class NeedsTrace(BaseException):
    """Stops code that `untraced` is trying. It is not an `Exception`, so as to pass `except`."""


class _Refuser:
    tail: TailCall | None = None
    fault: BaseException | None = None

    def _refuse(self, *_: object, **__: object) -> NoReturn:
        raise NeedsTrace

    call = read = write = allocate = _refuse


def untraced(fn: Callable[..., T], *args: object) -> T:
    """Return `fn(*args)`, or raise `NeedsTrace` if it uses a cell or a memo function."""
    trace, refuser = active.trace, _Refuser()
    try:
        active.trace = refuser
        return fn(*args)
    finally:
        active.trace = trace
        if refuser.fault is not None or refuser.tail is not None:
            raise refuser.fault or NeedsTrace
