"""`store.limit` and `store.rate`."""

import asyncio
import time
from functools import partial

import anyio
import pytest

from lvish import UsageError, scope
from lvish.distributed import UnavailableError
from tests.distributed.processes import LEASE, hold_for_ever, start_often
from tests.distributed.waiting import impatient, outcome, shortest_window, until

pytestmark = pytest.mark.anyio
on_asyncio = pytest.mark.parametrize("anyio_backend", ["asyncio"])

FOR_GOOD = 3600


async def pass_through(limit, *others):
    async with limit.hold(*others):
        return True


async def hold_until(event, limit):
    async with limit.hold():
        await event.wait()


async def test_a_limit_is_reached_and_never_passed(store, other, slots):
    running = peak = 0
    full = anyio.Event()

    async def call(store):
        nonlocal running, peak
        async with store.limit("api", 5).hold():
            running += 1
            peak = max(peak, running)
            if running == 5:
                full.set()
            await full.wait()
            await anyio.sleep(0.001)
            running -= 1

    async with scope() as s:
        for one in [store, other] * 50:
            s.fork(call, one)
    assert (peak, slots()) == (5, 0)


@on_asyncio
async def test_none_is_held_until_all_can_be(store, other, slots, waiting):
    finish = anyio.Event()
    async with scope() as s:
        s.fork(hold_until, finish, other.limit("busy", 1))
        await until(lambda: slots("busy"))
        both = s.fork(pass_through, store.limit("api", 1), store.limit("busy", 1))
        await until(lambda: waiting("busy"))
        assert slots() == 0
        assert await pass_through(other.limit("api", 1))
        assert await pass_through(store.limit("api", 1), store.limit("api", 2))
        finish.set()
        assert await both.get()


@on_asyncio
async def test_hundreds_of_waiters_ask_as_one(relay, relayed, store, slots, waiting):
    await store.rate("api", 1, FOR_GOOD).admit()
    async with store.limit("api", 1).hold(), scope() as s:
        relay.sent.clear()
        started = time.monotonic()
        for _ in range(300):
            s.fork(pass_through, relayed.limit("api", 1))
            s.fork(relayed.rate("api", 1, FOR_GOOD).admit)
            await anyio.lowlevel.checkpoint()
        await anyio.sleep(0.2)
        assert waiting() == 1
        assert relay.scripts_run <= 8 + 4 * (time.monotonic() - started)
        s.cancel()


@on_asyncio
async def test_a_long_line_does_not_starve_another_process(store, other, waiting):
    order = []

    async def call(store):
        async with store.limit("api", 1).hold():
            order.append(store)
            if len(order) == 1:
                s.fork(call, other)
                await until(lambda: waiting() == 2)

    async with scope() as s:
        for _ in range(30):
            s.fork(call, store)
    assert order.index(other) <= 2


async def test_a_cancellation_in_any_tick_loses_no_slot(store, join, slots):
    for ticks in range(30):
        async with join() as brief, scope() as s:
            for one in (store, brief):
                s.fork(hold_until, anyio.Event(), one.limit("api", 2, FOR_GOOD))
            for _ in range(ticks):
                await anyio.lowlevel.checkpoint()
            s.cancel()
        await until(lambda: slots() == 0)


@on_asyncio
async def test_repeated_task_cancels_lose_no_slot(store, slots):
    for ticks in range(30):
        task = asyncio.create_task(pass_through(store.limit("api", 1, FOR_GOOD)))
        for _ in range(ticks):
            await asyncio.sleep(0)
        while task.cancel():
            await asyncio.sleep(0)
        assert await pass_through(store.limit("api", 1, FOR_GOOD))
        assert slots() == 0


@on_asyncio
async def test_a_lost_reply_counts_once(relay, relayed, store, slots, server, prefix):
    await pass_through(store.limit("loads the script", 1))
    relay.lose_reply(b"\r\ntake\r\n")
    async with relayed.limit("api", 1, FOR_GOOD).hold():
        assert slots() == 1
        relay.lose_reply(b"\r\ntake\r\n")
    assert slots() == 0
    relay.lose_reply(b"\r\ntake\r\n")
    for _ in range(2):
        await relayed.rate("api", 2, FOR_GOOD).admit()
    assert relay.connections == 4


@on_asyncio
async def test_a_slot_outlasts_its_lease_and_comes_back_when_its_process_dies(
    processes, server, store
):
    holder = processes.start(server.url, hold_for_ever, n=1)
    await store.lset("holding").wait_size(1)
    async with scope() as s:
        passed = s.fork(pass_through, store.limit("api", 1, LEASE))
        with anyio.move_on_after(3 * LEASE) as patience:
            await passed.get()
        assert patience.cancelled_caught
        holder.kill()


@on_asyncio
async def test_a_slot_that_the_server_forgot_is_counted_again(store, server, prefix, slots):
    async with store.limit("api", 1, lease=0.1).hold():
        server.call("DEL", f"{prefix}{{api}}:slots")
        await until(slots)
    assert slots() == 0


@on_asyncio
async def test_a_server_that_is_away_fails_waiters_and_does_not_hold_up_a_release(own_server):
    async with impatient(own_server.url, 0.2) as store, store.limit("api", 1).hold():
        own_server.kill()
        assert type(await outcome(pass_through, store.limit("api", 1))) is UnavailableError
        assert type(await outcome(store.rate("api", 1).admit)) is UnavailableError


@on_asyncio
async def test_a_closed_store_refuses_waiting_and_later_calls(join, store, waiting):
    async with store.limit("api", 1).hold(), scope() as s:
        async with join() as brief:
            limit, rate = brief.limit("api", 1), brief.rate("api", 1)
            waiter = s.fork(outcome, pass_through, limit)
            await until(waiting)
        for error in (waiter.get(), outcome(pass_through, limit), outcome(rate.admit)):
            assert type(await error) is UsageError


@on_asyncio
async def test_no_window_holds_more_than_n_starts_of_all_processes(processes, server):
    three = [processes.start(server.url, start_often, count=20, n=10, per=0.1) for _ in range(3)]
    times = [at for process in three for at in await process.outcome()]
    assert len(times) == 60
    assert shortest_window(times, 10) >= 0.1


@on_asyncio
@pytest.mark.parametrize("delay", [0.1, 0.5])
async def test_a_start_counts_from_when_its_reply_arrived(relay, relayed, store, delay):
    await store.rate("loads the script", 1).admit()
    relay.delay_reply(delay)
    async with scope() as s:
        late = s.fork(start_often, relayed, 1, 1, 0.15)
        await until(lambda: b"\r\ntake\r\n" in relay.sent)
        times = await start_often(store, 3, 1, 0.15) + await late.get()
    assert shortest_window(times, 1) >= 0.15


async def test_several_rates_all_hold_even_under_one_name(store):
    times = []
    for _ in range(5):
        await store.rate("api", 2, 0.03).admit(store.rate("api", 4, 0.15))
        times.append(time.monotonic())
    assert shortest_window(times, 2) >= 0.03
    assert shortest_window(times, 4) >= 0.15


@on_asyncio
async def test_a_cancelled_wait_uses_no_start(store):
    for ticks in range(30):
        rate, starts = store.rate(str(ticks), 1, FOR_GOOD), []

        async def start(rate=rate, starts=starts):
            await rate.admit()
            starts.append(True)

        async with scope() as s:
            s.fork(start)
            for _ in range(ticks):
                await anyio.lowlevel.checkpoint()
            s.cancel()
        if not starts:
            await rate.admit()


@on_asyncio
async def test_holding_back_stops_every_process_and_is_never_shortened(store, other):
    started = time.monotonic()
    for seconds in (0.2, 0.01, 0, -1):
        await store.rate("api", 100).hold_back(seconds)
    await other.rate("api", 100).admit()
    assert time.monotonic() - started >= 0.2


@on_asyncio
async def test_every_key_has_the_names_tag_and_expires(store, other, server, prefix, waiting):
    await store.rate("}", 1).admit()
    await store.rate("}", 1).hold_back(1)
    async with scope() as s, store.limit("}", 1).hold():
        s.fork(pass_through, other.limit("}", 1))
        await until(lambda: waiting("%7D"))
    keys = server.call("KEYS", f"{prefix}*")
    assert len(keys) >= 3
    assert all(b"{%7D}:" in key and server.call("TTL", key) > 0 for key in keys)


@on_asyncio
async def test_bad_arguments_are_refused(store, other):
    for make in (store.limit, store.rate):
        for arguments in (("", 1), ("x", 0), ("x", 1, 0), ("x", 1, float("inf"))):
            assert type(await outcome(make, *arguments)) is ValueError
        for arguments in ((1, 1), ("x", 1.5), ("x", 1, None)):
            assert type(await outcome(make, *arguments)) is TypeError
    for stranger in (other.limit("y", 1), store.rate("y", 1)):
        with pytest.raises(ValueError, match="with one store"):
            await pass_through(store.limit("x", 1), stranger)
    assert type(await outcome(partial(store.rate("x", 1).hold_back, float("nan")))) is ValueError
