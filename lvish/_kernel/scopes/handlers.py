"""Handlers: work that a scope does when an LVar grows.

Each registration has one task on standby, which the scope counts only while it has work. A put
merely queues the work and rouses that task. So puts never recurse, they can come from a plain
event-loop callback, and a handler sees the context variables of its registration rather than
those of whichever task happened to put first.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence

import anyio

from ..lvars.ending import Ending
from ..lvars.observed import Observed
from ..tasks.waiter import CallbackWaiter
from .calling import call, name_of
from .pool import Pool


class Handler(ABC):
    """One registration. `forget` is called with it when its task ends."""

    def __init__(self, pool: Pool, lvar: Observed, fn: Callable[..., object]) -> None:
        if not callable(fn):
            raise TypeError(f"a handler must be a function, not {fn!r}; pass it without calling it")
        self._pool = pool
        self._lvar = lvar
        self._fn = fn
        self._name = name_of(fn)
        self._path, self._origin = pool.next_child()
        self._due = False  # There is work that the task has not looked at.
        self._held = False  # The scope counts the task.
        self._stopped = False
        self._alarm = anyio.Event()

    def start(self, forget: Callable[[Handler], object]) -> None:
        self._forget = forget
        self._attach()
        self._pool.stand_by(self._serve, self._retire, self._name)

    def stop(self) -> None:
        if not self._stopped:
            self._stopped = True
            self._detach()
            self._alarm.set()

    def _rouse(self) -> None:
        self._due = True
        # Counted once, however much is queued: a call that is stuck holds up all the rest.
        if not (self._held or self._stopped):
            self._held = True
            self._pool.hold()
            self._alarm.set()

    async def _serve(self) -> None:
        self._pool.adopt(self._path, self._origin)
        while not self._stopped:
            await self._alarm.wait()
            if not self._stopped:
                self._due = False
                await self._work()
                if self._stopped or not self._due:
                    self._alarm = anyio.Event()
                    self._held = False
                    self._pool.release()
        self._retire()

    def _retire(self) -> None:
        self.stop()
        self._forget(self)
        if self._held:
            self._pool.drop()

    @abstractmethod
    def _attach(self) -> None: ...

    @abstractmethod
    def _detach(self) -> None: ...

    @abstractmethod
    async def _work(self) -> None: ...


class Follower(Handler):
    """A handler that hears of all growth."""

    def _attach(self) -> None:
        self._lvar._watch(self)

    def _detach(self) -> None:
        self._lvar._unwatch(self)

    @abstractmethod
    def grew(self, update: object, members: Sequence[object]) -> None: ...

    def ended(self, ending: Ending) -> None:
        # A handler is a read, so the LVar's failure is its failure.
        if ending.failure is not None:
            self._pool.fail(ending.failure.error)


class Watch(Follower):
    """One call at a time, each with all the updates since the last."""

    def __init__(self, pool: Pool, lvar: Observed, fn: Callable[..., object]) -> None:
        super().__init__(pool, lvar, fn)
        self._updates: list[object] = []

    def grew(self, update: object, members: Sequence[object]) -> None:
        self._updates.append(update)
        self._rouse()

    async def _work(self) -> None:
        updates, self._updates = self._updates, []
        if updates:
            await call(self._fn, updates)


class On(Handler):
    """One call, when a threshold is met."""

    def __init__(
        self, pool: Pool, lvar: Observed, threshold: object, fn: Callable[..., object]
    ) -> None:
        super().__init__(pool, lvar, fn)
        self._waiter = CallbackWaiter(lvar, threshold, lambda _: self._rouse())

    def _attach(self) -> None:
        self._lvar._notify(self._waiter)

    def _detach(self) -> None:
        self._waiter.withdraw()
        del self._waiter  # Its callback holds this handler.

    async def _work(self) -> None:
        waiter = self._waiter
        self.stop()
        if waiter.error is None:
            await call(self._fn, waiter.result)
        elif not waiter.hopeless:  # Ending below the threshold is no failure: it just never runs.
            raise waiter.error()
