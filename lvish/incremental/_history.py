"""The store: for each cell and each run, the reads and writes in trace order.

A history is a ring. Its head stands for the value that the cell was given, from outside or when it
was made, and every access holds the value that it wrote or saw. A read is consistent if it holds
the same value as the entry before it, so a change to any entry can put only its successor in doubt,
however many reads follow.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, Protocol

from sortedcontainers import SortedList

from ._order import Stamp

_LONGEST_SCAN = 32


class Keeper(Protocol):
    """What a cell knows of a trace that keeps a history of it."""

    closed: bool
    edited: dict[History, None]
    """The histories whose cells have been set from outside since the last propagation."""


class Location:
    """What the runtime knows of a cell."""

    __slots__ = ("__weakref__", "_history", "_initial", "_input", "_maker", "_shown")

    _input: Any
    """What a run sees until it writes the cell."""
    _initial: Any
    """What its maker sees instead. Nothing in that run comes earlier, so it needs no write."""
    _shown: Any
    """What code outside any run sees."""
    _maker: Keeper | None
    _history: History | None
    """The first of a chain, with one history for each run that uses the cell."""

    def _histories(self) -> Iterator[History]:
        history = self._history
        while history is not None:
            yield history
            history = history.other

    def _history_in(self, trace: Keeper) -> History | None:
        history = self._history
        while history is not None and history.trace is not trace:
            history = history.other
        return history

    def _edit(self, value: Any, editor: Keeper | None = None) -> None:
        """Change the input of every run but `editor`."""
        history = self._history
        while history is not None:
            if history.trace is not editor:
                history.trace.edited[history] = None
            history = history.other
        # Last, so that an interrupted edit is either made or not, and never made unnoticed.
        self._input = self._shown = value


class Access(Stamp):
    __slots__ = ("earlier", "history", "later", "value")

    history: History
    earlier: Any
    later: Any
    value: Any


class Write(Access):
    __slots__ = ()


class History:
    """The head of the ring: `later` is the first access and `earlier` the last."""

    __slots__ = ("cell", "earlier", "index", "later", "other", "trace", "value", "writes")

    label = -1

    cell: Location
    trace: Keeper
    value: Any
    earlier: Any
    later: Any
    writes: int
    index: SortedList[Access] | None
    """The accesses again, once an insertion has had too many to scan."""
    other: History | None

    def add(self, access: Access) -> None:
        """Link `access` in at the place that its label gives it."""
        before, scanned = self.earlier, 0
        while before.label > access.label:
            if self.index is None and scanned < _LONGEST_SCAN:
                before, scanned = before.earlier, scanned + 1
            else:
                self.index = self.index or SortedList(self._accesses())
                before = self.index[self.index.bisect_left(access)].earlier
        access.history = self
        access.earlier = before
        access.later = after = before.later
        before.later = after.earlier = access
        if self.index is not None:
            self.index.add(access)

    def remove(self, access: Access) -> None:
        access.earlier.later = access.later
        access.later.earlier = access.earlier
        access.earlier = access.later = None
        if self.later is self:
            self.detach()
        elif self.index is not None:
            self.index.remove(access)

    def detach(self) -> None:
        """Leave the cell, and break the ring so that it is freed without the cycle collector."""
        self.earlier = self.later = self.index = None
        if self.cell._history is self:
            self.cell._history = self.other
            return
        for history in self.cell._histories():
            if history.other is self:
                history.other = self.other

    def _accesses(self) -> Iterator[Access]:
        access = self.later
        while access is not self:
            yield access
            access = access.later


def history_of(cell: Location, trace: Keeper) -> History:
    """Return the history that `trace` has of `cell`, or start one."""
    history = first = cell._history
    while history is not None:
        if history.trace is trace:
            return history
        history = history.other
    history = History()
    history.cell = cell
    history.trace = trace
    history.value = cell._initial if cell._maker is trace else cell._input
    history.earlier = history.later = history
    history.writes = 0
    history.index = None
    history.other = first
    cell._history = history
    return history
