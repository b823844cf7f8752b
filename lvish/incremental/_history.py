"""The store: for each cell and each run, the reads and writes in trace order.

A history is a ring. Its head stands for the value set from outside, and every access holds the
value that it wrote or saw. A read is consistent if it holds the same value as the entry before it,
so a change to any entry can put only its successor in doubt, however many reads follow.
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

    __slots__ = ("__weakref__", "_history", "_input", "_maker", "_shown")

    _input: Any
    """What a run sees until it writes the cell."""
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

    __slots__ = ("cell", "earlier", "index", "later", "other", "size", "trace", "value", "writes")

    label = -1

    cell: Location
    trace: Keeper
    value: Any
    earlier: Any
    later: Any
    size: int
    writes: int
    index: SortedList[Access] | None
    """The accesses again, once there are too many to scan."""
    other: History | None

    def add(self, access: Access) -> None:
        """Link `access` in at the place that its label gives it."""
        before = self.earlier
        if before.label > access.label:
            if self.index is not None:
                before = self.index[self.index.bisect_left(access)].earlier
            while before.label > access.label:
                before = before.earlier
        access.history = self
        access.earlier = before
        access.later = after = before.later
        before.later = after.earlier = access
        self.size += 1
        if self.index is not None:
            self.index.add(access)
        elif self.size > _LONGEST_SCAN:
            self.index = SortedList(self._accesses())

    def remove(self, access: Access) -> None:
        access.earlier.later = access.later
        access.later.earlier = access.earlier
        access.earlier = access.later = None
        self.size -= 1
        if not self.size:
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


def record(access: Access, cell: Location, trace: Keeper) -> None:
    """Add `access` to the history that `trace` has of `cell`, or start one with it."""
    history = cell._history
    while history is not None:
        if history.trace is trace:
            history.add(access)
            return
        history = history.other
    history = History()
    history.cell = cell
    history.trace = trace
    history.value = cell._input
    history.earlier = history.later = access
    history.size = 1
    history.writes = 0
    history.index = None
    history.other = cell._history
    cell._history = access.history = access.earlier = access.later = history
