"""The tasks in which the calls of a limited site take turns, since a new task costs several calls.

Calls must not notice. Each has its own context, and is alone in a cancel scope that nothing but its
own kill can cancel: a task goes on to another call only if that never came.

A call never waits for a task: it gets a free one, or a new one. They last as long as the run.
"""

from __future__ import annotations

from collections.abc import Awaitable, Callable
from typing import Protocol

import anyio
from anyio.lowlevel import checkpoint

from ..._backend.alarm import Alarm
from ..._backend.interrupts import protected
from ...lowlevel import FailFastGroup


class Job(Protocol):
    def make(self, scope: anyio.CancelScope, ending: Callable[[], None], /) -> Awaitable[bool]:
        """Do the work, call `ending`, and act on the outcome. Return whether that ever waited."""


class Workers:
    """The tasks of one site in one run."""

    __slots__ = ("_loop", "_name", "_tasks", "dismissed", "free")

    def __init__(self, name: str, tasks: FailFastGroup, loop: object) -> None:
        self._name, self._tasks, self._loop = name, tasks, loop
        self.free: list[_Worker] = []
        self.dismissed = False

    def submit(self, job: Job) -> None:
        if self.free:
            worker = self.free.pop()
            worker.job = job
            if worker.asleep:
                worker.alarm.ring()
        else:
            worker = _Worker(job, Alarm.on(self._loop))
            worker.scope = self._tasks.start_soon(worker.work, self, name=self._name)

    def dismiss(self) -> None:
        """Let each task end once it has nothing to do."""
        self.dismissed = True
        while self.free:
            if (worker := self.free.pop()).asleep:
                worker.alarm.ring()


class _Worker:
    __slots__ = ("alarm", "asleep", "job", "scope")

    scope: anyio.CancelScope

    def __init__(self, job: Job, alarm: Alarm) -> None:
        self.job: Job | None = job
        self.alarm = alarm
        self.asleep = False

    @protected
    async def work(self, pool: Workers) -> None:
        scope, reusable = self.scope, True

        def ending() -> None:
            # Before the call frees its slot, so that the next in line needs no other task.
            nonlocal reusable
            if reusable := not (scope.cancel_called or pool.dismissed):
                pool.free.append(self)

        while reusable and self.job is not None:
            job, self.job = self.job, None
            waited = await job.make(scope, ending)
            del job
            if self.job is not None:
                if not waited:
                    await checkpoint()
            elif reusable and not pool.dismissed:
                self.asleep = True
                await self.alarm.sleep()
                self.asleep = False
