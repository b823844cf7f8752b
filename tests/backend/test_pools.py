"""What lvish/_backend leans on in `concurrent.futures` and sniffio, and the faults it avoids."""

import multiprocessing
import os
import sys
import threading
from concurrent.futures import BrokenExecutor, ProcessPoolExecutor, ThreadPoolExecutor, process
from contextlib import contextmanager
from contextvars import copy_context
from functools import partial
from signal import pause

import anyio
import pytest

from lvish._backend.executors import context_for_thread, guard_breaking
from lvish._backend.pickling import Raised, run_in_worker

PATIENCE = 30
SPAWN = multiprocessing.get_context("spawn")


class WatchedLock:
    """Sets `asked` when a thread other than its maker asks for it."""

    def __init__(self, asked):
        self.asked, self.lock, self.maker = asked, threading.Lock(), threading.get_ident()

    def __enter__(self):
        if threading.get_ident() != self.maker:
            self.asked.set()
        self.lock.acquire()

    def __exit__(self, *exception):
        self.lock.release()


@contextmanager
def busy_pool(asked):
    """Give a pool, the endless job of its one worker, and a function that kills that worker."""
    pool = ProcessPoolExecutor(1, SPAWN)
    pool._shutdown_lock = WatchedLock(asked)
    first = pool.submit(pause)
    (worker,) = pool._processes.values()
    try:
        yield pool, first, worker.kill
    finally:
        worker.kill()
        pool.shutdown()


def submit_with_a_pause(pool, monkeypatch, meanwhile):
    """Submit a job, and call `meanwhile` between the pool's check and its note of the job."""
    make = process._WorkItem
    monkeypatch.setattr(process, "_WorkItem", lambda *args: (meanwhile(), make(*args))[1])
    return pool.submit(os.getpid)


@pytest.mark.parametrize("guarded", [True, False])
def test_a_job_that_lands_after_the_others_have_failed_is_lost_unless_guarded(guarded, monkeypatch):
    with busy_pool(asked := threading.Event()) as (pool, _, kill):
        if guarded:
            guard_breaking(pool)
        late = submit_with_a_pause(pool, monkeypatch, lambda: (kill(), asked.wait(PATIENCE)))
    assert asked.is_set()
    assert late.done() == (guarded or sys.version_info >= (3, 12, 1))


def test_a_job_cannot_land_while_the_others_are_being_failed(monkeypatch):
    # Unguarded, the manager stops in its loop until the job has landed. Guarded, at the lock.
    stopped, landed = threading.Event(), threading.Event()
    with busy_pool(stopped) as (pool, first, kill):
        first.add_done_callback(lambda _: (stopped.set(), landed.wait(PATIENCE)))
        guard_breaking(pool)
        late = submit_with_a_pause(pool, monkeypatch, lambda: (kill(), stopped.wait(PATIENCE)))
        landed.set()
    assert isinstance(first.exception(0), BrokenExecutor)
    assert isinstance(late.exception(0), BrokenExecutor)


def test_a_job_that_is_cancelled_meanwhile_does_not_stop_the_rest_from_failing():
    with busy_pool(threading.Event()) as (pool, first, kill):
        guard_breaking(pool)
        *_, cancelled, last = [pool.submit(pause) for _ in range(6)]
        first.add_done_callback(lambda _: cancelled.cancel())
        kill()
    assert cancelled.cancelled()
    assert isinstance(last.exception(0), BrokenExecutor)


def test_a_guarded_pool_still_works_and_cancels_its_jobs_at_shutdown():
    with ProcessPoolExecutor(1, SPAWN) as pool:
        assert pool.submit(abs, -1).result() == 1
        guard_breaking(pool)
        assert pool.submit(abs, -2).result() == 2
        assert not pool._pending_work_items
        *_, last = [pool.submit(abs, n) for n in range(50)]
        pool.shutdown(cancel_futures=True)
    assert last.done()


class Picky(Exception):
    def __init__(self, status, text):
        super().__init__(text)
        self.status = status


def throw():
    raise Picky(404, "missing")


def test_an_exception_that_does_not_unpickle_breaks_a_pool_unless_it_travels_as_a_result():
    with ProcessPoolExecutor(1, SPAWN) as pool:
        raised = pool.submit(run_in_worker, throw).result()
        assert isinstance(raised, Raised)
        assert (type(error := raised.rebuild()), error.status) == (Picky, 404)
        assert isinstance(pool.submit(run_in_worker, partial(int, "x")).exception(), ValueError)
        assert isinstance(pool.submit(throw).exception(), BrokenExecutor)


def test_a_context_from_anyio_run_refuses_another_loop_unless_cleared():
    async def main():
        return copy_context(), context_for_thread()

    copied, cleared = anyio.run(main)
    with ThreadPoolExecutor(1) as pool:
        assert pool.submit(cleared.run, anyio.run, anyio.sleep, 0).exception() is None
        with pytest.raises(RuntimeError, match="Already running"):
            pool.submit(copied.run, anyio.run, anyio.sleep, 0).result()
