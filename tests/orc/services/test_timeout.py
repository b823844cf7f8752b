"""`timeout=` and `grace=`."""

import asyncio
import itertools
import math
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from fractions import Fraction

import anyio
import pytest
import valkey.asyncio

from lvish import scope
from lvish.orc import Rate, Retry, collect, each, settle, settle_each, site, timeout, wait
from lvish.testing import check_determinism
from tests.orc.clock import Stopwatch, after, forever, on_asyncio, on_trio, virtual
from tests.orc.services.service import Service, cancelled_after, kinds
from tests.redis_server import HOST, running_server


@pytest.mark.parametrize("seconds", [1.5, Fraction(3, 2)])
@virtual
async def test_a_slow_call_is_stopped_and_raises_timeout_error(seconds):
    service = Service()
    with pytest.raises(TimeoutError, match=r"^serve took more than its timeout of 1\.5 s$"):
        await service.site(timeout=seconds)("secret", 9)
    assert (service.clock(), service.killed) == (1.5, ["secret"])


@pytest.mark.parametrize("queue", [{"limit": 2}, {"rate": Rate(2, per=3)}], ids=["limit", "rate"])
@virtual
async def test_the_wait_in_a_queue_is_not_timed(queue):
    service = Service()
    get = service.site(timeout=4, **queue)
    assert await collect(each(range(20)) >> (lambda n: get(n, 3))) == list(range(20))
    assert service.clock() == 30


@virtual
async def test_each_attempt_is_timed_afresh():
    service = Service()
    with pytest.raises(TimeoutError):
        await service.site(timeout=2, retry=Retry(3, on=TimeoutError, backoff=0))("a", 9)
    assert (service.times, service.clock()) == ([0, 2, 4], 6)


@virtual
async def test_a_timeout_does_not_reach_the_next_call_in_the_same_slot():
    get = Service().site(timeout=2, limit=1)
    outcomes = await settle_each(lambda seconds: get(seconds, seconds), [9, 1, 9, 1.9, 0])
    assert kinds(outcomes) == [TimeoutError, 1, TimeoutError, 1.9, 0]


@virtual
async def test_halts_on_judges_a_timeout():
    assert await collect(Service().site(timeout=1, halts_on=TimeoutError)("a", 2)) == []


@virtual
async def test_an_endless_timeout_is_none():
    assert await Service().site(timeout=math.inf)("a", 1e4) == "a"


@virtual
async def test_a_timeout_stops_the_runs_and_scopes_within_a_site():
    async def spin():
        for _ in range(5):
            await anyio.sleep(1)

    @site(timeout=2)
    async def outer():
        async with scope() as s:
            s.fork(spin)
            await (forever() | Service().site(timeout=9)("a", 5))

    clock = Stopwatch()
    assert (kinds([await settle(outer())]), clock()) == ([TimeoutError], 2)


@pytest.mark.anyio
async def test_a_job_is_timed_in_its_worker_and_its_late_result_is_discarded():
    discarded, threads = [], set()

    def work(seconds):
        threads.add(threading.current_thread())
        if seconds:
            time.sleep(seconds)
        return seconds

    with ThreadPoolExecutor(1) as pool:
        job = site(work, executor=pool, timeout=0.1, discard=discarded.append)
        assert kinds(await settle_each(job, [0.11, 0])) == [TimeoutError, 0]
    assert discarded == [0.11]
    assert threading.current_thread() not in threads


class Untidy:
    """Cleans up as asyncio libraries do: with awaits that no shield protects."""

    def __init__(self, cleanup):
        self.cleanup, self.clock, self.log = cleanup, Stopwatch(), []

    async def work(self):
        try:
            await anyio.sleep_forever()
        finally:
            self.log.append(("cancelled", self.clock()))
            for _ in range(2):
                await anyio.sleep(self.cleanup / 2)
            self.log.append(("clean", self.clock()))


async def by_its_timeout(work, **options):
    with pytest.raises(TimeoutError):
        await site(work, timeout=1, **options)()


async def by_a_kill(work, **options):
    await collect(timeout(site(work, **options)(), 1) | wait(2))


async def by_the_end_of_its_run(work, **options):
    await (site(work, **options)() | wait(1))


async def by_a_cancel_scope(work, **options):
    assert await cancelled_after(1, site(work, **options)()) == "cancelled"


async def by_asyncio(work, **options):
    with pytest.raises(TimeoutError):
        async with asyncio.timeout(1):
            await site(work, **options)()
    assert asyncio.current_task().cancelling() == 0


STOPS = [by_its_timeout, by_a_kill, by_the_end_of_its_run, by_a_cancel_scope, by_asyncio]


def stopped(stop, cleanup, **options):
    async def main():
        untidy = Untidy(cleanup)
        await stop(untidy.work, **options)
        return untidy.log, untidy.clock()

    return check_determinism(main, runs=5, seed=0)


@pytest.mark.parametrize("stop", STOPS)
def test_a_call_is_cancelled_once_and_has_its_grace_to_clean_up(stop):
    assert stopped(stop, cleanup=2, grace=3) == ([("cancelled", 1), ("clean", 3)], 3)


@pytest.mark.parametrize("stop", STOPS)
def test_after_the_grace_the_cancellation_insists(stop):
    assert stopped(stop, cleanup=99, grace=3) == ([("cancelled", 1)], 4)


def test_the_grace_is_5_with_a_timeout_and_otherwise_0():
    assert stopped(by_its_timeout, cleanup=99)[1] == 1 + 5
    assert stopped(by_its_timeout, cleanup=99, grace=0)[1] == 1
    assert stopped(by_a_cancel_scope, cleanup=99)[1] == 1


def test_a_kill_during_the_grace_of_a_timeout_does_not_cut_it_short():
    async def twice(work):
        await cancelled_after(2, site(work, timeout=1)())

    assert stopped(twice, cleanup=4) == ([("cancelled", 1), ("clean", 5)], 5)


def test_a_call_that_swallows_its_one_cancellation_is_still_stopped():
    async def main():
        @site(timeout=1, grace=2)
        async def stubborn():
            with suppress(asyncio.CancelledError):
                await asyncio.sleep(99)
            await asyncio.sleep(99)

        clock = Stopwatch()
        assert (kinds([await settle(stubborn())]), clock()) == ([TimeoutError], 3)

    on_asyncio(main)


def test_a_call_keeps_its_slot_while_it_cleans_up():
    async def main():
        untidy = Untidy(2)
        work = site(untidy.work, timeout=1, limit=1)
        await collect(settle(work()) | settle(work()))
        assert untidy.log == [("cancelled", 1), ("clean", 3), ("cancelled", 4), ("clean", 6)]

    on_asyncio(main)


@virtual
async def test_grace_does_not_go_through_a_shield():
    @site(timeout=1, grace=1)
    async def careful():
        with anyio.CancelScope(shield=True):
            log.append(await after(5, "finished"))
        await anyio.sleep_forever()

    log, clock = [], Stopwatch()
    assert kinds([await settle(careful())]) == [TimeoutError]
    assert (log, clock()) == (["finished"], 5)


def test_on_trio_grace_changes_nothing():
    async def main():
        untidy = Untidy(2)
        await by_its_timeout(untidy.work, grace=3)
        assert (untidy.log, untidy.clock()) == ([("cancelled", 1)], 1)

    on_trio(main)


@pytest.fixture(scope="module")
def redis_port(tmp_path_factory):
    with running_server(tmp_path_factory.mktemp("redis")) as server:
        yield server.port


@pytest.mark.parametrize("uvloop", [False, True], ids=["asyncio", "uvloop"])
@pytest.mark.parametrize("grace", [30, 0])
def test_a_killed_call_releases_its_redis_lock_only_with_grace(redis_port, grace, uvloop):
    async def main():
        locked, name = anyio.Event(), f"lock-{grace}-{uvloop}"

        @site(grace=grace)
        async def hold():
            async with client.lock(name):
                locked.set()
                await asyncio.Future()

        async with valkey.asyncio.Valkey(host=HOST, port=redis_port) as client:
            await client.script_flush()  # So that a release takes more than one write.
            await (hold() | site(locked.wait)())
            return await client.exists(name)

    assert anyio.run(main, backend_options={"use_uvloop": uvloop}) == (not grace)


@pytest.mark.asyncio
async def test_a_call_that_times_out_releases_its_redis_lock(redis_port):
    names, locked = (f"timed-{n}" for n in itertools.count()), []

    # It is tried again if a slow server lets it time out before it has the lock.
    @site(timeout=0.1, retry=Retry(99, on=lambda _: not locked, backoff=0))
    async def hold():
        async with client.lock(name := next(names)):
            locked.append(name)
            await asyncio.Future()

    async with valkey.asyncio.Valkey(host=HOST, port=redis_port) as client:
        await client.script_flush()
        assert kinds([await settle(hold())]) == [TimeoutError]
        assert not await client.exists(*locked)


@pytest.mark.parametrize("stop", STOPS)
def test_the_tasks_of_an_asyncio_task_group_have_the_grace_too(stop):
    async def main():
        async def work():
            async with asyncio.TaskGroup() as tasks:
                tasks.create_task(untidy.work())

        untidy = Untidy(2)
        await stop(work, grace=3)
        assert untidy.log == [("cancelled", 1), ("clean", 3)]

    on_asyncio(main)


@pytest.mark.parametrize("stop", STOPS)
def test_cleanup_may_call_a_site_and_have_timeouts_of_its_own(stop):
    async def main():
        async def work():
            try:
                await after(99, "never")
            finally:
                with suppress(TimeoutError):
                    await asyncio.wait_for(asyncio.Future(), 0.5)
                log.append(await cancelled_after(0.5, after(99, "never")))
                log.append(await after(1, "clean"))

        log = []
        await stop(work, grace=3)
        assert log == ["cancelled", "clean"]

    on_asyncio(main)
