"""A run: the queue of steps, and the one task that works through it.

That task, the *driver*, is the only one to call an expression's functions and to advance its plain
iterators. Site calls are made in other tasks. They publish their results themselves, as far as the
next step, and wake the driver if that leaves it something to do. What one run has for another, such
as a free slot, it leaves as a chore. So the user's code always runs in its own run's context.

Stopping a task is always left to the driver. So calls that are ready in one tick all get to finish:
each result is used or discarded, and each failure is reported.
"""

from __future__ import annotations

from collections import deque
from collections.abc import Awaitable, Callable
from contextvars import copy_context
from typing import Protocol

from anyio.lowlevel import current_token

from ... import AbandonedError, IVar
from ..._backend.alarm import Alarm
from ..._backend.interrupts import protected, tell_trio
from ...lowlevel import FailFastGroup
from .discards import discard
from .events import Reporter, observed
from .scanning import Scanner
from .timers import Timer, Timers
from .workers import Workers

# Steps between two checkpoints. With more, so many new tasks are alive at once that the cycle
# collector costs more than they do.
_TURN = 256
_MOST_POOLS = 32  # A program may make a new site for each call.


class Step(Protocol):
    def step(self) -> None: ...


class Member(Protocol):
    """Something that waits, and must be told when its result is no longer wanted."""

    def kill(self) -> None: ...


class Run:
    """One run of one expression.

    Attributes:
        steps: What is ready to go on.
        sources: Each `each` and definition that is ready to make more. They come after all steps,
            so that what one has made is seen to, and counted if it waits, before it makes more.
        ticks: Chores that wait until the other tasks have had a turn.
        members: What to kill when the run ends. The first is its root group.
        asleep: Wakes the driver. None unless it is asleep.
        outside: How many site calls and async sources are under way, and need no stream's reader.
        stopping: The root has ended or something has failed, so no more steps are taken.
        over: The driver has killed all that was left, and waits for the tasks to end.
        caught: What each error boundary has caught since the driver's last turn.
        scanner: Set by the first `where`, since arguments may hold its variable from then on.
        pools: The tasks of each limited site.
        loop: Stands for the event loop.
        now: The event loop's clock.
    """

    __slots__ = (
        "_alarm",
        "_backend",
        "_chores",
        "_failures",
        "asleep",
        "caught",
        "context",
        "loop",
        "members",
        "now",
        "outside",
        "over",
        "pools",
        "reporter",
        "scanner",
        "sources",
        "steps",
        "stopping",
        "tasks",
        "ticks",
        "timers",
    )

    tasks: FailFastGroup

    def __init__(self) -> None:
        tell_trio()
        token = current_token()
        self.loop: object = token.native_token
        self._backend = token.backend_class
        self.now = self._backend.current_time
        self._alarm = Alarm.on(self.loop)
        self.steps: deque[Step] = deque()
        self.sources: deque[Step] = deque()
        self._chores: deque[Callable[[], object]] = deque()
        self.ticks: list[Callable[[], object]] = []
        self._failures: list[Exception] = []
        self.caught: dict[object, Exception] = {}
        self.pools: dict[object, Workers] = {}
        self.members: dict[Member, None] = {}
        self.timers = Timers()
        self.asleep: Callable[[], object] | None = None
        self.context = copy_context()
        self.reporter = Reporter(self.fail) if observed() else None
        self.scanner: Scanner | None = None
        self.outside = 0
        self.stopping = self.over = False

    def wake(self) -> None:
        if (wake := self.asleep) is not None:
            self.asleep = None
            wake()

    def one_less_outside(self) -> None:
        self.outside -= 1
        if not self.outside:
            self.wake()  # The driver may have to go back to sleep where a closed scope sees it.

    def chore(self, chore: Callable[[], object]) -> None:
        """Have the driver call `chore` before its next step, even if the run ends first."""
        self._chores.append(chore)
        self.wake()

    def call_at(self, deadline: float, ring: Callable[[], object]) -> Timer:
        """Have the driver call `ring` at `deadline`, unless `timers.cancel` comes first."""
        if self.asleep is not None:
            self.wake()
        return self.timers.add(deadline, ring)

    @property
    def idle(self) -> bool:
        """Whether there is no step left to take."""
        return not (self.steps or self.sources)

    def add_pool(self, site: object, name: str) -> Workers:
        if len(self.pools) == _MOST_POOLS:
            self.pools.pop(next(iter(self.pools))).dismiss()
        pool = self.pools[site] = Workers(name, self.tasks, self.loop)
        return pool

    def stop(self) -> None:
        self.stopping = True
        while self.pools:
            self.pools.popitem()[1].dismiss()
        self.wake()

    def fail(self, error: Exception) -> None:
        if self.over:
            self.tasks.fail(error)
        else:
            self._failures.append(error)
            self.stop()

    def discard(self, value: object) -> None:
        discard(value, self.tasks, self.fail)

    @protected
    async def drive(self) -> None:
        """Take steps until the run is stopped, and then wait until every task has ended."""
        backend, stopped = self._backend, False
        await backend.checkpoint_if_cancelled()
        async with FailFastGroup() as self.tasks:
            try:
                while not self.stopping:
                    if self._turn() or (self.ticks and not self.stopping):
                        await backend.checkpoint()
                        self._chores += self.ticks
                        self.ticks.clear()
                    elif not self.stopping:
                        await self._sleep()
                        # On asyncio, a wait that is always woken in time is never cancelled.
                        if not self.stopping:
                            await backend.checkpoint_if_cancelled()
                stopped = True
            except Exception as error:
                self._failures.append(error)
            finally:
                self._shut_down()
        if not stopped:
            raise AbandonedError(
                "a task of this Orc run was cancelled on its own, by Task.cancel(), so the run "
                "has no result; cancel the task that awaits the run instead"
            )

    def _turn(self) -> bool:
        """Take some steps. Return whether there may be more to take at once."""
        chores, steps, sources = self._chores, self.steps, self.sources
        for _ in range(_TURN):
            if self.stopping:
                return False
            if chores:
                chores.popleft()()
            elif steps:
                steps.popleft().step()
            elif sources:
                sources.popleft().step()
            # One at a time, so that all that follows from a timer comes before the next.
            elif not self._ring_timer():
                return False
        # The steps may never run out. A source must still get its turn, and a timeout its kill.
        if sources:
            steps.append(sources.popleft())
        for _ in range(_TURN):
            if self.stopping or not self._ring_timer():
                break
        return True

    def _ring_timer(self) -> bool:
        timers = self.timers
        return timers.pending > 0 and timers.ring_first(max(self._alarm.reached, self.now()))

    def _sleep(self) -> Awaitable[object]:
        if self.outside or self.timers.pending:
            self.asleep = self._alarm.ring
            return self._alarm.sleep(self.timers.deadline())
        # Only a stream's reader can help. This wait is one that a closed scope can see.
        self._alarm.close()
        room = IVar[bool](name="the reader of an Orc stream")
        self.asleep = lambda: room.put(True)
        return room.get()

    def _shut_down(self) -> None:
        self.asleep = None
        self.over = True
        self.stop()
        self._alarm.close()
        for error in self._failures:
            self.tasks.fail(error)
        self._failures.clear()
        self.ticks.clear()
        while self.members:
            next(iter(self.members)).kill()
        while self._chores or self.steps or self.sources:
            try:
                if self._chores:
                    self._chores.popleft()()
                else:
                    # Its group is dead, so it only lets go.
                    (self.steps or self.sources).popleft().step()
            except Exception as error:
                self.tasks.fail(error)
        if self.outside:
            self.tasks.cancel()
