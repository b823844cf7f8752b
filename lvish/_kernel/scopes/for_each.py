"""`for_each`: a call for each element of a set, or each key of a map.

An async handler gets a task for each call. A plain one cannot wait, so the task on standby makes
its calls one after another, each in a context and at a place of its own.

Only its result tells that a function is plain: `lambda x: fetch(x)` is not. So the first call
gets a task, and the rest wait to see what it returns. A handler that ever returns an awaitable is
async from then on.
"""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Awaitable, Callable, Collection, Sequence
from contextvars import copy_context
from functools import partial
from inspect import isawaitable, iscoroutinefunction
from itertools import islice
from types import GeneratorType, NoneType
from typing import Literal, TypeVar

from anyio.lowlevel import checkpoint

from ..._messages import MOST_SHOWN, brief
from ..lvars.container import _Container
from ..tasks.place import Place, current_place
from ..tasks.tracing import tracer
from .handlers import Follower
from .pool import Pool

T = TypeVar("T")

_CALLS_PER_TICK = 256


class ForEach(Follower):
    """At most `limit` calls at a time, and no more than that between two checkpoints."""

    def __init__(
        self, pool: Pool, lvar: _Container[T], fn: Callable[..., object], limit: int | None
    ) -> None:
        super().__init__(pool, lvar, fn)
        self._call = lvar._by_member(fn)
        self._limit = math.inf if limit is None else limit
        self._queue: deque[object] = deque()
        self._running: dict[object, None] = {}  # The members whose calls have a task.
        # A tracer may be exploring schedules, and can reorder only what has a task.
        in_tasks = iscoroutinefunction(fn) or tracer.get() is not None
        self._kind: Literal["unknown", "plain", "async"] = "async" if in_tasks else "unknown"

    def _attach(self) -> None:
        super()._attach()
        for detector in self._pool.detectors:
            detector.backlogs[self._backlog] = None

    def _detach(self) -> None:
        super()._detach()
        for detector in self._pool.detectors:
            del detector.backlogs[self._backlog]

    def grew(self, update: object, members: Sequence[object]) -> None:
        self._queue += members
        if not self._due and self._may_start():
            self._rouse()

    def _may_start(self) -> bool:
        most = 1 if self._kind == "unknown" else self._limit
        return bool(self._queue) and len(self._running) < most

    async def _work(self) -> None:
        started = 0
        while self._may_start() and not self._pool.stopping:
            if self._kind == "plain":
                self._call_in_turn(int(min(self._limit, _CALLS_PER_TICK)))
                if self._queue:
                    await checkpoint()
            else:
                member = self._queue.popleft()
                self._spawn(member, partial(self._handle, member))
                started += 1
                if started % _CALLS_PER_TICK == 0:
                    await checkpoint()

    def _call_in_turn(self, most: int) -> None:
        queue, call, path, pool = self._queue, self._call, self._path, self._pool
        enter = current_place.set
        plain: type = NoneType  # A type of result that is known not to be awaitable.
        self._due = True  # So that the puts of these calls need not rouse anyone.
        for _ in range(most):
            if not queue or pool.cancelled:
                break
            member = queue.popleft()
            place = Place()
            place.path = (path, (member,))
            place.children = 0
            enter(place)
            context = copy_context()
            result = context.run(call, member)
            if type(result) is not plain:
                if isawaitable(result):
                    self._kind = "async"
                    context.run(self._spawn, member, partial(self._resume, member, result, place))
                    break
                if type(result) is not GeneratorType:  # Some of those are, and some are not.
                    plain = type(result)
        self._due = False

    def _spawn(self, member: object, work: Callable[[], Awaitable[None]]) -> None:
        self._running[member] = None
        self._pool.spawn(work, (self._path, (member,)), self._origin, self._name)

    async def _handle(self, member: object) -> None:
        result = self._call(member)
        if self._kind == "unknown":
            self._kind = "async" if isawaitable(result) else "plain"
            if self._may_start():
                self._rouse()
        if isawaitable(result):
            await result
        self._finish(member)

    async def _resume(self, member: object, result: Awaitable[object], place: Place) -> None:
        current_place.set(place)
        await result
        self._finish(member)

    def _finish(self, member: object) -> None:
        del self._running[member]
        if self._queue:
            self._rouse()

    def _backlog(self) -> str | None:
        if not self._queue:
            return None
        return (
            f"for_each({self._name}, limit={self._limit}) at {self._origin or 'an unknown line'} "
            f"is full with {_some(self._running)}, so {_some(self._queue)} cannot start; "
            "if a running call waits for one of those, raise the limit"
        )


def _some(members: Collection[object]) -> str:
    shown = brief(list(islice(members, MOST_SHOWN)))
    return shown if len(members) <= MOST_SHOWN else f"{shown} and {len(members) - MOST_SHOWN} more"
