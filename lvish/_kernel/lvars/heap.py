"""Waiters in a heap by threshold, for states that move along a line."""

from __future__ import annotations

import itertools
from collections.abc import Callable
from heapq import heapify, heappop, heappush
from typing import Any, Protocol, Self

from ..tasks.waiter import Waiter

_serial = itertools.count()


class Height(Protocol):
    """A point on the line."""

    def __lt__(self, other: Self, /) -> bool: ...


class WaiterHeap:
    """Adding, removing and releasing a waiter each cost O(log n), amortised.

    An entry is `[height, serial, waiter]`. A waiter that leaves only empties its entry, and the
    empty entries are swept out once they are the majority.
    """

    __slots__ = ("_entries", "_leave", "waiting")

    def __init__(self) -> None:
        self._entries: list[list[Any]] = []
        self._leave = self._remove  # Bound once, and not for every waiter.
        self.waiting = 0

    def add(self, height: Height, waiter: Waiter) -> None:
        entry = [height, next(_serial), waiter]
        try:
            heappush(self._entries, entry)
        except TypeError as error:
            entry[2] = None  # heappush leaves it in.
            self._sweep()
            raise TypeError(
                f"cannot order {waiter.want!r} among the thresholds that wait on "
                f"{waiter.label}; use values of one totally ordered type"
            ) from error
        waiter.ticket = entry
        waiter.leave = self._leave
        self.waiting += 1

    def _remove(self, waiter: Waiter) -> None:
        waiter.ticket[2] = None
        self.waiting -= 1
        if 2 * self.waiting < len(self._entries):
            self._sweep()

    def _sweep(self) -> None:
        self._entries = [entry for entry in self._entries if entry[2] is not None]
        heapify(self._entries)

    def release(self, height: Height, answer: Callable[[int], object] | None = None) -> None:
        """Wake the waiters at or below `height`, with `answer(their height)` or with their want."""
        entries = self._entries
        while entries and not height < entries[0][0]:
            entry = entries[0]
            if (waiter := entry[2]) is not None:
                entry[2] = None
                self.waiting -= 1
                waiter.wake(waiter.want if answer is None else answer(entry[0]))
            heappop(entries)

    def drain(self) -> list[Waiter]:
        waiters = [waiter for entry in self._entries if (waiter := entry.pop()) is not None]
        self._entries = []
        self.waiting = 0
        return waiters
