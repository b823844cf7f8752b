"""Telling whether another thread may still have something to say to a run.

An event loop is not told when work is handed to a thread, so this looks at the threads. Any thread
counts as working unless it is a pool's worker that is waiting for a job. Those that were already
working when the run began are someone else's, and a process pool's own threads only carry its jobs.
"""

from __future__ import annotations

import sys
import threading

from .._backend.scheduling import is_idle_anyio_worker


class Threads:
    """The threads of one run. Make it as the run begins."""

    def __init__(self) -> None:
        self._foreign = _working()

    def working(self) -> bool:
        working = _working()
        # A worker that has finished someone else's job may take one of ours next.
        self._foreign &= working
        return len(working) > len(self._foreign)


def _working() -> set[threading.Thread]:
    threads = threading.enumerate()
    return {thread for thread in threads if not (_carries_jobs(thread) or _awaits_a_job(thread))}


def _carries_jobs(thread: threading.Thread) -> bool:
    manager = type(thread).__module__ == "concurrent.futures.process"
    return manager or thread.name == "QueueFeederThread"


def _awaits_a_job(thread: threading.Thread) -> bool:
    if is_idle_anyio_worker(thread):
        return True
    if thread is threading.current_thread():
        return False
    frame = sys._current_frames().get(thread.ident or 0)
    if frame is None or frame.f_globals.get("__name__") != "concurrent.futures.thread":
        return False
    variables = frame.f_locals
    jobs = variables.get("work_queue")
    return jobs is not None and jobs.empty() and variables.get("work_item") is None
