"""`for_each` in real processes, which are killed and suspended, on a server that restarts."""

import os
import random
from collections import Counter

import anyio
import pytest

from lvish import AbandonedError
from lvish.distributed import UnavailableError, connect
from lvish.distributed._script import Script
from tests.distributed.processes import LEASE, grow_tree, take_turns
from tests.distributed.waiting import impatient
from tests.redis_server import running_server

pytestmark = [pytest.mark.anyio, pytest.mark.parametrize("anyio_backend", ["asyncio"])]

SIZE = 40
WHOLE = set(range(SIZE))


async def runs(store):
    return Counter(n for n, *_ in await store.lmap("runs").freeze())


@pytest.mark.parametrize("moment", ["before", "in", "after"])
async def test_the_elements_of_a_killed_process_go_to_the_others(
    processes, server, store, prefix, moment
):
    victim = processes.start(server.url, grow_tree, size=SIZE, dies=(2, moment))
    assert await victim.outcome() == "killed"
    others = [processes.start(server.url, grow_tree, size=SIZE) for _ in range(2)]
    assert [await process.outcome() for process in others] == [WHOLE] * 2
    assert (await runs(store)).keys() == WHOLE
    assert server.call("XINFO", "CONSUMERS", f"{prefix}{{seen}}:queue", '[]"default"') == []


async def test_a_late_joiner_waits_for_the_others_and_a_later_one_has_nothing_to_do(
    processes, server, store
):
    first = processes.start(server.url, grow_tree, size=SIZE, gated=[0], limit=1, lease=60)
    await store.lset("waiting").wait_size(1)
    late = processes.start(server.url, grow_tree, size=SIZE, lease=60)
    await anyio.sleep(LEASE)
    assert not late.is_done
    await store.lset("open").add(0)
    assert [await first.outcome(), await late.outcome()] == [WHOLE] * 2
    assert await processes.start(server.url, grow_tree, size=SIZE).outcome() == WHOLE
    assert await runs(store) == dict.fromkeys(WHOLE, 1)


async def test_a_live_process_keeps_its_leases_while_it_waits_or_blocks(processes, server, store):
    terms = {"size": SIZE, "gated": [0], "blocks": 0, "attempts": 1}
    both = [processes.start(server.url, grow_tree, **terms) for _ in range(2)]
    await store.lset("waiting").wait_size(1)
    await anyio.sleep(2 * LEASE)
    await store.lset("open").add(0)
    assert [await process.outcome() for process in both] == [WHOLE] * 2
    assert await runs(store) == dict.fromkeys(WHOLE, 1)


async def test_a_process_that_comes_back_stops_the_handler_that_it_lost(processes, server, store):
    sleeper = processes.start(server.url, grow_tree, size=SIZE, gated=[0])
    await store.lset("waiting").wait_size(1)
    sleeper.suspend()
    heir = processes.start(server.url, grow_tree, size=SIZE, gated=[0])
    await store.lset("waiting").wait_for((0, heir.pid))
    sleeper.resume()
    await store.lset("stopped").wait_for((0, sleeper.pid))
    assert not sleeper.is_done
    await store.lset("open").add(0)
    assert [await sleeper.outcome(), await heir.outcome()] == [WHOLE] * 2


async def test_a_lost_lease_cannot_be_finished_while_its_heir_runs(processes, server, store):
    sleeper = processes.start(server.url, grow_tree, size=1, blocks=0)
    await store.lmap("runs").wait_size(1)
    sleeper.suspend()
    heir = processes.start(server.url, grow_tree, size=1, gated=[0])
    await store.lset("waiting").wait_size(1)
    sleeper.resume()
    await anyio.sleep(3 * LEASE)
    assert not sleeper.is_done
    await store.lset("open").add(0)
    assert [await sleeper.outcome(), await heir.outcome()] == [{0}] * 2


async def test_a_handler_that_lost_its_lease_cannot_fail_the_group(processes, server, store):
    sleeper = processes.start(server.url, grow_tree, size=1, blocks=0, raises=0)
    await store.lmap("runs").wait_size(1)
    sleeper.suspend()
    assert await processes.start(server.url, grow_tree, size=1).outcome() == {0}
    sleeper.resume()
    assert await sleeper.outcome() == {0}


async def test_last_attempts_that_wait_for_each_other_all_run_and_at_their_old_places(
    processes, server
):
    terms = {"size": 4, "attempts": 2}
    assert await processes.start(server.url, take_turns, dies=True, **terms).outcome() == "killed"
    places = await processes.start(server.url, take_turns, **terms).outcome()
    assert places == {n: f"/0/[{n}]" for n in range(4)}


async def test_an_element_that_kills_its_processes_is_named_alone(processes, server, store):
    await store.lset("seen").put([101, 102, 103])
    terms = {"size": 0, "dies": (102, "after"), "attempts": 2, "pause": 0.05}
    first = processes.start(server.url, grow_tree, gated=[0, 101, 103], **terms)
    assert await first.outcome() == "killed"
    rest = [processes.start(server.url, grow_tree, **terms) for _ in range(3)]
    errors = [await process.outcome() for process in rest]
    errors.remove("killed")
    assert [type(error) for error in errors] == [AbandonedError] * 2
    assert all(str(error).startswith("102 of 'seen' outlived 2 ") for error in errors)


async def test_a_restart_longer_than_the_lease_costs_no_attempt(processes, own_server, prefix):
    terms = {"size": SIZE, "gated": [1, 2], "limit": 1, "attempts": 1}
    async with connect(own_server.url, prefix=prefix) as store:
        three = [processes.start(own_server.url, grow_tree, **terms) for _ in range(3)]
        await store.lset("waiting").wait_size(2)
        own_server.kill()
        await anyio.sleep(1.5 * LEASE)
        own_server.start()
        await store.lset("open").put([1, 2])
        assert [await process.outcome() for process in three] == [WHOLE] * 3


async def test_a_handler_runs_again_if_what_it_put_may_have_been_lost(own_server):
    calls = []

    async def visit(n):
        calls.append(n)
        if calls == [n]:
            own_server.kill()
            own_server.start()

    async with connect(own_server.url) as store:
        await store.lset("x").add(1)
        await store.lset("x").for_each(visit, attempts=1)
    assert calls == [1, 1]


async def test_a_server_that_stays_away_is_an_error(own_server):
    async def visit(_):
        own_server.kill()
        await anyio.sleep_forever()

    async with impatient(own_server.url, 0.2) as store:
        await store.lset("x").add(1)
        with pytest.raises(UnavailableError):
            await store.lset("x").for_each(visit, lease=LEASE)


async def test_a_handler_that_cannot_reach_a_server_stops_its_own_process_alone(store, own_server):
    await store.lset("x").add(1)
    async with impatient(own_server.url, 0.2) as cut_off:
        own_server.kill()
        with pytest.raises(UnavailableError):
            await store.lset("x").for_each(cut_off.lset("y").add)
    found = []
    await store.lset("x").for_each(found.append, attempts=1)
    assert found == [1]


async def test_a_restart_that_loses_part_of_the_queue_loses_no_element(tmp_path, monkeypatch):
    run, parts, found = Script.run, [], set()

    async def crash_after_the_first_part(script, link, since, keys, arguments):
        if arguments()[0] == b"enqueue":
            parts.append(arguments())
            if len(parts) == 1:
                server.call("SAVE")
            elif len(parts) == 2:
                server.kill()
                server.start()
        return await run(script, link, since, keys, arguments)

    monkeypatch.setattr(Script, "run", crash_after_the_first_part)
    monkeypatch.setattr("lvish.distributed._worker._FIELDS_PER_CALL", SIZE // 4)
    with running_server(tmp_path) as server:
        async with connect(server.url) as store:
            await store.lset("x").put(WHOLE)
            server.call("XTRIM", "lvish:{x}:log", "MAXLEN", 0)
            await store.lset("x").for_each(found.add)
    assert len(parts) > 2
    assert found == WHOLE


async def test_processes_that_are_killed_and_suspended_at_random(processes, server, store):
    soak = os.environ.get("LVISH_SOAK")
    size, blows, rng = (5000, 40, random.Random()) if soak else (300, 4, random.Random(1))
    terms = {"size": size, "pause": 0.01, "attempts": blows + 5}
    alive = [processes.start(server.url, grow_tree, **terms) for _ in range(3)]
    for blow in range(1, blows + 1):
        await store.lmap("runs").wait_size(size * blow // (blows + 1))
        victim = rng.choice(alive)
        if blow % 2:
            victim.kill()
            alive[alive.index(victim)] = processes.start(server.url, grow_tree, **terms)
        elif not victim.is_done:
            victim.suspend()
            await anyio.sleep(rng.uniform(0, 2 * LEASE))
            victim.resume()
    assert [await process.outcome() for process in alive] == [set(range(size))] * 3
    assert len(await runs(store)) == size
