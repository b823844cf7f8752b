"""Cancelled at any step, in any way, the kernel leaves no task or waiter and loses no item."""

import asyncio
from contextlib import suppress

import anyio
import pytest

from lvish import (
    AbandonedError,
    Channel,
    ConflictError,
    Counter,
    DeadlockError,
    IVar,
    LMap,
    LSet,
    LVar,
    run_then_freeze,
    scope,
)
from lvish.lattices import Flat, Max, Product
from tests.testing.cancelling import WAYS, Expected, cancel_at_every_step, hangers_on


def nothing_held_by(*lvars):
    async def aftermath():
        assert hangers_on(*lvars) == []

    return aftermath


async def readers_of_every_kind():
    x, items, count, table = IVar(), LSet(), Counter(), LMap(Max())
    record, key = LVar(Product(a=Flat())), table["k"]

    async def block():
        async with scope() as s:
            s.fork(x.get)
            s.fork(items.get, {1, 2})
            s.fork(items.wait_size, 2)
            s.fork(count.get, 1)
            s.fork(key.get, 3)
            s.fork(table.wait_size, 1)
            s.fork(record.get, record.lattice.at("a"))
            items.add(1)
            await anyio.sleep(0)
            x.put(1)
            items.add(2)
            count.bump()
            await anyio.sleep(1)
            key.put(3)
            record.put({"a": 1})

    return block, nothing_held_by(x, items, count, table, key, record)


async def handlers_that_feed_each_other():
    seen, depth = LSet(), LVar(Max())

    async def visit(n):
        depth.put(n)
        await anyio.sleep(n % 2)
        seen.put({2 * n % 5, (2 * n + 1) % 5})

    async def fill(s):
        s.for_each(seen, visit, limit=2)
        s.on(depth, 3, visit)
        s.on(depth, 99, visit)
        s.watch(depth, len)
        doubled = s.map(lambda n: 2 * n, seen)
        seen.add(1)
        await s.quiesce()
        return doubled

    async def block():
        assert await run_then_freeze(fill) == {0, 2, 4, 6, 8}

    return block, nothing_held_by(seen, depth)


async def nested_scopes_with_slow_cleanup():
    results, unclean = [], set()

    async def tree(path):
        unclean.add(path)
        try:
            if len(path) < 2:
                async with scope() as s:
                    results.extend(s.fork(tree, path + side) for side in "lr")
        finally:
            with anyio.CancelScope(shield=True):
                await anyio.sleep(1 if path else 0)
                unclean.remove(path)

    async def aftermath():
        assert unclean <= {""}  # The root is the cancelled task itself, which no shield covers.
        for result in results:  # No fork's reader is left to hang.
            with suppress(AbandonedError):
                await result.get()

    return lambda: tree(""), aftermath


async def a_fork_that_fails():
    never = IVar()

    async def fail():
        await anyio.sleep(0)
        raise Expected

    async def inner():
        async with scope() as s:
            s.fork(never.get)
            s.fork(fail)

    async def block():
        async with scope() as s:
            s.fork(inner)
            await never.get()

    return block, nothing_held_by(never)


async def a_conflict():
    x, never = IVar(), IVar()

    async def block():
        with pytest.raises(ConflictError):
            async with scope() as s:
                s.fork(never.get)
                s.fork(x.put, 1)
                s.fork(x.put, 2)

    return block, nothing_held_by(x, never)


async def a_scope_that_cancels_itself():
    never = IVar()

    async def block():
        async with scope() as s:
            s.fork(never.get)
            s.fork(never.get)
            await anyio.sleep(0)
            s.cancel()
        async with scope() as s:
            s.fork(never.get)
            s.fork(s.cancel)

    return block, nothing_held_by(never)


async def a_scope_cancelled_together_with_a_scope_in_its_fork():
    never, started = IVar(), IVar()

    async def inner():
        with anyio.CancelScope() as own:
            started.put(own)
            await never.get()

    async def block():
        async with scope() as s:
            s.fork(inner)
            own = await started.get()
            await anyio.sleep(1)
            own.cancel()
            s.cancel()
            await never.get()

    return block, nothing_held_by(never)


async def a_closed_scope_that_deadlocks():
    a, b = IVar(), IVar()

    async def block():
        with pytest.raises(DeadlockError):
            async with scope(closed=True) as s:
                s.fork(a.get)
                s.fork(anyio.sleep, 1)
                await b.get()

    return block, nothing_held_by(a, b)


async def a_closed_scope_that_grows_a_channel():
    channel, done = Channel(1), IVar()

    async def write():
        async with channel.writer() as out:
            await out.send_many(range(4))
        done.put(True)

    async def block():
        async with scope(closed=True) as s:
            s.fork(write)
            await done.get()
            async with channel.reader() as items:
                assert [item async for item in items] == [0, 1, 2, 3]

    return block, nothing_held_by(channel, done)


def a_channel_that_is_resumed(capacity):
    async def case():
        channel = Channel(capacity, readers=capacity and 2)
        out, readers, got = channel.writer(), (channel.reader(), channel.reader()), ([], [])

        async def write():
            while out.sent < 3:
                await out.send(out.sent)
            await out.send_many(range(out.sent, 8))
            out.close()

        async def one_by_one():
            async for item in readers[0]:
                got[0].append(item)

        async def in_pairs():
            with suppress(anyio.EndOfStream):
                while True:
                    got[1].extend(await readers[1].receive_many(2, exact=True))

        async def block():
            async with scope() as s:
                if out.sent < 8:
                    s.fork(write)
                s.fork(one_by_one)
                s.fork(in_pairs)

        async def aftermath():
            assert hangers_on(channel) == []
            await block()
            assert got == (list(range(8)), list(range(8)))

        return block, aftermath

    case.__name__ = f"a_channel_of_capacity_{capacity}_that_is_resumed"
    return case


CASES = [
    readers_of_every_kind,
    handlers_that_feed_each_other,
    nested_scopes_with_slow_cleanup,
    a_fork_that_fails,
    a_conflict,
    a_scope_that_cancels_itself,
    a_scope_cancelled_together_with_a_scope_in_its_fork,
    a_closed_scope_that_deadlocks,
    a_closed_scope_that_grows_a_channel,
    a_channel_that_is_resumed(2),
    a_channel_that_is_resumed(None),
]


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize("case", CASES)
def test_cancelling_at_every_step_leaves_nothing(case, way):
    assert cancel_at_every_step(case, way) >= 6


@pytest.mark.parametrize("way", WAYS)
def test_a_waiter_left_behind_would_be_noticed(way, monkeypatch):
    monkeypatch.setattr("lvish._kernel.lvars.heap.WaiterHeap._remove", lambda heap, waiter: None)
    with pytest.raises(AssertionError, match="Waiter"):
        cancel_at_every_step(readers_of_every_kind, way)


@pytest.mark.parametrize("way", [way for way in WAYS if way != "trio"])
def test_a_task_left_behind_would_be_noticed(way):
    async def case():
        async def block():
            await asyncio.shield(asyncio.create_task(asyncio.sleep(1), name="orphan"))

        return block, nothing_held_by()

    with pytest.raises(AssertionError, match="orphan"):
        cancel_at_every_step(case, way)
