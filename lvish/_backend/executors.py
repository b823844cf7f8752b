"""What `concurrent.futures` and sniffio get wrong for a site with an executor."""

from __future__ import annotations

import sys
from collections import UserDict
from collections.abc import ItemsView
from concurrent.futures import Future, InvalidStateError, ProcessPoolExecutor
from contextlib import suppress
from contextvars import Context, copy_context
from threading import Lock
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from concurrent.futures.process import _WorkItem


def context_for_thread() -> Context:
    """Return a copy of this context that does not claim to be in an event loop.

    `anyio.run` names its library in a context variable of sniffio's, and refuses to start where
    that is set. anyio clears it for its own worker threads, and has no call that does so for ours.
    """
    context = copy_context()
    if (sniffio := sys.modules.get("sniffio")) is not None:
        context.run(sniffio.current_async_library_cvar.set, None)
    return context


def guard_breaking(pool: ProcessPoolExecutor) -> None:
    """Make sure that `pool` fails all its futures if it breaks. Call this before each `submit`.

    Before Python 3.12.1, the pool's manager thread does that in a loop over a dict, with no lock.
    A job that is submitted or cancelled meanwhile, or found not to pickle, kills the thread, and
    the program hangs. The first `submit` is safe, since it starts that thread last.
    """
    if sys.version_info < (3, 12, 1):
        manager = getattr(pool._executor_manager_thread, "__dict__", {})
        if type(jobs := manager.get("pending_work_items")) is dict:
            manager["pending_work_items"] = _Jobs(jobs, manager["shutdown_lock"])


class _Jobs(UserDict[int, "_WorkItem[object]"]):
    """The manager's view of the jobs. It asks for `items` only once the pool takes no more."""

    def __init__(self, shared: dict[int, _WorkItem[object]], submitting: Lock) -> None:
        self.data = shared
        self._submitting = submitting

    def items(self) -> ItemsView[int, _WorkItem[object]]:
        with self._submitting:  # Wait for a `submit` that got in just before.
            jobs = self.data.copy()
        for job in jobs.values():
            job.future.__class__ = _MayBeDone
        return jobs.items()


class _MayBeDone(Future[object]):
    def set_exception(self, exception: BaseException | None) -> None:
        with suppress(InvalidStateError):
            super().set_exception(exception)
