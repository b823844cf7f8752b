"""Real processes that run a program against a store, for tests to kill and suspend."""

import multiprocessing
import os
import signal
import time

import anyio

from lvish import pedigree
from lvish.distributed import connect
from lvish.orc import Limit, Rate, map_each, site
from tests.distributed.waiting import until

# Forked from one that has made the imports, which would otherwise be most of each test's time.
_context = multiprocessing.get_context("forkserver")
_context.set_forkserver_preload(["pytest", "lvish.distributed", "lvish.orc"])

LEASE = 0.4


def _main(pipe, url, prefix, program, options):
    async def run():
        async with connect(url, prefix=prefix) as store:
            return await program(store, **options)

    try:
        pipe.send(anyio.run(run))
    except Exception as error:
        pipe.send(error)


class Process:
    def __init__(self, *arguments):
        self._pipe, theirs = _context.Pipe(duplex=False)
        self._process = _context.Process(target=_main, args=(theirs, *arguments))
        self._process.start()
        theirs.close()
        self.pid = self._process.pid

    @property
    def is_done(self):
        return self._pipe.poll()

    async def outcome(self):
        """What the program returned or raised, or "killed"."""
        await until(self._pipe.poll)
        try:
            return self._pipe.recv()
        except EOFError:
            return "killed"

    def kill(self):
        self._process.kill()
        self._process.join()

    def suspend(self):
        os.kill(self.pid, signal.SIGSTOP)

    def resume(self):
        os.kill(self.pid, signal.SIGCONT)

    def close(self):
        self.kill()
        self._process.close()
        self._pipe.close()


class Processes:
    def __init__(self, prefix):
        self._prefix = prefix
        self._started = []

    def start(self, url, program, **options):
        """Run `await program(store, **options)`, which must be a function of this module."""
        self._started.append(Process(url, self._prefix, program, options))
        return self._started[-1]

    def close(self):
        for process in self._started:
            process.close()


def die():
    os.kill(os.getpid(), signal.SIGKILL)


async def grow_tree(
    store, size, *, dies=None, gated=(), blocks=None, raises=None, pause=0, **terms
):
    """Each n below `size` is reached only from its parent, so a lost handler leaves a hole.

    The handler of an element in `gated` says so in "waiting", and waits for it in "open". `dies` is
    an element and a moment. The handler of `blocks` holds up the event loop for three leases, and
    then that of `raises` times out.
    """
    seen = store.lset("seen")

    async def visit(n):
        if dies == (n, "before"):
            die()
        await store.lmap("runs")[n, os.getpid(), time.monotonic_ns()].put(True)
        if n in gated:
            try:
                await store.lset("waiting").add((n, os.getpid()))
                await store.lset("open").wait_for(n)
            finally:
                with anyio.CancelScope(shield=True):
                    await store.lset("stopped").add((n, os.getpid()))
        if n == blocks:
            time.sleep(3 * LEASE)
        if n == raises:
            raise TimeoutError
        await anyio.sleep(pause)
        for child in (2 * n + 1, 2 * n + 2):
            if child < size:
                await seen.add(child)
            if dies == (n, "in"):
                die()
        if dies == (n, "after"):
            die()

    await seen.add(0)
    await seen.for_each(visit, **{"limit": 4, "lease": LEASE, **terms})
    return await seen.freeze()


async def take_turns(store, size, *, dies=False, **terms):
    """Each handler waits for that of the next element. Return where each one ran."""
    work, places, started = store.lset("work"), store.lmap("places"), set()

    async def visit(n):
        await places[n].put(pedigree())
        started.add(n)
        if dies and len(started) == size:
            die()
        if dies or n + 1 < size:
            await store.lset("done").wait_for(n + 1)
        await store.lset("done").add(n)

    for n in range(size):
        await work.add(n)
    await work.for_each(visit, lease=LEASE, **terms)
    return await places.freeze()


async def hold_for_ever(store, n):
    async with store.limit("api", n, lease=LEASE).hold():
        await store.lset("holding").add(os.getpid())
        await anyio.sleep_forever()


async def call_for_ever(store, count, n):
    @site(limit=store.limit("api", n, lease=LEASE))
    async def call(item):
        await store.lset("holding").add((os.getpid(), item))
        await anyio.sleep_forever()

    await map_each(call, range(count))


async def call_when_told(store):
    """Return the time at which a call started."""

    @site(rate=store.rate("api", 100))
    async def call():
        return time.monotonic()

    await store.lset("ready").add(os.getpid())
    await store.ivar("go").get()
    return await call()


async def share_calls(store, processes):
    """Return the item, the start and the end of each call that this process made."""
    calls = []

    @site(
        limit=(store.limit("api", 3, lease=60), Limit(1, key=lambda item: item % 2)),
        rate=(store.rate("api", 10, per=0.1), Rate(5, per=0.1)),
    )
    async def call(item):
        start = time.monotonic()
        await anyio.sleep(0.01)
        calls.append((item, start, time.monotonic()))

    await store.lset("ready").add(os.getpid())
    await store.lset("ready").wait_size(processes)
    await store.lset("items").for_each(call, limit=6, lease=60)
    return calls


async def start_often(store, count, n, per):
    """Return the times of `count` starts, on a clock that the machine's processes share."""
    rate, times = store.rate("api", n, per), []

    async def start():
        await rate.admit()
        times.append(time.monotonic())

    async with anyio.create_task_group() as tasks:
        for _ in range(count):
            tasks.start_soon(start)
    return times
