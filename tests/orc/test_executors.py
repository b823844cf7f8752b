"""Plain functions in thread pools, process pools and a Dask cluster."""

import contextvars
import dataclasses
import multiprocessing
import os
import subprocess
import sys
import threading
import traceback
from concurrent.futures import BrokenExecutor, ProcessPoolExecutor, ThreadPoolExecutor
from functools import partial
from pathlib import Path

import anyio
import pytest

from lvish.orc import collect, each, first, let, otherwise, par, site, timeout

PROGRAM = """
import multiprocessing, os, sys
from concurrent.futures import ProcessPoolExecutor
import anyio
from lvish.orc import collect, each, let, otherwise, site

def connect():
    if sys.argv[1] != "dask":
        return ProcessPoolExecutor(2, multiprocessing.get_context(sys.argv[1]))
    if __name__ == "__main__":
        from distributed import Client, LocalCluster
        global cluster, client
        cluster = LocalCluster(
            n_workers=1, threads_per_worker=2, host="127.0.0.1", dashboard_address=None,
            scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
        )
        client = Client(cluster)
        return client.get_executor(pure=False)

pool = connect()

@site(executor=pool, limit=2, halts_on=ZeroDivisionError)
def share(n, key=12):
    return key // n, os.getpid()

async def main():
    results = await collect(each(range(5)) >> share | share(1, key=7))
    assert os.getpid() not in [pid for _, pid in results]
    print([value for value, _ in results])
    try:
        await share("text")
    except TypeError as error:
        print(error)

if __name__ == "__main__":
    with pool:
        for backend in ("asyncio", "trio"):
            anyio.run(main, backend=backend)
    if sys.argv[1] == "dask":
        client.close()
        cluster.close()
"""


@pytest.mark.parametrize("pool", ["spawn", "fork", "dask"])
def test_a_decorated_function_runs_in_other_processes(pool, tmp_path):
    if pool == "fork" and not hasattr(os, "fork"):
        pytest.skip("this platform cannot fork")
    (tmp_path / "program.py").write_text(PROGRAM)
    done = subprocess.run(
        [sys.executable, "program.py", pool], cwd=tmp_path, capture_output=True, text=True
    )
    expected = ["[12, 6, 4, 3, 7]", "unsupported operand type(s) for //: 'int' and 'str'"]
    assert done.stdout.splitlines() == expected * 2, done.stderr


@pytest.mark.anyio
async def test_threads_run_together_and_see_the_runs_context():
    variable, barrier = contextvars.ContextVar("variable"), threading.Barrier(3, timeout=30)

    def meet(x):
        barrier.wait()
        return x, variable.get()

    variable.set("run")
    with ThreadPoolExecutor(3) as pool:
        calls = site(meet, executor=pool)
        assert await collect(calls(0) | calls(1) | calls(2)) == [(x, "run") for x in range(3)]


@pytest.mark.anyio
async def test_a_killed_call_is_cancelled_if_queued_and_waited_for_if_started():
    started, release, ran, discarded, futures = threading.Event(), threading.Event(), [], [], []

    def work(name):
        ran.append(name)
        started.set()
        assert release.wait(30)
        return name

    class Pool(ThreadPoolExecutor):
        def submit(self, fn):
            futures.append(super().submit(fn))
            if len(futures) == 2:
                futures[1].add_done_callback(lambda _: release.set())
            return futures[-1]

    @site
    async def once_started():
        await anyio.to_thread.run_sync(started.wait)

    with Pool(1) as pool:
        call = site(work, executor=pool, discard=discarded.append)
        assert await first(call("a") | call("b") | once_started() >> let("won")) == "won"
        assert ran == discarded
        assert len(ran) == 1
        assert futures[1].cancelled()


def test_an_async_function_is_refused():
    with ThreadPoolExecutor(1) as pool, pytest.raises(TypeError, match="is async"):
        site(anyio.sleep, executor=pool)


@pytest.mark.anyio
async def test_a_function_in_a_thread_may_run_an_event_loop_of_its_own():
    with ThreadPoolExecutor(1) as pool:
        assert await site(anyio.run, executor=pool)(collect, each([1])) == [1]


@pytest.mark.asyncio
async def test_a_process_pool_that_breaks_after_a_kill_fails_its_other_calls(tmp_path):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        os.mkfifo(gate := tmp_path / "gate")
        read, die = site(Path.read_text, executor=pool), site(os._exit, executor=pool)

        async def open_gate(_):
            await anyio.to_thread.run_sync(gate.write_text, "")

        # The pool has taken the first few, so the killed ones stay among its pending futures.
        killed = timeout(par(*[die(1)] * 8), 0.01)
        with pytest.raises(BrokenExecutor):
            await collect(read(gate) | par(*[die(1)] * 4) | otherwise(killed, let(0)) >> open_gate)


@dataclasses.dataclass(frozen=True)
class Frozen(Exception):
    key: str


@dataclasses.dataclass(frozen=True, slots=True)
class Slotted(Exception):
    key: str


class Falsy(Exception):
    def __len__(self):
        return 0


class Refused(OSError):
    def __init__(self, *, key):
        super().__init__(111, "refused")
        self.key = key


def throw(make):
    raise make()


@pytest.mark.anyio
@pytest.mark.parametrize(
    "make_pool",
    [ThreadPoolExecutor, partial(ProcessPoolExecutor, 1, multiprocessing.get_context("spawn"))],
    ids=["threads", "processes"],
)
async def test_an_exception_of_any_class_comes_back_and_leaves_the_pool_whole(make_pool):
    makers = [partial(kind, "k") for kind in (Frozen, Slotted, Falsy, KeyError)]
    with make_pool() as pool:
        for make in [*makers, partial(Refused, key="k")]:
            with pytest.raises(make.func) as caught:
                await site(throw, executor=pool)(make)
            error, expected = caught.value, make()
            assert (error.args, str(error)) == (expected.args, str(expected))
            assert getattr(error, "key", None) == getattr(expected, "key", None)
            assert "in throw" in "".join(traceback.format_exception(error))
