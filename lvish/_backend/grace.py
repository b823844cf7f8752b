"""Cancelling asyncio code once, as `asyncio.timeout` does, and insisting only later.

A cancel scope cancels its task again at every tick. Libraries written for asyncio expect one
cancellation, and clean up with awaits that no shield protects. A plain `Task.cancel()` would suit
them, but it goes through the shields of code written for anyio. So the cancel scopes still choose
the moment, and a scope around the code raises its own shield as soon as they have struck. anyio
tells nobody of that moment, so this overrides the method by which it delivers a cancellation.

Only the scope's own task is struck, and it passes that on to the tasks that it has started. Struck
directly, they would wake behind the shield, and take it for a stray `Task.cancel()`.
"""

from __future__ import annotations

import asyncio
from collections.abc import Callable
from functools import cache

import anyio


@cache
def graceful_scopes() -> Callable[[float], anyio.CancelScope]:
    """Return a class of scopes for asyncio that let one cancellation in, and then shield.

    One cancels itself `seconds` after that, and its user must then pass on the cancellation from
    outside with a checkpoint.
    """
    from anyio._backends._asyncio import CancelScope  # Slow to load, and not needed on trio.

    def exposed(task: asyncio.Task[object], scope: CancelScope) -> bool:
        return task in scope._tasks or any(
            not (inner.shield or inner.cancel_called) and exposed(task, inner)
            for inner in scope._child_scopes
        )

    class GracefulScope(CancelScope):
        __slots__ = ("_seconds",)

        def __new__(cls, seconds: float) -> GracefulScope:
            return object.__new__(cls)

        def __init__(self, seconds: float) -> None:
            CancelScope.__init__(self)
            self._seconds = seconds

        def _deliver_cancellation(self, origin: CancelScope) -> bool:
            task: asyncio.Task[object] | None = self._host_task
            if origin is self or task is None or not exposed(task, self):
                return super()._deliver_cancellation(origin)
            alone = CancelScope()
            alone._host_task, alone._tasks = task, {task}
            requests = task.cancelling()
            again = alone._deliver_cancellation(origin)
            if task.cancelling() == requests:
                return again
            self.shield = True
            self.deadline = task.get_loop().time() + self._seconds
            return False

    return GracefulScope
