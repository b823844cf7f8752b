"""Orc with a store: writing into shared LVars, and sites with shared limits and rates."""

import time
from itertools import accumulate

import anyio
import httpx
import pytest

from lvish import scope
from lvish.distributed import UnavailableError
from lvish.lattices import Min
from lvish.orc import Limit, Retry, each, into, map_each, settle_each, site
from tests.distributed.processes import LEASE, call_for_ever, call_when_told, share_calls
from tests.distributed.waiting import impatient, outcome, shortest_window, until

pytestmark = pytest.mark.anyio
on_asyncio = pytest.mark.parametrize("anyio_backend", ["asyncio"])

FOR_GOOD = 3600


def most_at_once(calls):
    changes = sorted(change for _, start, end in calls for change in ((start, 1), (end, -1)))
    return max(accumulate(step for _, step in changes), default=0)


async def run(expression):
    return await expression


async def test_into_writes_as_each_shared_lvar_expects(store, other):
    await into(each([(1, 2), (1, 2)]), store.lset("pairs"))
    await into(each([3, 1, 2]), store.lvar("best", Min()))
    await into(each([3, 3]), store.counter("total"))
    assert await other.lset("pairs").freeze() == {(1, 2)}
    assert await other.lvar("best", Min()).freeze() == 1
    assert await other.counter("total").freeze() == 6


@on_asyncio
async def test_shared_and_local_limits_and_rates_all_hold_at_once(processes, server, store):
    await store.lset("items").put(range(60))
    three = [processes.start(server.url, share_calls, processes=3) for _ in range(3)]
    shares = [await process.outcome() for process in three]
    calls = [call for share in shares for call in share]
    assert sorted(item for item, _, _ in calls) == list(range(60))
    assert most_at_once(calls) <= 3
    assert shortest_window([start for _, start, _ in calls], 10) >= 0.1
    for share in shares:
        assert shortest_window([start for _, start, _ in share], 5) >= 0.1
        for key in (0, 1):
            assert most_at_once([call for call in share if call[0] % 2 == key]) <= 1


@on_asyncio
async def test_processes_fill_a_limit_together_and_a_killed_one_frees_its_share(
    processes, server, store
):
    holding = store.lset("holding")
    first = processes.start(server.url, call_for_ever, count=2, n=3)
    await holding.wait_size(2)
    processes.start(server.url, call_for_ever, count=5, n=3)
    await holding.wait_size(3)
    with anyio.move_on_after(2 * LEASE) as patience:
        await holding.wait_size(4)
    assert patience.cancelled_caught
    first.kill()
    await holding.wait_size(5)
    assert len(await holding.freeze()) == 5


@on_asyncio
async def test_a_retry_after_holds_back_every_process(processes, server, store):
    @site(rate=store.rate("api", 100), retry=Retry(1, on=httpx.HTTPStatusError))
    async def refused():
        request = httpx.Request("GET", "http://localhost/")  # It is never sent.
        httpx.Response(429, headers={"Retry-After": "0.5"}, request=request).raise_for_status()

    two = [processes.start(server.url, call_when_told) for _ in range(2)]
    await store.lset("ready").wait_size(2)
    began = time.monotonic()
    with pytest.raises(httpx.HTTPStatusError):
        await refused()
    await store.ivar("go").put(True)
    assert min([await process.outcome() for process in two]) >= began + 0.5


@on_asyncio
async def test_a_retry_counts_against_the_rate_and_gives_up_its_slot(store):
    starts = []

    @site(
        limit=store.limit("api", 1, FOR_GOOD),
        rate=store.rate("api", 1, per=0.05),
        retry=Retry(3, on=OSError, backoff=0),
    )
    async def flaky():
        starts.append(time.monotonic())
        if len(starts) < 3:
            raise OSError

    await flaky()
    assert len(starts) == 3
    assert shortest_window(starts, 1) >= 0.05


async def test_killed_calls_give_up_their_slots_and_their_places(store, other, slots, waiting):
    @site(limit=store.limit("api", 2, FOR_GOOD))
    async def call(_):
        await anyio.sleep_forever()

    @site
    async def rival():
        await until(lambda: slots() == 2 and waiting())
        return "won"

    async with other.limit("api", 2, FOR_GOOD).hold():
        assert await (map_each(call, range(5)) | rival()) == "won"
        await until(lambda: (slots(), waiting()) == (1, 0))


@on_asyncio
async def test_a_kill_in_any_tick_loses_no_slot(store):
    call = site(anyio.lowlevel.checkpoint, limit=store.limit("api", 1, FOR_GOOD))

    @site
    async def rival(ticks):
        for _ in range(ticks):
            await anyio.lowlevel.checkpoint()
        return ticks

    for ticks in range(40):
        assert await (call() | rival(ticks)) in (None, ticks)
        await call()


@on_asyncio
async def test_a_call_that_waits_for_a_local_limit_holds_no_shared_slot(store, slots):
    finish = anyio.Event()

    @site(limit=(store.limit("api", 2), Limit(1, key=str.lower)))
    async def call(name):
        if name == "a":
            await finish.wait()
        return name

    async with scope() as s:
        busy = s.fork(run, map_each(call, ["a", "A", "A"]))
        await until(slots)
        assert (await call("b"), slots()) == ("b", 1)
        finish.set()
        assert await busy.get() == ["a", "A", "A"]


@on_asyncio
async def test_a_timeout_does_not_count_the_wait_for_a_shared_slot(store, other, waiting):
    @site(limit=store.limit("api", 1), timeout=0.1)
    async def call():
        return "in time"

    async with scope() as s:
        async with other.limit("api", 1).hold():
            result = s.fork(outcome, call)
            await until(waiting)
            await anyio.sleep(0.2)
        assert await result.get() == "in time"


@on_asyncio
async def test_a_call_that_cannot_ask_the_server_fails_and_is_not_made(own_server):
    made = []

    async def call(item):
        made.append(item)

    async with impatient(own_server.url, 0.2) as store:
        own_server.kill()
        outcomes = await settle_each(site(call, rate=store.rate("api", 5)), range(3))
    assert [type(found.error) for found in outcomes] == [UnavailableError] * 3
    assert made == []
