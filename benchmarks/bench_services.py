"""Site options beside the asyncio libraries that they replace.

Every row runs on asyncio's default loop, and gives the best of several rounds. Each call or batch
awaits `sleep(0)`, and no rate is ever reached, so the time is all overhead.

- Four options: `limit=100`, a rate, a timeout and retries. In the second row one call in ten fails
  once, and is retried at once.
- Batches are of 100. A cache is asked ten times for each of its keys, or once, or for one key.
- "Awaited" rows make each call a run of its own, as request handlers do. The others are one
  `map_each`, beside one `gather`.
- Memory is the peak that tracemalloc sees while items stream through `settle`, each with a limit
  key of its own.
"""

import asyncio
import tracemalloc

import tenacity
from aiodataloader import DataLoader
from aiolimiter import AsyncLimiter
from async_lru import alru_cache

from lvish.orc import Cache, Limit, Rate, Retry, batched, each, map_each, settle, site, stream

from .bench_orc import CALLS, LIMIT, against, on_asyncio, work
from .timing import Row


def flaky(every):
    failed = set()

    async def call(x):
        await asyncio.sleep(0)
        if every and not x % every and x not in failed:
            failed.add(x)
            raise OSError("refused")
        return x

    return call


async def options_orc(every):
    retry = Retry(3, on=OSError, backoff=0)
    call = site(flaky(every), limit=LIMIT, rate=Rate(10**6), timeout=9, retry=retry)
    assert await map_each(call, range(CALLS)) == list(range(CALLS))


async def options_by_hand(every):
    slots, rate, call = asyncio.Semaphore(LIMIT), AsyncLimiter(10**6, 1), flaky(every)

    @tenacity.retry(
        stop=tenacity.stop_after_attempt(3), retry=tenacity.retry_if_exception_type(OSError)
    )
    async def one(x):
        async with slots, rate, asyncio.timeout(9):
            return await call(x)

    assert await asyncio.gather(*map(one, range(CALLS))) == list(range(CALLS))


async def work_on_all(xs):
    await asyncio.sleep(0)
    return xs


def batching():
    return batched(work_on_all, size=100)


def loading():
    return DataLoader(work_on_all, max_batch_size=100, cache=False).load


def caching():
    return site(work, cache=Cache(ttl=60, size=CALLS))


def remembering():
    return alru_cache(maxsize=CALLS, ttl=60)(work)


async def mapped(make, items):
    assert await map_each(make(), items) == items


async def gathered(make, items):
    assert await asyncio.gather(*map(make(), items)) == items


async def in_tasks(make, items):
    call = make()

    async def handler(x):
        return await call(x)

    assert await asyncio.gather(*map(handler, items)) == items


async def in_turn(make, items):
    call = make()
    for x in items:
        assert await call(x) == x


def peak_memory(n):
    async def main():
        call = site(work, limit=(LIMIT, Limit(1, key=lambda x: x)))
        async with stream(each(range(n)) >> (lambda x: settle(call(x), x))) as outcomes:
            count = 0
            async for outcome in outcomes:
                count += outcome.ok
        assert count == n

    tracemalloc.start()
    asyncio.run(main())
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def rows():
    peer = "gather, Semaphore, aiolimiter, asyncio.timeout, tenacity"
    for name, every in (("four options", 0), ("four options, with failures", 10)):
        peers = [(peer, on_asyncio(options_by_hand, every), 0.33)]
        yield from against(f"{CALLS:,} calls, {name}", on_asyncio(options_orc, every), peers)
    distinct, repeated, one = list(range(CALLS)), list(range(CALLS // 10)) * 10, [0] * CALLS
    batches, caches = (batching, "aiodataloader", loading), (caching, "async-lru", remembering)
    for name, (ours, peer, theirs), items, our_way, their_way in (
        ("batched", batches, distinct, mapped, gathered),
        ("batched, awaited in tasks", batches, distinct, in_tasks, in_tasks),
        ("cached, 9 in 10 shared", caches, repeated, mapped, gathered),
        ("cached, none shared", caches, distinct, mapped, gathered),
        ("cached, 9 in 10 shared, awaited in tasks", caches, repeated, in_tasks, in_tasks),
        ("cached, hits awaited in turn", caches, one, in_turn, in_turn),
    ):
        peers = [(peer, on_asyncio(their_way, theirs, items), 1)]
        yield from against(f"{CALLS:,} calls, {name}", on_asyncio(our_way, ours, items), peers)
    large, small = peak_memory(10**6), peak_memory(10**5)
    yield Row("10^6 items and limit keys: memory", "itself at 10^5", large, small, 1.1, "B")
