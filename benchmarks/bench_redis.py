"""LVars on Redis beside bare commands from the same client library, coredis.

Every row runs on asyncio's default loop, against a server on loopback that keeps nothing on disk.
The contenders take turns, and each gives its best round.

- Puts: one task adds new elements, one at a time or all in one call. The peer is coredis's
  client. lvish uses coredis's connections without that client's pool, so one row compares those.
- Wake-up: the median time from the start of a write to the return of a read that was already
  waiting. The reader and the writer have separate connections.
- Growth: the time of one put into a large LVar, beside the same into a small one.
- `for_each`: the time for each element of a set that is already full, with an async handler that
  does nothing. The peer reads a full stream with `XREADGROUP`, as many entries at a time as lvish's
  `limit`, and calls the same handler. It acknowledges each entry, or in one row each batch.
- Processes: the time from a common start until the last has returned, with `limit=5` in each.
- Limits and rates: one task takes them again and again, and never has to wait.
"""

import itertools
import multiprocessing
import statistics
import tempfile
import time
from collections.abc import Awaitable, Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import anyio
from coredis import Redis
from coredis.connection import TCPConnection, TCPLocation

from lvish.distributed import Store, connect
from lvish.lattices import Max
from tests.redis_server import HOST, Server, running_server

from .timing import Row

ROUNDS = 60  # Many short rounds, so that some escape whatever else the machine is doing.
PUTS = 30
BATCH = 1_000
WAKES = 11
SMALL, LARGE = 100, 200_000

Write = Callable[[int], Awaitable[object]]
fresh = itertools.count(LARGE)


async def in_turns(
    *contenders: Callable[[], Awaitable[float]], rounds: int = ROUNDS
) -> list[float]:
    taken = [[await contender() for contender in contenders] for _ in range(rounds)]
    return [min(times) for times in zip(*taken, strict=True)]


async def per_put(write: Write, puts: int = PUTS) -> float:
    start = time.perf_counter()
    for n in itertools.islice(fresh, puts):
        await write(n)
    return (time.perf_counter() - start) / puts


async def per_wake(write: Write, wait: Write) -> float:
    async def read(n: int) -> None:
        await wait(n)
        delays.append(time.perf_counter() - start)

    delays: list[float] = []
    for n in itertools.islice(fresh, WAKES):
        async with anyio.create_task_group() as tasks:
            tasks.start_soon(read, n)
            await anyio.sleep(0.002)
            start = time.perf_counter()
            await write(n)
    return statistics.median(delays)


async def puts(store: Store, client: Redis[bytes]) -> list[Row]:
    seen, offset, owners = store.lset("seen"), store.lvar("offset", Max()), store.lmap("owners")
    total = store.counter("total")
    writes: dict[str, Write] = {
        "add to a set": seen.add,
        "put into a Max": offset.put,
        "put at a key of a map": lambda n: owners[n].put("worker"),
        "bump a counter": lambda n: total.bump(),
    }
    *ours, bare = await in_turns(
        *(partial(per_put, write) for write in writes.values()),
        partial(per_put, lambda n: client.sadd("bare", [n])),
    )
    return [Row(work, "SADD", taken, bare, 1.5) for work, taken in zip(writes, ours, strict=True)]


async def floor(store: Store, server: Server) -> list[Row]:
    connection = TCPConnection(TCPLocation(HOST, server.port))
    async with anyio.create_task_group() as tasks:
        await tasks.start(connection.run)
        ours, bare = await in_turns(
            partial(per_put, store.lset("seen").add),
            partial(per_put, lambda n: connection.create_request(b"SADD", b"bare", n)),
        )
        tasks.cancel_scope.cancel()
    return [Row("add to a set", "SADD on a raw connection", ours, bare)]


async def batches(store: Store, client: Redis[bytes]) -> list[Row]:
    def batch(n: int) -> range:
        return range(n * BATCH, (n + 1) * BATCH)

    seen = store.lset("batches")
    ours, bare = await in_turns(
        partial(per_put, lambda n: seen.put(batch(n)), 1),
        partial(per_put, lambda n: client.sadd("bare batches", list(batch(n))), 1),
    )
    return [Row(f"put {BATCH:,} elements in one round trip", "one SADD of them", ours, bare)]


async def wakes(store: Store, client: Redis[bytes], server: Server) -> list[Row]:
    async with connect(server.url) as other, Redis.from_url(server.url) as reader:
        ours, bare = await in_turns(
            partial(per_wake, store.lset("wakes").add, other.lset("wakes").wait_for),
            partial(
                per_wake,
                lambda n: client.xadd("bare log", {"n": n}, identifier=f"{n}-1"),
                lambda n: reader.xread({"bare log": f"{n}-0"}, block=10_000),
            ),
        )
    return [Row("put to wake-up", "XADD to XREAD", ours, bare, 2)]


async def growth(store: Store) -> list[Row]:
    async def into_small(kind: str) -> float:
        return await per_put(await filled(kind, f"small {next(fresh)}", SMALL))

    async def filled(kind: str, name: str, size: int) -> Write:
        if kind == "set":
            await (seen := store.lset(name)).put(range(size))
            return seen.add
        await (owners := store.lmap(name)).put(dict.fromkeys(range(size), "worker"))
        return lambda n: owners[n].put("worker")

    found = []
    for kind in ("set", "map"):
        into_large = partial(per_put, await filled(kind, f"large {kind}", LARGE))
        large, small = await in_turns(into_large, partial(into_small, kind))
        found.append(Row(f"put into a {kind} of {LARGE:,}", f"one of {SMALL}", large, small, 1.2))
    return found


async def nothing(element: object) -> None:
    pass


async def per_element(store: Store, size: int, limit: int) -> float:
    work = store.lset(f"work {next(fresh)}")
    await work.put(range(size))
    start = time.perf_counter()
    await work.for_each(nothing, limit=limit)
    taken = time.perf_counter() - start
    await work.delete()
    return taken / size


async def per_entry(client: Redis[bytes], size: int, count: int, batched: bool = False) -> float:
    fill = "for n = 1, ARGV[1] do redis.call('XADD', KEYS[1], '*', 'n', n) end"
    await client.eval(fill, ["bare work"], [size])
    await client.xgroup_create("bare work", "group", "0")
    start = time.perf_counter()
    while found := await client.xreadgroup("group", "me", count=count, streams={"bare work": ">"}):
        entries = found[b"bare work"]
        for entry in entries:
            await nothing(int(entry.field_values[b"n"]))
            if not batched:
                await client.xack("bare work", "group", [entry.identifier])
        if batched:
            await client.xack("bare work", "group", [entry.identifier for entry in entries])
    taken = time.perf_counter() - start
    await client.delete(["bare work"])
    return taken / size


async def handlers(store: Store, client: Redis[bytes]) -> list[Row]:
    found = []
    for limit, size, batched in ((1, 200, False), (20, 1000, False), (20, 1000, True)):
        ours, bare = await in_turns(
            partial(per_element, store, size, limit),
            partial(per_entry, client, size, limit, batched),
            rounds=10,
        )
        peer = "XREADGROUP, one XACK a batch" if batched else "XREADGROUP and XACK"
        found.append(Row(f"for_each with limit={limit}", peer, ours, bare, 2))
    large, small = await in_turns(
        partial(per_element, store, 10**5, 20), partial(per_element, store, 10**4, 20), rounds=3
    )
    return [*found, Row("for_each among 100,000", "among 10,000", large, small, 1.2)]


async def share(url: str, name: str, processes: int) -> tuple[float, float]:
    async with connect(url) as store:
        await store.counter(f"{name} ready").bump()
        await store.counter(f"{name} ready").get(processes)
        start = time.monotonic()
        await store.lset(name).for_each(lambda _: anyio.sleep(0.01), limit=5)
        return start, time.monotonic()


async def speed_up(store: Store, server: Server) -> list[Row]:
    async def finish(processes: int) -> float:
        await store.lset(name := f"shared {next(fresh)}").put(range(1000))
        jobs = [
            pool.submit(anyio.run, share, server.url, name, processes) for _ in range(processes)
        ]
        starts, ends = zip(*(job.result() for job in jobs), strict=True)
        return max(ends) - min(starts)

    with ProcessPoolExecutor(4, multiprocessing.get_context("spawn")) as pool:
        four, one = await in_turns(partial(finish, 4), partial(finish, 1), rounds=3)
    return [Row("1,000 handlers of 10 ms, in 4 processes", "in 1", four, one, 1 / 3.2)]


async def quotas(store: Store, client: Redis[bytes]) -> list[Row]:
    limit, rate = store.limit("api", 10), store.rate("api", 10**9)

    async def hold(_: int) -> None:
        async with limit.hold():
            pass

    held, admitted, bare = await in_turns(
        partial(per_put, hold),
        partial(per_put, lambda _: rate.admit()),
        partial(per_put, lambda n: client.sadd("bare", [n])),
    )
    return [
        Row("take and release a slot", "SADD", held, bare),
        Row("a rate's start", "SADD", admitted, bare),
    ]


async def measure(server: Server) -> list[Row]:
    async with connect(server.url) as store, Redis.from_url(server.url) as client:
        return [
            *await puts(store, client),
            *await floor(store, server),
            *await batches(store, client),
            *await wakes(store, client, server),
            *await growth(store),
            *await handlers(store, client),
            *await speed_up(store, server),
            *await quotas(store, client),
        ]


def rows() -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as directory, running_server(directory) as server:
        yield from anyio.run(measure, server)
