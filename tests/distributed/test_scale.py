"""Costs that can be counted: round trips, connections and the length of the log."""

import gc
import os
import weakref

import pytest

from lvish import scope
from lvish.distributed import _follower
from lvish.lattices import Lattice, Max, Prefix
from tests.distributed.waiting import reader_is_blocked

pytestmark = [pytest.mark.anyio, pytest.mark.parametrize("anyio_backend", ["asyncio"])]

KEYS, NAMES = (10_000, 10_000) if os.environ.get("LVISH_SOAK") else (1000, 500)


async def test_a_put_of_any_size_is_one_round_trip(relay, relayed):
    growing = relayed.lvar("prefix", Prefix())
    for write, value in [
        (relayed.lset("set").put, range(5000)),
        (relayed.lset("set").put, range(4000, 6000)),
        (relayed.lmap("map", Max()).put, dict.fromkeys(range(2000), 1)),
        (relayed.lmap("map", Max()).put, {n: n % 3 for n in range(2000)}),
        (relayed.counter("count").bump, 2),
        (growing.put, "a"),
        (growing.put, "ab"),
    ]:
        relay.sent.clear()
        await write(value)
        assert relay.scripts_run == 1


async def test_a_put_sends_only_the_update(relay, relayed):
    await relayed.lset("x").put(range(5000))
    relay.sent.clear()
    await relayed.lset("x").add("one more")
    assert len(relay.sent) < 500


async def test_waiters_on_many_keys_share_two_connections(relay, relayed, store, server):
    async with scope() as s:
        answers = [s.fork(relayed.lmap("x")[n].get) for n in range(KEYS)]
        await reader_is_blocked(server)
        await store.lmap("x").put({n: -n for n in range(KEYS)})
    assert [answer.freeze() for answer in answers] == [-n for n in range(KEYS)]
    assert relay.connections == 2


async def test_waiters_on_many_lvars_share_two_connections(relay, relayed, store, server):
    async with scope() as s:
        answers = [s.fork(relayed.ivar(str(n)).get) for n in range(NAMES)]
        await reader_is_blocked(server)
        for n in range(NAMES):
            await store.ivar(str(n)).put(n)
    assert [answer.freeze() for answer in answers] == list(range(NAMES))
    assert relay.connections == 2


async def test_a_store_lets_go_of_lvars_that_it_only_read(store):
    class Probe(Lattice):
        bottom = 0
        join = staticmethod(max)

    alive = weakref.WeakSet()
    for n in range(600):
        alive.add(lattice := Probe())
        await store.lvar(str(n), lattice).get(0)
    gc.collect()
    assert len(alive) < 300


async def test_a_new_waiter_does_not_wait_out_the_pending_read(join, store, server, monkeypatch):
    monkeypatch.setattr(_follower, "_BEAT", 3600)
    async with join(timeout=36_000) as reader, scope() as s:
        s.fork(reader.ivar("never").get)
        for n in range(30):
            await reader_is_blocked(server)
            value = s.fork(reader.lset(str(n)).wait_size, 1)
            await reader.lset(str(n)).wait_size(0)
            await store.lset(str(n)).add(n)
            await value.get()
        s.cancel()


async def test_the_log_is_bounded_and_a_reader_that_falls_off_it_misses_nothing(
    store, other, server, prefix
):
    await store.lmap("x", Max())["early"].put(1)
    await other.lmap("x", Max()).wait_size(1)
    await store.lmap("x", Max())["trimmed"].put(1)
    for n in range(600):
        await store.lmap("x", Max())["busy"].put(n)
    assert server.call("XLEN", f"{prefix}{{x}}:log") <= 200
    assert await other.lmap("x", Max()).freeze() == {"early": 1, "trimmed": 1, "busy": 599}


async def test_a_put_past_the_size_of_one_call_arrives_whole(store, other, monkeypatch):
    monkeypatch.setattr("lvish.distributed._writer._CELLS_PER_CALL", 5000)
    await store.lset("x").put(range(10_001))
    assert await other.lset("x").freeze() == set(range(10_001))
