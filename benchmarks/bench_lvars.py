"""LVars and channels beside the asyncio and anyio tools that they replace.

Every row runs on asyncio's default loop, and gives the best of several rounds.

- Waiters: 1,000 tasks wait for the numbers 1 to 1,000. One task then counts up, passing a
  checkpoint after each step. The time includes starting the tasks.
- Ping-pong: two tasks wake each other 2,000 times each way. Making the IVars or events is timed.
- Channel: one task sends 50,000 integers and another receives them, one call for each item.
- Puts: 200,000 calls with nobody waiting, beside a method that does only the plain operation.
- Fixed point: from 0, each number adds two others, until a set has 20,000. The handler is a plain
  function that looks them up in a list.
- Growth: the CPU time of one operation in a large LVar, beside the same in a small one. Only the
  operations are timed, with the collector off, since its passes cost more in a larger heap
  whatever that heap holds.
"""

import asyncio
import gc
import time
from collections.abc import Awaitable, Callable, Iterator
from functools import partial
from typing import Any

import anyio
from anyio.lowlevel import checkpoint

from lvish import Channel, Counter, IVar, LMap, LSet, LVar, scope
from lvish.lattices import MapOf, Max, Product, SetOf, one_of

from .timing import Row, best_of

WAITERS = 1_000
ROUND_TRIPS = 2_000
ITEMS = 50_000
CALLS = 200_000
NODES = 20_000


def on_asyncio(*mains: Callable[[], Awaitable[object]], rounds: int = 9) -> list[float]:
    return best_of(*(partial(anyio.run, main) for main in mains), rounds=rounds)


async def release_in_turn(
    wait: Callable[[int], Awaitable[object]], release: Callable[[int], object]
) -> None:
    async with asyncio.TaskGroup() as tasks:
        for n in range(1, WAITERS + 1):
            tasks.create_task(wait(n))
        await checkpoint()
        for n in range(1, WAITERS + 1):
            release(n)
            await checkpoint()


async def max_waiters() -> None:
    level = LVar(Max())
    await release_in_turn(lambda n: level.get(n), lambda n: level.put(n))


async def event_waiters() -> None:
    events = [anyio.Event() for _ in range(WAITERS + 1)]
    await release_in_turn(lambda n: events[n].wait(), lambda n: events[n].set())


async def condition_waiters() -> None:
    changed = asyncio.Condition()
    level = 0

    async def wait(n: int) -> None:
        async with changed:
            await changed.wait_for(lambda: level >= n)

    async with asyncio.TaskGroup() as tasks:
        for n in range(1, WAITERS + 1):
            tasks.create_task(wait(n))
        await checkpoint()
        for n in range(1, WAITERS + 1):
            async with changed:
                level = n
                changed.notify_all()
            await checkpoint()


async def ivar_ping_pong() -> None:
    pairs = [(IVar(), IVar()) for _ in range(ROUND_TRIPS)]

    async def serve() -> None:
        for ping, pong in pairs:
            ping.put(1)
            await pong.get()

    async def answer() -> None:
        for ping, pong in pairs:
            await ping.get()
            pong.put(1)

    await asyncio.gather(answer(), serve())


async def event_ping_pong() -> None:
    pairs = [(anyio.Event(), anyio.Event()) for _ in range(ROUND_TRIPS)]

    async def serve() -> None:
        for ping, pong in pairs:
            ping.set()
            await pong.wait()

    async def answer() -> None:
        for ping, pong in pairs:
            await ping.wait()
            pong.set()

    await asyncio.gather(answer(), serve())


async def through_channel(capacity: int) -> None:
    channel = Channel[int](capacity)

    async def produce() -> None:
        async with channel.writer() as out:
            for item in range(ITEMS):
                await out.send(item)

    async def consume() -> None:
        async with channel.reader() as items:
            async for _ in items:
                pass

    await asyncio.gather(produce(), consume())


async def through_queue(capacity: int) -> None:
    queue = asyncio.Queue[int](capacity)

    async def produce() -> None:
        for item in range(ITEMS):
            await queue.put(item)

    async def consume() -> None:
        for _ in range(ITEMS):
            await queue.get()

    await asyncio.gather(produce(), consume())


async def reach_by_handler(graph: list[list[int]]) -> None:
    seen = LSet([0])

    def visit(node: int) -> None:
        for target in graph[node]:
            seen.add(target)

    async with scope() as s:
        s.for_each(seen, visit)
    assert len(seen.freeze()) == len(graph)


async def reach_by_loop(graph: list[list[int]]) -> None:
    seen, pending = {0}, [0]
    while pending:
        for target in graph[pending.pop()]:
            if target not in seen:
                seen.add(target)
                pending.append(target)
    assert len(seen) == len(graph)


class Plain:
    """The same updates, with no waiters, freezing or checks."""

    def __init__(self) -> None:
        self.members: set[int] = set()
        self.number = 0

    def add(self, element: int) -> None:
        self.members.add(element)

    def bump(self, n: int = 1) -> None:
        self.number += n

    def put(self, value: int) -> None:
        if value > self.number:
            self.number = value


def call_often(make: Callable[[], object], method: str, calls: int = CALLS) -> None:
    update = getattr(make(), method)
    for n in range(calls):
        update(n)


def time_each(operation: Callable[[int], object], count: int) -> float:
    gc.disable()
    try:
        start = time.process_time()
        for n in range(count):
            operation(n)
        return (time.process_time() - start) / count
    finally:
        gc.enable()


def fill_set(size: int) -> float:
    return time_each(LSet[int]().add, size)


def fill_map(size: int) -> float:
    table = LMap[int, int]()
    return time_each(lambda n: table[n].put(n), size)


def fill_field(size: int) -> float:
    record = LVar(Product(seen=SetOf()))
    return time_each(lambda n: record.put({"seen": [n]}), size)


def among_waiters(
    make: Callable[[], LVar[Any]],
    threshold: Callable[[int], object],
    update: Callable[[int], object] | None,
    count: int,
) -> float:
    """The time to wake one of `count` waiters or, with no `update`, to cancel one."""

    async def main() -> float:
        lvar = make()
        tasks = [asyncio.create_task(lvar.get(threshold(n))) for n in range(count)]
        await checkpoint()
        start = time.process_time()
        for n, task in enumerate(tasks):
            if update is None:
                task.cancel()
            else:
                lvar.put(update(n))
        await asyncio.wait(tasks)
        return (time.process_time() - start) / count

    gc.disable()
    try:
        return asyncio.run(main())
    finally:
        gc.enable()


def growth(work: str, cost: Callable[[int], float], small: int, large: int) -> Row:
    few = min(cost(small) for _ in range(5))
    gc.collect()
    many = cost(large)
    return Row(f"{work}, among {large:,}", f"among {small:,}", many, few, at_most=3)


def rows() -> Iterator[Row]:
    work = f"{WAITERS:,} waiters on distinct `Max` thresholds"
    ours, events = on_asyncio(max_waiters, event_waiters, rounds=25)
    (condition,) = on_asyncio(condition_waiters, rounds=2)
    yield Row(work, "`asyncio.Condition`", ours, condition, at_most=1 / 50)
    yield Row(work, "one `anyio.Event` each", ours, events, at_most=1.25)
    times = on_asyncio(ivar_ping_pong, event_ping_pong, rounds=25)
    yield Row("`IVar` ping-pong", "one `anyio.Event` each", *times, at_most=1.25)

    for capacity in (1, 16, 1024):
        pair = (partial(through_channel, capacity), partial(through_queue, capacity))
        work = f"channel of capacity {capacity:,}, item by item"
        yield Row(work, "`asyncio.Queue`", *on_asyncio(*pair, rounds=5), at_most=1)

    for work, make, method in (
        ("`LSet.add`", LSet, "add"),
        ("`Counter.bump`", Counter, "bump"),
        ("`Max` put", partial(LVar, Max()), "put"),
    ):
        pair = (partial(call_often, make, method), partial(call_often, Plain, method))
        times = [seconds / CALLS for seconds in best_of(*pair, rounds=9)]
        yield Row(f"{work}, no waiter", "a plain method", *times, at_most=3)
    pair = (partial(call_often, make, "add", 10**6) for make in (LSet, Plain))
    times = [seconds / 10**6 for seconds in best_of(*pair, rounds=3)]
    yield Row("`LSet.add`, up to 1,000,000 elements", "a plain method", *times, at_most=3)

    graph = [[(2 * n + 1) % NODES, (2 * n + 2) % NODES] for n in range(NODES)]
    times = on_asyncio(partial(reach_by_handler, graph), partial(reach_by_loop, graph))
    work = f"a fixed point of {NODES:,} elements, with a plain handler"
    yield Row(work, "a set and a list in a loop", *times, at_most=15)

    yield growth("add an element to an `LSet`", fill_set, 10**4, 10**6)
    yield growth("put a key in an `LMap`", fill_map, 10**4, 10**6)
    yield growth("add an element to a set in a `Product`", fill_field, 10**4, 10**6)

    level, table, record = partial(LVar, Max()), MapOf(), Product(offset=Max())
    for work, make, threshold, update in (
        ("wake a `Max` waiter", level, int, int),
        ("cancel a `Max` waiter", level, int, None),
        ("wake an `LSet` waiter", LSet, lambda n: [n], lambda n: [n]),
        ("wake an `LMap` waiter", LMap, table.at, lambda n: {n: 1}),
        ("wake a `one_of` waiter", LMap, lambda n: one_of({n: 0}, {n: 1}), lambda n: {n: 1}),
        (
            "wake a waiter on a `Product`'s field",
            partial(LVar, record),
            partial(record.at, "offset"),
            lambda n: {"offset": n},
        ),
    ):
        yield growth(work, partial(among_waiters, make, threshold, update), 10**3, 10**5)
