"""Keeping asyncio's own cancellation apart from that of anyio's cancel scopes.

On asyncio, a cancel scope calls `Task.cancel()` with a message by which it knows the exception
again, and later takes its requests back with `Task.uncancel()`. Both halves have gaps, which no
public API closes. On trio there is only one kind of cancellation, and none of this is needed.
"""

from __future__ import annotations

import asyncio
from collections.abc import Coroutine

import anyio
from anyio.abc import TaskGroup


def requests_delivered() -> int:
    """Return how many requests to cancel the running asyncio task it has already been shown."""
    requests = requests_standing()
    return requests and requests - anyio.get_current_task().has_pending_cancellation()


def requests_standing() -> int:
    """Return how many requests to cancel the running asyncio task have not been taken back.

    The message can be lost on the way, as it is in `asyncio.gather` when a child swallows its
    cancellation. The count still tells whether anyone but a cancel scope asked.
    """
    task = asyncio.current_task()
    return 0 if task is None else task.cancelling()


def came_from(scope: anyio.CancelScope, cancel: asyncio.CancelledError) -> bool:
    """Whether `cancel` carries the message of `scope`. A wrong "no" only costs time."""
    return f"scope {id(scope):x}" in str(cancel)


def settle_requests(outermost: anyio.CancelScope) -> None:
    """Take back the requests that the scopes of a task still owe, as that task ends.

    anyio would pass the debt on to the host of the task's group, where it would wipe out a
    `Task.cancel()`. A scope that is both shielded and cancelled pays instead of passing on.
    """
    outermost.shield = True
    outermost.cancel()


_HANDLE_HAS_SCOPE = hasattr(anyio.TaskHandle, "_cancel_scope")


def start_task(
    tasks: TaskGroup, coroutine: Coroutine[object, object, None], name: str
) -> anyio.CancelScope:
    """Run `coroutine` in a new task, and return a cancel scope around it alone.

    anyio gives each task such a scope, but offers only its `cancel`. A second one would add a
    tenth to the cost of a task, so that is kept for an anyio that has moved the first.
    """
    if _HANDLE_HAS_SCOPE:
        return tasks.create_task(coroutine, name=name)._cancel_scope
    scope = anyio.CancelScope()
    tasks.create_task(_within(scope, coroutine), name=name)
    return scope


async def _within(scope: anyio.CancelScope, coroutine: Coroutine[object, object, None]) -> None:
    with scope:
        await coroutine
