"""What the determinism checker must know to schedule tasks itself.

asyncio does not tell an event loop which callbacks are the steps of tasks, and anyio does not say
which tasks and threads are its own. Each is told here by its shape.
"""

from __future__ import annotations

import asyncio
import threading
from collections.abc import Callable

# How the C and the Python implementations of Task name their steps. The first has no name.
_STEP_NAMES = frozenset({None, "task_wakeup", "__step", "__wakeup"})


def task_stepped_by(callback: Callable[..., object]) -> asyncio.Task[object] | None:
    """Return the task that `callback` resumes, if it is the step of one."""
    task = getattr(callback, "__self__", None)
    if isinstance(task, asyncio.Task) and getattr(callback, "__name__", None) in _STEP_NAMES:
        return task
    return None


def started_by_anyio(task: asyncio.Task[object]) -> bool:
    frame = getattr(task.get_coro(), "cr_frame", None)
    module = "" if frame is None else frame.f_globals.get("__name__", "")
    return module.startswith("anyio.")


def is_idle_anyio_worker(thread: threading.Thread) -> bool:
    jobs = getattr(thread, "queue", None) if type(thread).__module__.startswith("anyio.") else None
    return jobs is not None and not jobs.unfinished_tasks
