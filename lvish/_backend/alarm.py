"""Putting one task to sleep, again and again, until it is woken or a deadline comes.

anyio says this with a new `Event` and a new `CancelScope` for each sleep, and expires the scope by
cancelling the task. On asyncio that costs more than all else in a small Orc run, so there a future
and a timer of the loop's own do the job. Both are public in asyncio.
"""

from __future__ import annotations

import asyncio
import math
from collections.abc import Awaitable

import anyio


class Alarm:
    """For one task at a time.

    Attributes:
        reached: The latest deadline that ended a sleep. A loop may wake a little early, so the
            clock need not show it yet.
    """

    __slots__ = ("_event", "reached")

    @staticmethod
    def on(loop: object) -> Alarm:
        return _AsyncioAlarm(loop) if isinstance(loop, asyncio.AbstractEventLoop) else Alarm()

    def __init__(self) -> None:
        self.reached = -math.inf

    def sleep(self, deadline: float = math.inf) -> Awaitable[object]:
        self._event = anyio.Event()
        return self._event.wait() if deadline == math.inf else self._sleep_until(deadline)

    async def _sleep_until(self, deadline: float) -> None:
        with anyio.CancelScope(deadline=deadline) as timer:
            await self._event.wait()
        if timer.cancelled_caught:
            self.reached = deadline

    def ring(self) -> None:
        """End the sleep, if that is still going on."""
        self._event.set()

    def close(self) -> None:
        """Call this after the last sleep, if any had a deadline."""


class _AsyncioAlarm(Alarm):
    __slots__ = ("_deadline", "_future", "_loop", "_timer")

    def __init__(self, loop: asyncio.AbstractEventLoop) -> None:
        self.reached = -math.inf
        self._loop = loop
        self._deadline = math.inf
        self._timer: asyncio.TimerHandle | None = None

    def sleep(self, deadline: float = math.inf) -> Awaitable[object]:
        if deadline != self._deadline:  # Otherwise the last sleep's timer serves again.
            self.close()
            if deadline != math.inf:
                self._deadline = deadline
                self._timer = self._loop.call_at(deadline, self._expire)
        self._future: asyncio.Future[None] = self._loop.create_future()
        return self._future

    def _expire(self) -> None:
        self.reached, self._deadline, self._timer = self._deadline, math.inf, None
        self.ring()

    def ring(self) -> None:
        if not self._future.done():
            self._future.set_result(None)

    def close(self) -> None:
        if self._timer is not None:
            self._timer.cancel()
            self._deadline, self._timer = math.inf, None
