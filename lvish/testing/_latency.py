"""The delays that `latency=` gives to site calls, and how it only adds to the runs without it.

Calls whose delays differ never interleave, which hides the races between them. So a call may share
the delay of the one before it, and every schedule is also run with no delay. That run has a seed of
its own, so that it replays like any other: seeds that differ by a multiple of `_SCHEDULES` have one
schedule, and the last digit says what share of the calls is delayed.
"""

from __future__ import annotations

from random import Random

_SCHEDULES = 10**10 + 1
_SHARE_DELAYED = (1, 1, 1, 1, 1, 0, 0, 0, 0, 0.5)
_SHARE_TIED = 0.4


def schedule_of(seed: int) -> int:
    return seed % _SCHEDULES


def undelayed(seed: int) -> int:
    """Return a seed that has the schedule of `seed`, and delays no call."""
    while _SHARE_DELAYED[seed % 10]:
        seed += _SCHEDULES
    return seed


class Delays:
    """Those of the run of `seed`.

    Attributes:
        last: The latest delay, or None while no call has had one.
    """

    def __init__(self, seed: int, latency: float) -> None:
        self._random = Random(f"latency {seed}")
        self._latency = latency
        self._share = _SHARE_DELAYED[seed % 10] if latency else 0
        self.last: float | None = None

    def draw(self) -> float | None:
        if self._random.random() >= self._share:
            return None
        if self.last is None or self._random.random() >= _SHARE_TIED:
            self.last = self._random.uniform(0, self._latency)
        return self.last
