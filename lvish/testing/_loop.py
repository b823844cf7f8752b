"""An asyncio event loop with a seeded schedule and virtual time.

Tasks queue their steps through `call_soon`, where this loop sets them aside. Each turn it gives a
few back, chosen by the `Schedule`. So a task can be late, as if it had waited on something slow,
and that is the only liberty taken. What asyncio's and anyio's own code relies on still holds:

- Plain callbacks run in the order they were queued.
- No task's step overtakes a callback that was queued before it.
- A task from `asyncio.create_task` starts before anything queued after it, other than the tasks
  created alongside it. (anyio promises no such thing for its own tasks, and on trio it is false.)
- Timers fire in the order of their deadlines.

The clock jumps to the next timer when nothing can run. While a thread or an executor works, or a
socket is watched, something may yet happen first, so it goes no faster than the wall clock.
"""

from __future__ import annotations

import asyncio
import math
import selectors
import threading
import time
from collections.abc import Callable
from contextvars import Context, copy_context
from functools import partial
from random import Random
from typing import TypeAlias

from .._backend.scheduling import started_by_anyio, task_stepped_by
from ._clock import Clock, Timer
from ._jobs import noting_jobs
from ._schedule import Schedule
from ._threads import Threads

Events: TypeAlias = list[tuple[selectors.SelectorKey, int]]
Step: TypeAlias = Callable[[], object]

# Tasks that poll with sleep(0) never leave the loop idle. So that they can see a timer fire, a
# long busy spell is charged at about what it would take on a real loop.
_FREE_ROUNDS = 5_000
_SECONDS_PER_ROUND = 20e-6

# Threads get this long, in real seconds, before any timer fires. A short job then takes no
# virtual time on any run, however loaded the machine.
_HEAD_START = 0.25
_POLL = 0.002


class Stuck(Exception):
    """Raised out of the loop when no task can run and nothing could wake one."""


class OutOfSteps(Exception):
    """Raised out of the loop when it has used up its steps, or is told to stop."""


class _Selector(selectors.DefaultSelector):
    """The loop calls `select` once a turn, which makes it the place to decide what runs."""

    turn: Callable[[bool], Events]

    def select(self, timeout: float | None = None) -> Events:
        return self.turn(timeout == 0)

    def poll(self, timeout: float) -> Events:
        return super().select(timeout)

    def watches_sockets(self) -> bool:
        return len(self.get_map()) > 1  # One is the loop's own, by which threads wake it.


class SeededLoop(asyncio.SelectorEventLoop):
    """Runs the schedule of `seed`, until `steps_left` runs out or `interrupt` is set."""

    def __init__(self, seed: int, steps: int, interrupt: threading.Event) -> None:
        self.steps_left = steps
        self.interrupt = interrupt
        self._random = Random(f"schedule {seed}")
        self._schedule = Schedule[Step](self._random)
        self._clock = Clock(self._random)
        self._threads = Threads()
        self._jobs: set[object] = set()
        self._starting: list[Step] | None = None
        self._busy_since = 0.0
        self._threads_since: float | None = None
        self._gate = _Selector()
        self._gate.turn = self._turn
        super().__init__(self._gate)

    def tasks(self) -> list[asyncio.Task[object]]:
        """The unfinished tasks, oldest first."""
        return sorted(asyncio.all_tasks(self), key=self._schedule.seniority)

    # What asyncio asks of a loop

    def time(self) -> float:
        return self._clock.now

    def call_soon(
        self, callback: Callable[..., object], *args: object, context: Context | None = None
    ) -> asyncio.Handle:
        task = task_stepped_by(callback)
        if task is None or self.is_closed():
            self._starting = None
            return super().call_soon(callback, *args, context=context)
        step = partial(self._step, task, context or copy_context(), callback, args)
        if self._schedule.admit(task) and not started_by_anyio(task):
            if self._starting is None:
                self._starting = []
                super().call_soon(self._start, self._starting)
            self._starting.append(step)
        else:
            self._schedule.add(task, step)
        return asyncio.Handle(callback, args, self, context)

    def call_at(
        self,
        when: float,
        callback: Callable[..., object],
        *args: object,
        context: Context | None = None,
    ) -> asyncio.TimerHandle:
        context = copy_context() if context is None else context
        handle = asyncio.TimerHandle(when, callback, args, self, context)
        self._clock.add(Timer(handle, partial(context.run, callback, *args)))
        return handle

    def run_forever(self) -> None:
        with noting_jobs(self._jobs):
            super().run_forever()

    # Running

    def _step(
        self,
        task: asyncio.Task[object],
        context: Context,
        callback: Callable[..., object],
        args: tuple[object, ...],
    ) -> None:
        context.run(callback, *args)
        if task.done():
            self._schedule.retire(task)

    def _start(self, steps: list[Step]) -> None:
        if self._starting is steps:
            self._starting = None
        self._random.shuffle(steps)
        try:
            while steps:
                steps.pop()()
        finally:
            if steps:  # A KeyboardInterrupt got out. The rest must still start, to be cancelled.
                super().call_soon(self._start, steps)

    def _fire(self, timer: Timer) -> None:
        if not timer.handle.cancelled():
            timer.fire()

    def _turn(self, callbacks_ready: bool) -> Events:
        if self.steps_left <= 0 or self.interrupt.is_set():
            raise OutOfSteps
        events = self._gate.poll(0) if self._gate.watches_sockets() else []
        if callbacks_ready or events or self._schedule or self._clock.due:
            self._charge_for_being_busy()
        else:
            events = self._wait()
        if self._clock.due and (not self._schedule or self._random.random() < 0.5):
            for timer in self._clock.take():
                super().call_soon(self._fire, timer)
        steps = self._schedule.take()
        for step in steps:
            super().call_soon(step)
        self.steps_left -= len(steps) or 1
        return events

    # Time

    def _charge_for_being_busy(self) -> None:
        rounds = self._schedule.round - self._busy_since
        if (
            rounds > _FREE_ROUNDS
            and not self._clock.due
            and rounds * _SECONDS_PER_ROUND >= self._clock.gap()
            and not self._outside_may_act()
        ):
            self._advance()

    def _wait(self) -> Events:
        """With nothing to run, wait for the outside world or else move the clock."""
        self._busy_since = self._schedule.round
        while self._outside_may_act():
            if (events := self._gate.poll(_POLL)) or self.interrupt.is_set():
                return events
        # A thread may have had its say just before it was seen to be idle.
        if events := self._gate.poll(0):
            return events
        if self._clock.gap() == math.inf:
            raise Stuck
        self._advance()
        return []

    def _advance(self) -> None:
        self._clock.advance()
        self._busy_since = self._schedule.round

    def _outside_may_act(self) -> bool:
        """Whether a thread or a socket could still come before the next timer."""
        if not (self._jobs or self._threads.working()):
            self._threads_since = None
            return self._gate.watches_sockets() and not self._clock.really_due()
        if self._threads_since is None:
            self._threads_since = time.monotonic()
        return time.monotonic() < self._threads_since + _HEAD_START or not self._clock.really_due()
