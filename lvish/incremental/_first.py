"""The first run of a trace: the same records as `Trace` makes, at the least cost.

With no old trace, every stamp goes last and nothing can be inconsistent. So this does not look for
matches, find room between labels or check later reads. Its methods are the whole overhead of a
first run, so they make as few calls as they can.
"""

from __future__ import annotations

from typing import Any

from ._calls import Arguments, Call, End, Failure, Function, Read, TailCall, failure, unhashable
from ._history import Keeper, Location, Write, history_of
from ._order import Stamp
from ._table import MemoTable


class FirstRun:
    """Records after `start`, with labels `step` apart. The last stamp has no `next` yet."""

    __slots__ = (
        "calls",
        "current",
        "cursor",
        "evaluated",
        "fault",
        "label",
        "step",
        "table",
        "tail",
        "trace",
        "written",
    )

    def __init__(
        self, trace: Keeper, start: Call, step: int, table: MemoTable, written: dict[Location, None]
    ) -> None:
        self.trace = trace
        self.table = table
        self.calls = table.by_function
        self.written = written
        self.cursor: Stamp = start
        self.current = start
        self.label = start.label
        self.step = step
        self.tail: TailCall | None = None
        self.fault: BaseException | None = None
        self.evaluated = 0

    def call(self, fn: Function, args: Arguments) -> Any:
        if self.tail is not None:
            return Failure(self.tail.unreturned())
        caller = self.current
        end = End()
        while True:
            call = Call()
            call.fn = fn
            call.args = args
            call.end = end
            call.cells = None
            call.label = self.label = self.label + self.step
            try:
                if self.calls[fn].setdefault(args, call) is not call:
                    self.table.add(call)
            except Exception:
                if (refusal := unhashable(fn, args)) is None:
                    raise
                outcome = Failure(refusal)
                if self.current is caller:
                    return outcome
                break
            self.cursor.next = self.cursor = self.current = call
            self.evaluated += 1
            try:
                outcome = fn(*args)
            except Exception as error:
                outcome = failure(error, self.fault)
            if (request := self.tail) is None:
                break
            self.tail = None
            if outcome is not request:
                outcome = outcome if type(outcome) is Failure else Failure(request.unreturned())
                break
            fn = request.fn
            args = request.args
        self.current = end.caller = caller
        end.outcome = outcome
        end.label = self.label = self.label + self.step
        self.cursor.next = self.cursor = end
        return outcome

    def read(self, cell: Location) -> Any:
        read = Read()
        read.call = self.current
        read.queued = False
        read.label = self.label = self.label + self.step
        history = cell._history
        if history is None or history.trace is not self.trace:
            history = history_of(cell, self.trace)
        read.history = read.later = history
        self.cursor.next = self.cursor = read
        read.earlier = earlier = history.earlier
        earlier.later = history.earlier = read
        read.value = value = earlier.value
        return value

    def write(self, cell: Location, value: Any) -> None:
        write = Write()
        write.value = value
        write.label = self.label = self.label + self.step
        history = cell._history
        if history is None or history.trace is not self.trace:
            history = history_of(cell, self.trace)
        write.history = write.later = history
        self.cursor.next = self.cursor = write
        write.earlier = earlier = history.earlier
        earlier.later = history.earlier = write
        history.writes += 1
        if cell._maker is self.trace:
            cell._input = cell._shown = value  # No one else has this cell yet.
        else:
            self.written[cell] = None

    def allocate(self, new: Location) -> Location:
        new._maker = self.trace
        new._initial = new._input
        if (call := self.current).cells is None:
            call.cells = [new]
        else:
            call.cells.append(new)
        return new
