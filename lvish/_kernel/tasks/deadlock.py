"""Noticing that a closed scope can go no further.

A closed scope has a detector that counts its tasks that can still run, those of nested scopes
included. A task stops counting only while it is parked on a waiter, and counts again from the
moment it is woken, not from when it resumes. So zero is exact, with no polling and no grace period.

At zero the detector follows Parks' algorithm: it grows the smallest full channel that a writer
waits on. Only when there is none, and no wait is about to be cancelled or to time out, is it a
deadlock. That fails the scope. The count goes on while the scope stops, since a shielded wait
outlasts the cancellation: if only such waits are left, they are made to raise.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Protocol

import anyio

from ..._backend.frames import once_suspended, under_timeout
from ..._messages import brief
from ..errors import DeadlockError
from .callsite import call_site
from .place import current_path

_MOST_LISTED = 50


class Bounded(ABC):
    """What a writer waits for room in."""

    __slots__ = ()

    capacity: int | None
    max_capacity: int

    @abstractmethod
    def grow(self) -> None: ...


class Wait(Protocol):
    """What a detector needs of a waiter."""

    @property
    def want(self) -> object: ...

    @property
    def label(self) -> str: ...

    def interrupt(self, error: BaseException) -> None: ...


class BlockedTask:
    """A task of a closed scope, parked. Made in that task."""

    __slots__ = ("deadline", "detectors", "info", "path", "site", "wait")

    def __init__(
        self,
        wait: Wait,
        info: anyio.TaskInfo,
        detectors: tuple[DeadlockDetector, ...],
        origin: str | None,
    ) -> None:
        self.wait = wait
        self.info = info
        self.detectors = detectors
        self.site = call_site() or origin
        self.path = current_path()
        self.deadline = anyio.current_effective_deadline()

    def begin(self) -> None:
        for detector in self.detectors:
            detector.blocked[self] = None
        retire(self.detectors)

    def end(self) -> None:
        for detector in self.detectors:
            del detector.blocked[self]
            detector.running += 1

    def __str__(self) -> str:
        want = self.wait.want
        line = (
            f"{self.info.name} at {self.site or 'an unknown line'} "
            f"waits on {self.wait.label} for {brief(want)}"
        )
        if isinstance(want, Bounded):
            line += f" (it has grown to its max_capacity, {want.capacity})"
        if self.path is not None and isinstance(step := self.path[1], tuple):
            line += f", while handling {brief(step[0])}"
        return line


def retire(detectors: tuple[DeadlockDetector, ...]) -> None:
    """Count one task less as able to run. `detectors` go from the innermost scope outwards."""
    for detector in detectors:
        detector.running -= 1
    for detector in detectors:
        if not detector.running:
            detector.resolve()


class DeadlockDetector:
    """Watches one closed scope. Made in the task that enters `block`, which is that scope.

    Attributes:
        backlogs: Each describes the work that a limit is holding back, if there is any.
    """

    __slots__ = ("_block", "_deadline", "_fail", "_host", "backlogs", "blocked", "running")

    def __init__(self, block: object, fail: Callable[[BaseException], None]) -> None:
        self._block = block
        self._host = anyio.get_current_task().id
        self._fail = fail
        self._deadline = anyio.current_effective_deadline()
        self.running = 1  # The scope's body.
        self.blocked: dict[BlockedTask, None] = {}
        self.backlogs: dict[Callable[[], str | None], None] = {}

    def resolve(self) -> None:
        if self._deadlocked():
            once_suspended(self._confirm)

    def _confirm(self) -> None:
        if not self._deadlocked() or any(map(self._under_asyncio_timeout, self.blocked)):
            return
        error = DeadlockError(self._report())
        self._fail(error)
        if self._stuck():
            for task in tuple(self.blocked):
                task.wait.interrupt(error)

    def _stuck(self) -> bool:
        return not self.running and not any(
            task.info.has_pending_cancellation() for task in self.blocked
        )

    def _deadlocked(self) -> bool:
        """Whether it is stuck for good, as far as anyio knows. If a channel can grow, it does."""
        if not self._stuck():
            return False
        wants = (task.wait.want for task in self.blocked)
        full = (want for want in wants if isinstance(want, Bounded))
        if growable := [room for room in full if (room.capacity or 0) < room.max_capacity]:
            min(growable, key=lambda room: room.capacity or 0).grow()
            return False
        # A deadline around the whole scope would end it, not get it moving again.
        return all(task.deadline in (self._deadline, math.inf) for task in self.blocked)

    def _under_asyncio_timeout(self, task: BlockedTask) -> bool:
        inside = self._block if task.info.id == self._host else None
        return under_timeout(task.info.coro, inside=inside)

    def _report(self) -> str:
        backlogs = (describe() for describe in self.backlogs)
        lines = _at_most(sorted(map(str, self.blocked))) + _at_most(sorted(filter(None, backlogs)))
        return (
            "every task of this closed scope is waiting, so none can go on:\n  "
            + "\n  ".join(lines)
            + "\nadd the missing put, send or read; if it comes from outside the scope, "
            "drop closed=True"
        )


def _at_most(lines: list[str]) -> list[str]:
    if len(lines) > _MOST_LISTED:
        lines[_MOST_LISTED:] = [f"... and {len(lines) - _MOST_LISTED} more"]
    return lines
