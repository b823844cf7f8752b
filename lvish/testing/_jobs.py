"""Telling whether a run awaits a job in an executor.

A job may be in another process or on another machine, where no look at the threads can find it,
and an event loop is not told of it. But whoever awaits a `concurrent.futures.Future` must give it
a callback, as `asyncio.wrap_future` and Orc both do. So while any run is under way, that method
is wrapped. So is a thread pool's `submit`, since a look at a worker cannot tell whose job it has,
or that it has just been handed one. For code outside a run, both do what they always did.
"""

from __future__ import annotations

import threading
from collections.abc import Callable, Generator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

from .._blocks import block

_lock = threading.Lock()
_pending: dict[int, set[object]] = {}  # By the thread of each run.
_add_done_callback = Future.add_done_callback
_submit = ThreadPoolExecutor.submit


def _add_and_note(future: Future[Any], fn: Callable[[Future[Any]], object]) -> None:
    jobs = _pending.get(threading.get_ident(), set())

    def call_back(_: object) -> None:
        # In this order, so that the loop has been told of the result before it stops waiting.
        try:
            fn(future)
        finally:
            jobs.discard(call_back)

    jobs.add(call_back)
    _add_done_callback(future, call_back)


def _submit_and_note(pool: ThreadPoolExecutor, /, *args: Any, **kwargs: Any) -> Future[Any]:
    future: Future[Any] = _submit(pool, *args, **kwargs)
    _add_and_note(future, lambda _: None)
    return future


@block
def noting_jobs(jobs: set[object]) -> Generator[None, None, None]:
    """Keep in `jobs` each callback that this thread gives a future in the block, until it runs."""
    with _lock:
        Future.add_done_callback = _add_and_note  # type: ignore[method-assign, assignment]
        ThreadPoolExecutor.submit = _submit_and_note  # type: ignore[method-assign, assignment]
        _pending[threading.get_ident()] = jobs
    try:
        yield
    finally:
        with _lock:
            del _pending[threading.get_ident()]
            if not _pending:
                Future.add_done_callback = _add_done_callback  # type: ignore[method-assign]
                ThreadPoolExecutor.submit = _submit  # type: ignore[method-assign]
