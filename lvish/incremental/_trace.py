"""The trace of a run, and change propagation over it: "Self-Adjusting Stack Machines", section 7.1.

The trace is one list of stamps: a `Call` and an `End` around each memo call, and a `Read` or a
`Write` for each use of a cell. Python cannot resume a function in the middle, so the update point
of a read is the call that made it. To redo that call, the `cursor` goes back to its start and the
function runs again. What lies between the cursor and the call's end, the `window`, is the old
trace. Each step of the function reuses a stamp from there, undoing any that it skips, or inserts a
new one. What is left when it returns is undone, and if its outcome has changed its caller is next.
The first run has no old trace, and `FirstRun` records it.

Invariants:

- Everything up to the cursor is what a fresh run would have recorded.
- A read that differs from the entry before it in its history is in the `queue`.
- Everything in the queue is after the cursor. Stamps are only ever reused or undone right at the
  cursor, so a queued read that is met there is the first in the queue.
- A call after the cursor still has its whole interval, so it can be reused.

An exception from traced code is an outcome like any other. One that interrupts this module, as
Ctrl-C or a full stack can, may leave the invariants broken. It is kept as the `fault`, and the run
starts a new trace.
"""

from __future__ import annotations

from functools import partial
from heapq import heappop, heappush
from typing import Any

from ._active import active
from ._calls import Arguments, Call, End, Failure, Function, Read, TailCall, failure, unhashable
from ._cpython import full_collections_postponed, with_stack_room
from ._first import FirstRun
from ._history import Access, History, Location, Write, history_of
from ._order import HEADROOM, STEP, Stamp, label_after
from ._same import same, same_arguments
from ._table import MemoTable

_SKIPS_PER_STAMP = 32


class Trace:
    """The record of `fn(*args)`. Nothing is evaluated until the first `propagate`."""

    def __init__(self, fn: Function, args: Arguments) -> None:
        self.root = root = Call()  # Never evaluated: the call of `fn` comes next, and ends last.
        root.fn, root.label = partial(fn, *args), 0
        root.end = root.next = end = End()
        end.label, end.next, end.outcome = HEADROOM, None, None
        self.table = MemoTable()
        self.queue: list[Read] = []
        self.edited: dict[History, None] = {}
        self.written: dict[Location, None] = {}
        self.cursor: Stamp = root
        self.current = root  # The call whose code is running.
        self.redone = root  # The innermost old call that is being evaluated again.
        self.window = end
        self.reach: Stamp = root  # How far ahead it has become worth skipping to reuse a call.
        self.tail: TailCall | None = None
        self.fault: BaseException | None = None
        self.started = self.closed = False
        self.evaluated = self.reused = self.undone = 0

    # Propagation

    def propagate(self) -> Any:
        """Make the trace that of a fresh run, and return its outcome."""
        self.evaluated = self.reused = self.undone = 0
        try:
            if not self.started:
                self.started = True
                with full_collections_postponed():
                    with_stack_room(self._start)
            active.trace = self
            while self.edited:
                history, _ = self.edited.popitem()
                history.value = history.cell._input
                self._check(history.later)
                if history.writes:
                    self.written[history.cell] = None
            self._settle(self.root.end)
            if self.written:
                self._publish()
        except BaseException as error:
            if self.fault is None:
                self.fault = error
        finally:
            active.trace = None
        return self.root.end.outcome if self.fault is None else Failure(self.fault)

    def _start(self) -> None:
        active.trace = first = FirstRun(self, self.root, STEP, self.table, self.written)
        try:
            first.call(self.root.fn, ())
        finally:
            self.fault, self.evaluated = first.fault, first.evaluated
        self.root.end = end = self.root.next.end
        end.label, end.next = end.label + HEADROOM, None

    def _settle(self, end: End) -> None:
        """Redo, in order, the calls whose reads before `end` are inconsistent."""
        queue = self.queue
        redone, window = self.redone, self.window
        while queue and queue[0].label < end.label:
            if self.fault is not None:
                raise self.fault
            read = queue[0]
            if same(read.value, read.earlier.value):
                heappop(queue).queued = False
            else:
                self._redo(read.call, end)
        self.redone, self.window = redone, window

    def _redo(self, call: Call, last: End) -> None:
        """Evaluate `call` again, and then its callers as far as `last` while outcomes change."""
        while True:
            self.cursor = self.current = self.redone = self.reach = call
            self.window = end = call.end
            call.made = 0
            self.evaluated += 1
            try:
                outcome = call.fn(*call.args)
            except Exception as error:
                outcome = failure(error, self.fault)
            if call.cells:
                _abandon(call.cells, call.made)
            if self.tail is not None:
                outcome, old = self._make_tail_calls(outcome, end)
                if old is not None:
                    # The rest of the chain stands. If it holds stale reads, they are queued.
                    self._undo_until(old)
                    self.reused += 1
                    return
            if self.cursor.next is not end:
                self._undo_until(end)
            stops_here = end is last or same(end.outcome, outcome)
            end.outcome = outcome
            if stops_here:
                return
            call = end.caller

    def _undo_until(self, stop: Stamp) -> None:
        """Remove the stamps between the cursor and `stop`."""
        cursor = self.cursor
        while (stamp := cursor.next) is not stop:
            kind = type(stamp)
            if kind is Call:
                self.table.remove(stamp)
                self.undone += 1
                if stamp.cells:
                    _abandon(stamp.cells, 0)
            elif kind is End:
                # A traceback can refer to this stamp, and must not keep an older traceback alive.
                stamp.outcome = None
            else:
                if kind is Write:
                    stamp.history.writes -= 1
                    self.written[stamp.history.cell] = None
                elif stamp.queued:
                    heappop(self.queue)
                later = stamp.later
                stamp.history.remove(stamp)
                self._check(later)
            cursor.next, stamp.next = stamp.next, None

    def _check(self, entry: Access | History) -> None:
        """Queue `entry` if it is a read that its predecessor no longer agrees with."""
        if type(entry) is Read and not entry.queued and not same(entry.value, entry.earlier.value):
            entry.queued = True
            heappush(self.queue, entry)

    def _publish(self) -> None:
        """Show the outside the last value of each cell whose writes have changed."""
        for cell in self.written:
            history = cell._history_in(self)
            if history is not None and history.writes:
                value = history.earlier.value
            else:
                value = cell._initial if cell._maker is self else cell._input
            if cell._maker is self:
                cell._edit(value, self)
            else:
                cell._shown = value
        self.written = {}

    # Calls

    def call(self, fn: Function, args: Arguments) -> Any:
        """Return the outcome of `fn(*args)`, from the old trace if it is there."""
        if self.tail is not None:
            return Failure(self.tail.unreturned())
        caller = self.current
        old = self.cursor.next
        if old is self.window:
            old = None
        elif not (
            type(old) is Call
            and old.fn is fn
            and old.end is not self.window
            and same_arguments(old.args, args)
        ):
            old = self._match(fn, args, None)
        if old is None:
            end = End()
            if (outcome := self._begin(fn, args, end)) is not None:
                return outcome
            try:
                outcome = fn(*args)
            except Exception as error:
                outcome = failure(error, self.fault)
            if self.tail is not None:
                outcome, old = self._make_tail_calls(outcome, end)
            self.current = caller
            if old is None:
                end.caller = caller
                end.outcome = outcome
                cursor = self.cursor
                end.next = after = cursor.next
                label = cursor.label + STEP
                end.label = label if label < after.label else label_after(cursor)
                self.cursor = cursor.next = end
                return outcome
        if self.cursor.next is not old:
            self._undo_until(old)
        self.reused += 1
        end = old.end
        end.caller = caller
        if self.queue and self.queue[0].label < end.label:
            self._settle(end)
            self.current = caller
        self.cursor = end
        return end.outcome

    def _begin(self, fn: Function, args: Arguments, end: End) -> Failure | None:
        """Record the start of a new call, unless its arguments are unfit for the memo table."""
        call = Call()
        call.fn = fn
        call.args = args
        call.end = end
        call.cells = None
        cursor = self.cursor
        call.next = after = cursor.next
        label = cursor.label + STEP
        call.label = label if label < after.label else label_after(cursor)
        try:
            self.table.add(call)
        except Exception:
            if (error := unhashable(fn, args)) is None:
                raise
            return Failure(error)
        self.cursor = self.current = cursor.next = call
        self.evaluated += 1
        return None

    def _make_tail_calls(self, outcome: Any, end: End) -> tuple[Any, Call | None]:
        """Follow a chain of tail calls to its outcome, or to an old call that it can rejoin."""
        links = [self.current]
        while (request := self.tail) is not None:
            self.tail = None
            if outcome is not request:
                return outcome if type(outcome) is Failure else Failure(request.unreturned()), None
            fn, args = request.fn, request.args
            if self.cursor.next is not self.window and (old := self._match(fn, args, end)):
                for link in links:
                    link.end = old.end
                return None, old
            if (outcome := self._begin(fn, args, end)) is None:
                links.append(self.current)
                try:
                    outcome = fn(*args)
                except Exception as error:
                    outcome = failure(error, self.fault)
        return outcome, None

    def _match(self, fn: Function, args: Arguments, chain: End | None) -> Call | None:
        """Find an old call to reuse. `chain` is the end that a tail call would share."""
        try:
            old = self.table.find(fn, args, self.cursor, self.window)
        except Exception:
            if unhashable(fn, args) is None:
                raise
            return None
        # The window's own end can neither be given to an inner call nor be swapped for another.
        if old is None or (old.end is self.window) is not (chain is self.window):
            return None
        if chain is self.window or old.end.caller is self.redone or self._within_reach(old):
            return old
        return None

    def _within_reach(self, old: Call) -> bool:
        """Is a call from deep in the window worth undoing all that comes before it?

        A small helper that some distant call also made is not. But perhaps what lies between
        really is obsolete, so the reach adds up over refusals: evaluating the refused calls
        never costs more than a constant times the undoing that was put off.
        """
        reach = self.reach
        if reach.next is None or reach.label < self.cursor.label:
            reach = self.cursor
        saved: Stamp = old
        while reach.label < old.label and saved is not old.end:
            saved = saved.next
            for _ in range(_SKIPS_PER_STAMP):
                reach = reach.next
                if reach is old:
                    break
        self.reach = reach
        return reach.label >= old.label

    # Cells

    def read(self, cell: Location) -> Any:
        read = self.cursor.next
        if type(read) is Read and read.history.cell is cell:
            self.cursor = read
            read.call = self.current
            read.value = value = read.earlier.value
            if not read.queued:
                return value
            heappop(self.queue).queued = False
        else:
            read = Read()
            read.call = self.current
            read.queued = False
            self._insert(read, cell)
            read.value = value = read.earlier.value
        if type(read.later) is Read:
            self._check(read.later)
        return value

    def write(self, cell: Location, value: Any) -> None:
        write = self.cursor.next
        if type(write) is not Write or write.history.cell is not cell:
            write = Write()
            self._insert(write, cell)
            write.history.writes += 1
        self.cursor = write
        write.value = value
        self.written[cell] = None
        if type(write.later) is Read:
            self._check(write.later)

    def _insert(self, access: Access, cell: Location) -> None:
        cursor = self.cursor
        access.next = after = cursor.next
        label = cursor.label + STEP
        access.label = label if label < after.label else label_after(cursor)
        history_of(cell, self).add(access)
        self.cursor = cursor.next = access

    def allocate(self, new: Location) -> Location:
        """Return the cell that the current call made at this point last time, or else `new`.

        A fresh run is free to pick any unused location, and picking the old one means that calls
        which were handed it still match.
        """
        call = self.current
        if (cells := call.cells) is None:
            call.cells, call.made = [new], 1
        elif call.made == len(cells):
            cells.append(new)
            call.made += 1
        else:
            old = cells[call.made]
            call.made += 1
            old._initial = new._input
            self.written[old] = None
            if (history := old._history_in(self)) is not None:
                history.value = old._initial
                self._check(history.later)
            return old
        new._maker = self
        new._initial = new._input
        return new

    # Ending

    def close(self) -> list[Location]:
        """Take the trace apart, whatever state it is in, and return the cells that it wrote."""
        if self.closed:
            return []
        self.closed = True
        written = list(self.written)
        stamp: Any = self.root
        while stamp is not None:
            if (kind := type(stamp)) is Read or kind is Write:
                stamp.earlier = stamp.later = None
                history = stamp.history
                if kind is Write:
                    written.append(history.cell)
                if history.later is not None:
                    history.detach()
            # A first run that was cut short left its last stamp without a `next`.
            stamp.next, stamp = None, getattr(stamp, "next", None)
        # Cells that the run made still point here, and must not keep the rest alive.
        vars(self).clear()
        self.closed = True
        self.edited = {}
        return written


def _abandon(cells: list[Location], kept: int) -> None:
    """Drop the cells that a call no longer makes. They go on showing what they last held."""
    while len(cells) > kept:
        cell = cells.pop()
        cell._initial = cell._input
