"""Which trace, if any, is recording the code that this thread runs.

Not a context variable: a task or callback started from traced code would inherit that.
"""

from __future__ import annotations

import threading
from typing import Any, Protocol

from ._calls import Arguments, Function, TailCall
from ._history import Location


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
