"""Orc sites under the checker: the order of their responses, latency, and executors."""

import itertools
import multiprocessing
import queue
import threading
import time
from concurrent.futures import Executor, Future, ProcessPoolExecutor, ThreadPoolExecutor

import anyio
import pytest

from lvish import DeadlockError, IVar, scope
from lvish.orc import collect, each, first, observe, par, site, take, timeout, wait
from lvish.testing import NondeterminismError, check_determinism
from lvish.testing._latency import undelayed

YEAR = 365 * 24 * 3600


@site
async def after(seconds, value):
    await anyio.sleep(seconds)
    return value


async def at_once(value):
    return value


def arrivals(f, runs=100, **options):
    async def main():
        return tuple(await collect(take(100, f)))

    return {check_determinism(main, runs=1, seed=seed, **options) for seed in range(runs)}


@pytest.mark.parametrize(
    "step",
    [at_once, site(at_once), site(at_once, limit=3), lambda n: after(0, n), lambda n: after(1, n)],
    ids=["async step", "site", "limited site", "site that yields", "site that sleeps"],
)
def test_responses_that_tie_arrive_in_every_order(step):
    assert arrivals(each(range(3)) >> step) == set(itertools.permutations(range(3)))


def test_only_latency_lets_a_slower_site_overtake():
    sites = par(after(1, "a"), after(2, "b"), after(10, "c"))
    assert arrivals(sites, runs=30) == {("a", "b", "c")}
    assert arrivals(sites, runs=30, latency=5) == {("a", "b", "c"), ("b", "a", "c")}


def test_latency_covers_its_range_and_a_seed_replays_it():
    async def main():
        await after(1, None)
        return anyio.current_time()

    ends = [check_determinism(main, runs=1, seed=n % 50, latency=2) for n in range(100)]
    assert ends[:50] == ends[50:]
    assert 1 <= min(ends) < 1.2
    assert 2.8 < max(ends) <= 3


def test_latency_holds_a_slot_and_leaves_plain_waits_alone():
    async def main():
        await wait(1)
        await anyio.sleep(1)
        assert anyio.current_time() == 2
        one_by_one = site(at_once, limit=1)
        assert await collect(each(range(50)) >> one_by_one) == list(range(50))
        return anyio.current_time() > 2 + 10

    assert check_determinism(main, runs=5, seed=0, latency=1)


def test_the_report_of_a_race_shows_the_sites_and_how_to_replay_its_latency():
    def main():
        return first(after(1, "near") | after(2, "far"))

    with pytest.raises(NondeterminismError) as caught:
        check_determinism(main, seed=0, latency=5)
    error = caught.value
    assert "got 'near' from site after" in str(error)
    assert "got 'far' from site after" in str(error)
    assert f"runs=1, seed={error.seeds[1]}, latency=5.0)" in str(error)
    replayed = [check_determinism(main, 1, seed, latency=5) for seed in error.seeds]
    assert tuple(replayed) == error.outcomes


def test_the_report_shows_the_first_publication_at_which_the_runs_parted():
    async def main():
        arrived = []

        async def arrive(n):
            arrived.append(n)

        async with anyio.create_task_group() as tasks:
            tasks.start_soon(arrive, 1)
            tasks.start_soon(arrive, 2)
        return await each(arrived)

    with pytest.raises(NondeterminismError, match=r"published [12]\n.*published [12]"):
        check_determinism(main, seed=0)


def test_a_replay_can_be_observed_from_outside():
    events = []
    with observe(events.append):
        check_determinism(lambda: after(5, "x"), runs=1, seed=0)
    assert [(e.kind, e.time) for e in events] == [("call", 0), ("response", 5), ("publish", 5)]


def test_a_stuck_site_is_listed_with_its_own_line():
    async def lookup(never):
        return await never.get()

    async def main():
        return await site(lookup, limit=1)(IVar())

    with pytest.raises(DeadlockError, match=r"lookup at test_sites.py:\d+: return await never"):
        check_determinism(main, runs=2)


class Service(Executor):
    """Like a cluster's client, it has a thread that is older than any run and never looks idle."""

    def __init__(self):
        self.jobs = queue.SimpleQueue()
        self.thread = threading.Thread(target=self.serve)
        self.thread.start()

    def serve(self):
        for future, fn in iter(self.jobs.get, None):
            if future.set_running_or_notify_cancel():
                future.set_result(fn())

    def submit(self, fn):
        self.jobs.put((future := Future(), fn))
        return future

    def shutdown(self, wait=True):
        self.jobs.put(None)
        self.thread.join()


@pytest.fixture(params=["threads", "processes", "service"])
def executor(request):
    make = {
        "threads": lambda: ThreadPoolExecutor(2),
        "processes": lambda: ProcessPoolExecutor(1, multiprocessing.get_context("spawn")),
        "service": Service,
    }
    with make[request.param]() as executor:
        yield executor


def test_time_waits_for_a_site_in_an_executor_but_not_for_an_idle_executor(executor):
    work = site(time.sleep, executor=executor)

    async def main():
        results = await collect(timeout(work(0.01) | work(0.02), 60))
        results += await collect(work(0.01))  # With no timer set, this is not a deadlock either.
        await wait(YEAR)
        return results, anyio.current_time()

    assert check_determinism(main, runs=3) == ([None] * 3, YEAR)


def test_an_idle_executor_does_not_hide_a_deadlock(executor):
    async def main():
        await site(abs, executor=executor)(-1)
        await IVar().get()

    with pytest.raises(DeadlockError):
        check_determinism(main, runs=2)


def test_a_race_between_sites_in_an_executor_is_found(executor):
    size = site(abs, executor=executor)
    with pytest.raises(NondeterminismError):
        check_determinism(lambda: first(size(-1) | size(-2)), seed=0)
    assert check_determinism(lambda: first(size(-1) | size(-2), ordered=True), 20, 0) == 1


def test_a_timeout_still_kills_a_site_whose_job_goes_on():
    async def main():
        release, unused = threading.Event(), []
        blocked = site(release.wait, executor=pool, discard=unused.append)
        return await collect(timeout(blocked(), 0.01) | wait(0.02) >> let_go(release)), unused

    def let_go(release):
        return lambda _: at_once(release.set())

    with ThreadPoolExecutor(1) as pool:
        assert check_determinism(main, runs=1) == ([None], [True])


def test_futures_are_left_as_they_were_found():
    before = dict(vars(Future))

    async def main():
        check_determinism(lambda: at_once(1), runs=1)  # Its end must not blind the outer check.
        return await site(time.sleep, executor=service)(0.01)

    with Service() as service:
        check_determinism(main, runs=2)
    assert vars(Future) == before


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("rival", ["site", "fork"])
def test_latency_hides_no_race(rival, seed):
    async def main():
        box = [0]

        async def increment():
            seen = box[0]
            await anyio.sleep(0)
            box[0] = seen + 1

        async with scope() as s:
            s.fork(site(increment))
            s.fork(site(increment) if rival == "site" else increment)
        return box[0]

    with pytest.raises(NondeterminismError) as caught:
        check_determinism(main, seed=1000 * seed, latency=1)
    assert sorted(caught.value.outcomes) == [1, 2]


@pytest.mark.parametrize("seed", [0, 7, 2**70])
def test_latency_only_adds_runs(seed):
    def orders(latency):
        seen = []

        async def main():
            f = each(range(8)) >> (lambda n: after(0, n))
            seen.append(tuple(await collect(take(8, f))))

        check_determinism(main, 10, seed, latency=latency)
        return set(seen)

    assert len(orders(0)) == 10
    assert orders(0) < orders(1)


def test_the_seed_of_an_undelayed_run_replays_it_under_the_same_latency():
    def run(seed, latency):
        f = each(range(8)) >> (lambda n: after(0, n))
        return check_determinism(lambda: collect(take(8, f)), 1, seed, latency=latency)

    for seed in range(5):
        assert run(undelayed(seed), 1) == run(seed, 0) != run(seed, 1)
