"""A run's timers: one heap, and no task."""

from __future__ import annotations

import heapq
import math
from collections.abc import Callable


class Timer:
    """Calls `ring` once, unless it is cancelled first."""

    __slots__ = ("ring",)

    ring: Callable[[], object] | None


class Timers:
    __slots__ = ("_heap", "_made", "pending")

    def __init__(self) -> None:
        self._heap: list[tuple[float, int, Timer]] = []
        self._made = 0  # Timers that are due together ring as they were set.
        self.pending = 0

    def add(self, deadline: float, ring: Callable[[], object]) -> Timer:
        # Cancelled timers stay in the heap until they outnumber the rest.
        if len(self._heap) > 2 * self.pending + 16:
            self._heap = [entry for entry in self._heap if entry[2].ring is not None]
            heapq.heapify(self._heap)
        timer = Timer()
        timer.ring = ring
        self._made += 1
        self.pending += 1
        heapq.heappush(self._heap, (deadline, self._made, timer))
        return timer

    def cancel(self, timer: Timer) -> None:
        if timer.ring is not None:
            timer.ring = None
            self.pending -= 1

    def deadline(self) -> float:
        heap = self._heap
        while heap and heap[0][2].ring is None:
            heapq.heappop(heap)
        return heap[0][0] if heap else math.inf

    def ring_first(self, now: float) -> bool:
        """Ring the first timer if it is due, and return whether it was."""
        if self.deadline() > now:
            return False
        timer = heapq.heappop(self._heap)[2]
        ring = timer.ring
        assert ring is not None
        self.cancel(timer)
        ring()
        return True
