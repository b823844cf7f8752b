"""Waking a task when a stream gains an entry, whatever the entry says."""

from __future__ import annotations

from collections.abc import Callable

from .. import LvishError
from ._follower import Entry, Follower
from ._ledger import Position


class Doorbell:
    """Calls `ring` once for each `arm`. It only saves time: its owner also looks by the clock."""

    def __init__(self, follower: Follower, stream: bytes, ring: Callable[[], object]) -> None:
        self.stream = stream
        self.cursor = Position(0, 0)
        self.adrift = True
        self._follower = follower
        self._ring = ring

    def arm(self, after: Position | None = None) -> None:
        """Ring at the first entry after this position, or else after the last that rang."""
        self.cursor = after or self.cursor
        self.adrift = False
        self._follower.follow(self)

    def disarm(self) -> None:
        self.adrift = True

    @property
    def awaited(self) -> bool:
        return not self.adrift

    def receive(self, entries: list[Entry]) -> None:
        last = Position.of(entries[-1][0])
        if self.awaited and last > self.cursor:
            self.cursor = last
            self.disarm()
            self._ring()

    def interrupt(self, error: LvishError) -> None:
        self.disarm()

    def sync_soon(self) -> None:
        """Its owner's next look does that."""
