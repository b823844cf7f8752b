"""A scope's tasks, and the count that tells when they have all gone quiet.

`_pending` counts forks that have not finished and handlers that have work. Work is counted in the
put that creates it, before the task that made that put can finish. So the count cannot touch zero
while anything remains to do, even when handlers feed each other. Work that fails or is cancelled
stays pending, so that it is never mistaken for quiescence.

`_live` counts the same work, but only until it stops in any way. That is what the detectors of
deadlock count.
"""

from __future__ import annotations

from collections.abc import Awaitable, Callable
from threading import get_ident
from types import TracebackType
from typing import Self

import anyio
from anyio.lowlevel import checkpoint

from ..._backend.threads import call_soon_threadsafe
from ..errors import UsageError
from ..tasks.callsite import call_site
from ..tasks.deadlock import DeadlockDetector, retire
from ..tasks.detached import detached
from ..tasks.group import FailFastGroup
from ..tasks.place import Path, current_place, new_place
from ..tasks.running import ScopedTask, ScopeLink, current_task
from ..tasks.waiter import Phrase, Waiter, park, wake_all

_TASKS = Phrase("its tasks to finish")


class Pool(FailFastGroup):
    """The task group of the scope `block`. Any thread may fail or cancel it.

    Attributes:
        cancelled: Whether `cancel` or `fail` was called. Quicker to read than `stopping`.
        ended: Whether every task has ended, and the block has been left.
    """

    _label = "a scope"

    def __init__(self, block: object, closed: bool) -> None:
        self.cancelled = self.ended = False
        self._pending = self._live = 0
        self._host_waits = False
        self._idle: dict[Waiter, None] = {}
        self._thread = get_ident()
        self._call_soon = call_soon_threadsafe()

        outer = current_task.get()
        place = current_place.get()
        origin = None
        self.detectors: tuple[DeadlockDetector, ...] = ()
        if place is not None and outer is not None and outer.is_running():
            self.detectors, origin = outer.detectors, outer.origin
        else:
            # Numbering its forks with those of a task that it did not come from would race.
            place = new_place(None if place is None else detached())
        if closed:
            self.detectors = (DeadlockDetector(block, self.fail), *self.detectors)
        self._link = ScopeLink(self.fail, outer)
        self._body = ScopedTask(anyio.get_current_task(), self._link, self.detectors, origin)
        self._place = place

    async def __aenter__(self) -> Self:
        await super().__aenter__()
        self._tokens = current_task.set(self._body), current_place.set(self._place)
        return self

    async def __aexit__(
        self,
        kind: type[BaseException] | None,
        error: BaseException | None,
        tb: TracebackType | None,
    ) -> bool:
        try:
            return await super().__aexit__(kind, error, tb)
        finally:
            del error, tb
            self.ended = True
            self._link.end()
            for detector in self.detectors:  # For tasks that were cancelled before they began.
                detector.running += self._host_waits - self._live
            self.detectors = ()
            self._pending = 0
            wake_all(self._idle)
            current_task.reset(self._tokens[0])
            current_place.reset(self._tokens[1])
            del self._tokens, self._body

    def _join(self, cancel: BaseException | None) -> Awaitable[bool]:
        if self._live and self.detectors:
            # The host can do nothing until the last task has stopped, which hands it its count.
            self.cancel()
            self._host_waits = True
            retire(self.detectors)
        return super()._join(cancel)

    def cancel(self) -> None:
        self.cancelled = True
        if get_ident() == self._thread:
            super().cancel()
        else:
            self._call_soon(super().cancel)

    def require_own_thread(self, action: str) -> None:
        if get_ident() != self._thread and not self.ended:
            raise UsageError(
                f"cannot {action}: the scope belongs to another thread; hand the call to that "
                "thread's event loop, as in anyio.from_thread.run_sync(s.fork, f, x)"
            )

    # Starting work

    def next_child(self) -> tuple[Path, str | None]:
        """The path of the caller's next child, and its line if a report may need it."""
        place = current_place.get() or self._place
        return place.next_child(), call_site() if self.detectors else None

    def spawn(
        self, work: Callable[[], Awaitable[object]], path: Path, origin: str | None, name: str
    ) -> None:
        """Run `work` in a task that is pending until it ends."""
        self._start(self._finish, (work, path, origin), name, self.drop)
        self.hold()

    async def _finish(
        self, work: Callable[[], Awaitable[object]], path: Path, origin: str | None
    ) -> None:
        self.adopt(path, origin)
        await work()
        self.release()

    def stand_by(
        self, work: Callable[[], Awaitable[object]], stopped: Callable[[], object], name: str
    ) -> None:
        """Run `work` in a task that is pending only between its own `hold` and `release`."""
        self._start(work, (), name, stopped)

    def adopt(self, path: Path, origin: str | None) -> None:
        """Make the running task one of this scope's."""
        current_task.set(ScopedTask(anyio.get_current_task(), self._link, self.detectors, origin))
        current_place.set(new_place(path))

    # Counting work

    def hold(self) -> None:
        self._pending += 1
        self._live += 1
        for detector in self.detectors:
            detector.running += 1

    def release(self) -> None:
        """Count held work as done."""
        self._pending -= 1
        if not self._pending:
            wake_all(self._idle)
        self.drop()

    def drop(self) -> None:
        """Count held work as stopped, though it was not done."""
        self._live -= 1
        if self._host_waits and not self._live:
            self._host_waits = False
        elif self.detectors:
            retire(self.detectors)

    async def quiesce(self) -> None:
        self.require_own_thread("quiesce")
        task = current_task.get()
        while task is not None and task.scope is not self._link:
            task = task.scope.opener
        if task is not None and not self.ended and task.info is not self._body.info:
            raise UsageError(
                "a fork or handler cannot quiesce its own scope, because it would wait for "
                "itself; call quiesce() in the scope's body, or open a nested scope"
            )
        await checkpoint()
        await self.drain()

    async def drain(self) -> None:
        while self._pending:
            await park(self._idle, Waiter(self, _TASKS))
