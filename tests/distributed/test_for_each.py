"""`for_each` on shared sets and maps, with stores in one process standing for machines."""

import contextlib
import dataclasses
import re
import threading
from collections import Counter
from functools import partial

import anyio
import pytest

from lvish import ConflictError, ConsumedError, FrozenError, LSet, pedigree, scope
from lvish.distributed import Codec, FormatError, RemoteError, VanishedError
from lvish.lattices import MapOf, Max, Product, SetOf
from tests.distributed.waiting import outcome, until

pytestmark = pytest.mark.anyio
on_asyncio = pytest.mark.parametrize("anyio_backend", ["asyncio"])

AWKWARD = ["a", 'a","b', "a\\", "],[", "é\ud800", "", 1.5, None, ("a", ("b", "]")), b"\0", 2**70]


@dataclasses.dataclass(frozen=True)
class FrozenFailure(Exception):
    code: int


async def handled(lvar, **terms):
    calls = []
    await lvar.for_each(lambda *arguments: calls.append(arguments), **terms)
    return calls


async def test_stores_share_the_work_and_all_return_with_the_fixed_point(store, other):
    calls = {store: [], other: []}

    async def work(store):
        async def visit(n):
            calls[store].append(n)
            await seen.put(child for child in (2 * n + 1, 2 * n + 2) if child < 200)
            if n == 3:
                await until(lambda: all(calls.values()))

        seen = store.lset("seen")
        await seen.add(0)
        await seen.for_each(visit, limit=3)
        return await seen.freeze()

    async with scope() as s:
        results = [s.fork(work, one) for one in calls]
    assert [result.freeze() for result in results] == [set(range(200))] * 2
    assert sorted(calls[store] + calls[other]) == list(range(200))


async def test_a_store_stops_its_heartbeat_thread(join):
    before = set(threading.enumerate())
    async with join() as store:
        await store.lset("x").for_each(print)
        (thread,) = [t for t in set(threading.enumerate()) - before if "lvish" in t.name]
    assert not thread.is_alive()


@on_asyncio
@pytest.mark.parametrize(("limit", "most"), [(1, 1), (7, 7), (None, 500)])
async def test_handlers_run_at_once_up_to_the_limit(store, limit, most):
    running, peak, full = set(), 0, anyio.Event()

    async def visit(n):
        nonlocal peak
        running.add(n)
        peak = max(peak, len(running))
        if peak == most:
            full.set()
        await full.wait()
        await anyio.lowlevel.checkpoint()
        running.remove(n)

    await store.lset("x").put(range(max(most, 30)))
    await store.lset("x").for_each(visit, limit=limit)
    assert peak == most


@on_asyncio
async def test_each_group_handles_each_element_and_remembers(store, other):
    await store.lset("x").put(AWKWARD)
    for group in ("default", "}{ \r\n"):
        assert Counter(await handled(store.lset("x"), group=group)) == Counter(zip(AWKWARD))
    assert await handled(other.lset("x")) == []
    await store.lset("x").put([True, 1.5])
    await store.lset("x").freeze()
    assert repr(await handled(other.lset("x"))) == "[(True,)]"


@on_asyncio
async def test_a_write_once_map_gives_keys_and_values(store):
    await store.lmap("x").put({key: [key] for key in AWKWARD})
    assert dict(await handled(store.lmap("x"))) == {key: [key] for key in AWKWARD}


@on_asyncio
@pytest.mark.parametrize(
    ("lattice", "states"),
    [
        (Max(), [1, 2]),
        (SetOf(), [{1, 2}, {"]"}]),
        (MapOf(SetOf()), [{"a": {1}}, {"b": {2}}]),
        (Product(a=Max(), b=SetOf()), [{"a": 1, "b": {1}}, {"a": 2, "b": {2}}]),
    ],
)
async def test_any_other_map_gives_each_key_once_with_its_lvar(store, lattice, states):
    lmap = store.lmap("x", lattice)
    for state in states:
        await lmap.put(dict.fromkeys(AWKWARD, state))
    calls = await handled(lmap)
    assert Counter(key for key, _ in calls) == Counter(AWKWARD)
    assert [repr(at) for _, at in calls] == [repr(lmap[key]) for key, _ in calls]


@on_asyncio
async def test_the_set_at_a_key_has_its_own_elements_and_groups(store):
    lmap = store.lmap("x", SetOf())
    await lmap.put({"a": {1, 2}, "ab": {2, 3}, 1: {4}, 12: {5}})
    assert sorted(await handled(lmap["a"], limit=1)) == [(1,), (2,)]
    assert len(await handled(lmap)) == 4
    assert sorted(await handled(lmap["ab"], limit=1)) == [(2,), (3,)]
    assert await handled(lmap[1]) == [(4,)]
    assert await handled(lmap["absent"]) == []


@on_asyncio
async def test_members_that_have_left_the_log_are_found(store, server, prefix):
    lmap = store.lmap("x", Max())
    await lmap["first"].put(1)
    assert len(await handled(lmap)) == 1
    await lmap.put(dict.fromkeys(range(2500), 1))
    await lmap["first"].put(2)
    server.call("XTRIM", f"{prefix}{{x}}:log", "MAXLEN", 1)
    assert sorted(key for key, _ in await handled(lmap)) == list(range(2500))


@on_asyncio
async def test_a_handler_has_the_pedigree_of_a_local_one(store):
    async def places(register):
        found = set()

        async def note():
            found.add(pedigree())

        async def visit(_):
            await note()
            async with scope() as inner:
                inner.fork(note)

        async with scope() as s:
            s.fork(note)
            await register(s, visit)
            s.fork(note)
        return found

    async def local(s, visit):
        s.for_each(LSet(["a", 2]), visit)

    await store.lset("x").put(["a", 2])
    assert await places(lambda _, visit: store.lset("x").for_each(visit)) == await places(local)


async def test_an_idle_worker_is_woken_and_does_not_poll(relay, relayed, store, monkeypatch):
    monkeypatch.setattr("lvish.distributed._worker._LONGEST_BEAT", 3600)
    started, finish, calls = anyio.Event(), anyio.Event(), []

    async def slow(_):
        started.set()
        await finish.wait()

    await store.lset("x").add(0)
    async with scope() as s:
        s.fork(partial(store.lset("x").for_each, slow, limit=1, lease=3600))
        await started.wait()
        s.fork(partial(relayed.lset("x").for_each, calls.append, lease=3600))
        for n in range(1, 6):
            await store.lset("x").add(n)
            await until(lambda: n in calls)  # noqa: B023
        finish.set()
    assert relay.scripts_run < 25


@pytest.mark.parametrize(
    ("error", "elsewhere"),
    [
        (KeyError("k"), KeyError),
        (FrozenError("late"), FrozenError),
        (VanishedError("gone"), VanishedError),
        (FrozenFailure(3), RemoteError),
    ],
)
@on_asyncio
async def test_a_handlers_exception_fails_the_group_everywhere(join, other, error, elsewhere):
    started, cancelled = anyio.Event(), []

    async def sleep(n):
        started.set()
        try:
            await anyio.sleep_forever()
        finally:
            cancelled.append(n)

    def fail(_):
        raise error

    async def run_and_fail():
        async with join() as store, store.lset("x").mirror():
            await store.lset("x").add("bad")
            await store.lset("x").for_each(fail)

    await other.lset("x").add("slow")
    async with scope() as s:
        there = s.fork(outcome, partial(other.lset("x").for_each, sleep, limit=1))
        await started.wait()
        assert await outcome(run_and_fail) is error
        copies = [await there.get(), await outcome(handled, other.lset("x"))]
    assert cancelled == ["slow"]
    for copy in copies:
        assert type(copy) is elsewhere
        assert str(error) in str(copy)
        assert "group 'default' of 'x', in the handler of 'bad'" in copy.__notes__[0]
    assert len(await handled(other.lset("x"), group="again")) == 2


@on_asyncio
async def test_a_conflict_that_the_handler_catches_still_fails_the_group(store, other):
    await store.lset("x").put([1, 2])
    with pytest.raises(ConflictError):
        await store.lset("x").for_each(lambda n: outcome(store.ivar("one").put, n), limit=1)
    with pytest.raises(ConflictError):
        await handled(other.lset("x"))


@on_asyncio
async def test_a_failed_or_consumed_lvar_stops_it_as_it_does_a_local_handler(store, other):
    async def end_then_sleep(_):
        await other.lset("failed").fail(KeyError("k"))
        await anyio.sleep_forever()

    for name in ("failed", "consumed"):
        await store.lset(name).add(1)
    with pytest.raises(KeyError):
        await store.lset("failed").for_each(end_then_sleep, lease=0.2)
    await store.lset("consumed").for_each(lambda _: other.lset("consumed").consume())
    with pytest.raises(ConsumedError):
        await handled(store.lset("consumed"))
    await store.lmap("map")["key"].fail(KeyError("k"))
    with pytest.raises(KeyError):
        await handled(store.lmap("map"))


async def test_a_worker_that_leaves_gives_its_elements_back_at_no_cost(store, other):
    async def leave(n):
        if n != "done":
            s.cancel()
            await anyio.sleep_forever()

    for element in ("done", "begun"):
        await store.lset("x").add(element)
    for _ in range(3):
        async with scope() as s:
            await store.lset("x").for_each(leave, limit=1, lease=3600, attempts=1)
    assert await handled(other.lset("x"), attempts=1) == [("begun",)]


@on_asyncio
async def test_a_handler_that_swallows_its_cancellation_has_not_finished(store):
    async def leave(_):
        s.cancel()
        with contextlib.suppress(anyio.get_cancelled_exc_class()):
            await anyio.sleep_forever()

    await store.lset("x").add(1)
    async with scope() as s:
        await store.lset("x").for_each(leave)
    assert await handled(store.lset("x")) == [(1,)]


@on_asyncio
async def test_a_cancellation_in_any_tick_loses_no_element(store):
    await store.lset("x").put(range(3))
    for ticks in range(60):
        calls, terms = set(), {"group": str(ticks), "lease": 3600, "attempts": 1, "limit": 2}
        async with scope() as s:
            s.fork(partial(store.lset("x").for_each, calls.add, **terms))
            for _ in range(ticks):
                await anyio.lowlevel.checkpoint()
            s.cancel()
        await store.lset("x").for_each(calls.add, **terms)
        assert calls == {0, 1, 2}


@on_asyncio
async def test_lost_replies_lose_no_element_and_repeat_none(relay, relayed):
    calls = []

    def visit(n):
        calls.append(n)
        if n % 5 == 0:
            relay.lose_reply(b"\r\nstep\r\n")

    await relayed.lset("x").put(range(30))
    await relayed.lset("loads this script").for_each(print)
    relay.lose_reply(b"\r\nstep\r\n")
    await relayed.lset("x").for_each(visit, limit=3, lease=3600, attempts=1)
    assert sorted(calls) == list(range(30))
    assert relay.connections > 6


@on_asyncio
async def test_a_short_lease_does_not_take_from_a_longer_one(store, other):
    started, calls = anyio.Event(), []

    async def slow(_):
        started.set()
        await anyio.sleep(0.3)

    await store.lset("x").add(1)
    async with scope() as s:
        s.fork(partial(store.lset("x").for_each, slow, lease=3600))
        await started.wait()
        await other.lset("x").for_each(calls.append, lease=0.05)
    assert calls == []


@on_asyncio
async def test_a_worker_that_lacks_a_codec_stops_alone(join, store):
    async with join(codecs=[Codec.of(FrozenFailure)]) as able:
        await able.lset("x").add(FrozenFailure(1))
        with pytest.raises(FormatError, match="needs the codec"):
            await handled(store.lset("x"), lease=3600)
        assert await handled(able.lset("x"), attempts=1) == [(FrozenFailure(1),)]


@on_asyncio
async def test_its_keys_share_the_tag_the_lifetime_and_the_end_of_the_lvar(store, server, prefix):
    def lifetimes():
        keys = server.call("KEYS", f"{prefix}*")
        assert all(re.fullmatch(rb".*\{x\}:\w+", key) for key in keys)
        return [server.call("TTL", key) // 100 for key in keys]

    lset = store.lset("x", ttl=550)
    await lset.add(1)
    await handled(lset)
    assert lifetimes() == [5] * 5
    await lset.expire(None)
    assert lifetimes() == [-1] * 5
    await lset.expire(950)
    assert lifetimes() == [9] * 5
    await lset.add(2)
    with pytest.raises(VanishedError):
        await lset.for_each(lambda _: store.delete("x"))
    assert lifetimes() == []


@on_asyncio
@pytest.mark.parametrize("parts", [("state", "log"), ("work",), ("queue",)])
async def test_a_queue_that_is_stale_or_partly_evicted_is_made_again(
    store, other, server, prefix, parts
):
    await store.lset("x").add(1)
    await handled(store.lset("x"))
    server.call("DEL", *(f"{prefix}{{x}}:{part}" for part in parts))
    await other.lset("x").add(1)
    assert await handled(other.lset("x")) == [(1,)]


@on_asyncio
async def test_bad_arguments_are_refused_before_anything_is_sent(relay, relayed):
    relay.sent.clear()
    run = relayed.lset("x").for_each
    for terms in ({"limit": 0}, {"group": ""}, {"lease": 0}, {"lease": 1e99}, {"attempts": 0}):
        assert type(await outcome(partial(run, print, **terms))) is ValueError
    for terms in ({"limit": 1.5}, {"group": 1}, {"lease": "1"}, {"attempts": None}):
        assert type(await outcome(partial(run, print, **terms))) is TypeError
    assert type(await outcome(run, None)) is TypeError
    assert not relay.sent
