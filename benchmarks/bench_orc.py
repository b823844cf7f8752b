"""Orc beside hand-written asyncio and anyio, aiostream and RxPY.

Every row runs on asyncio's default loop, and gives the best of several rounds.

- Calls: each awaits `sleep(0)` and returns its argument, so the time is all overhead. lvish runs
  `each(range(n)) >> site`, or in the rows that say so one `par` of all the calls.
- The pipeline: each item goes through two sites at `limit=100`, under one timeout.
- Small runs: each `await` is a run of its own, as in a request handler.
- Races: one call returns after `sleep(0)` and two wait for ever. Each race is a run of its own.
  RxPY returns without waiting for the losers to clean up; the others wait.
"""

import asyncio
import warnings
from functools import partial

import aiostream
import anyio
import reactivex
from reactivex import operators

from lvish.orc import collect, each, join, let, observe, par, retry, site, timeout

from .timing import Row, best_of

CALLS = 10_000
LIMIT = 100
RUNS = 1_000


async def work(x):
    await asyncio.sleep(0)
    return x


async def never(x):
    await asyncio.Event().wait()


def on_asyncio(main, *args):
    return lambda: asyncio.run(main(*args))


def observable(fn, x):
    return reactivex.defer(lambda _: reactivex.from_future(asyncio.ensure_future(fn(x))))


def checked(results, n):
    assert sorted(results) == list(range(n))


async def calls_orc(n, limit):
    checked(await collect(each(range(n)) >> site(work, limit=limit)), n)


async def calls_orc_par(n, limit):
    checked(await collect(par(*map(site(work, limit=limit), range(n)))), n)


async def calls_gather(n, limit):
    semaphore = asyncio.Semaphore(limit)

    async def one(x):
        async with semaphore:
            return await work(x)

    checked(await asyncio.gather(*map(one, range(n))), n)


async def calls_task_group(n, _):
    results = [None] * n

    async def one(x):
        results[x] = await work(x)

    async with anyio.create_task_group() as tasks:
        for x in range(n):
            tasks.start_soon(one, x)
    checked(results, n)


async def calls_aiostream(n, limit):
    mapped = aiostream.stream.map(aiostream.stream.range(n), work, task_limit=limit)
    checked(await aiostream.stream.list(mapped), n)


async def calls_rx(n, limit):
    results = await reactivex.from_iterable(range(n)).pipe(
        operators.map(partial(observable, work)),
        operators.merge(max_concurrent=limit) if limit else operators.merge_all(),
        operators.to_list(),
    )
    checked(results, n)


async def one_by_one(run):
    for x in range(RUNS):
        assert await run(x) == x


SLOW, FAST = site(never), site(work)


async def race_orc(x):
    return await par(SLOW(x), FAST(x), SLOW(x))


async def race_anyio(x):
    results = []

    async def one(fn):
        results.append(await fn(x))
        tasks.cancel_scope.cancel()

    async with anyio.create_task_group() as tasks:
        for fn in (never, work, never):
            tasks.start_soon(one, fn)
    return results[0]


async def race_aiostream(x):
    entrants = (aiostream.stream.call(fn, x) for fn in (never, work, never))
    return await aiostream.stream.take(aiostream.stream.merge(*entrants), 1)


async def race_rx(x):
    return await reactivex.amb(*(observable(fn, x) for fn in (never, work, never)))


async def pipeline_orc(n):
    a, b = site(work, limit=LIMIT), site(work, limit=LIMIT)
    checked(await collect(each(range(n)) >> (lambda i: timeout(retry(a(i)) >> b, 99))), n)


async def pipeline_gather(n):
    a, b = asyncio.Semaphore(LIMIT), asyncio.Semaphore(LIMIT)

    async def one(x):
        async with asyncio.timeout(99):
            async with a:
                x = await work(x)
            async with b:
                return await work(x)

    checked(await asyncio.gather(*map(one, range(n))), n)


async def timeout_orc(x):
    return await timeout(FAST(x), 9)


async def timeout_anyio(x):
    with anyio.move_on_after(9):
        return await work(x)


async def chain_orc(x):
    return await (FAST(x) >> FAST >> FAST)


async def chain_plain(x):
    return await work(await work(await work(x)))


async def join_orc(x):
    return (await timeout(join(FAST(x), FAST(2), FAST(3)), 9))[0]


async def join_anyio(x):
    results = [None] * 3

    async def one(index, x):
        results[index] = await work(x)

    with anyio.move_on_after(9):
        async with anyio.create_task_group() as tasks:
            for index, argument in enumerate((x, 2, 3)):
                tasks.start_soon(one, index, argument)
    return results[0]


SMALL_RUNS = [
    ("`await timeout(f(x), 9)`", timeout_orc, "`anyio.move_on_after`", timeout_anyio, 5.5),
    ("`await (f(x) >> f >> f)`", chain_orc, "three plain awaits", chain_plain, 11),
    ("`await timeout(join(f(1), f(2), f(3)), 9)`", join_orc, "anyio task group", join_anyio, 1.5),
]


async def pure_orc(n):
    checked(await collect(each(range(n)) >> let), n)


async def pure_rx(n):
    results = await reactivex.from_iterable(range(n)).pipe(
        operators.flat_map(reactivex.just), operators.to_list()
    )
    checked(results, n)


async def pure_aiostream(n):
    flat = aiostream.stream.flatmap(aiostream.stream.range(n), aiostream.stream.just)
    checked(await aiostream.stream.list(flat), n)


async def calls_observed(n, limit):
    with observe(lambda event: None):
        await calls_orc(n, limit)


def against(work, ours, peers, rounds=5):
    """Rows for `ours` beside each of `peers`, which are (name, function, target)."""
    mine, *theirs = best_of(ours, *(fn for _, fn, _ in peers), rounds=rounds)
    for (name, _, target), time in zip(peers, theirs, strict=True):
        yield Row(work, name, mine, time, target)


def rows():
    warnings.filterwarnings("ignore", module="aiostream")
    for limit, by_hand, name, target in (
        (LIMIT, calls_gather, "asyncio.gather, Semaphore", 1 / 1.5),
        (None, calls_task_group, "anyio task group", 1.5),
    ):
        work = f"{CALLS:,} calls, " + (f"`limit={limit}`" if limit else "no limit")
        peers = [
            (name, on_asyncio(by_hand, CALLS, limit), target),
            ("aiostream", on_asyncio(calls_aiostream, CALLS, limit), 1),
            ("RxPY", on_asyncio(calls_rx, CALLS, limit), 1),
        ]
        yield from against(work, on_asyncio(calls_orc, CALLS, limit), peers, rounds=3)
        yield from against(
            f"{work}, as one `par`", on_asyncio(calls_orc_par, CALLS, limit), peers[:1]
        )
    yield from against(
        f"a pipeline of {CALLS:,} items",
        on_asyncio(pipeline_orc, CALLS),
        [("gather, two Semaphores, asyncio.timeout", on_asyncio(pipeline_gather, CALLS), 1)],
    )
    for work, ours, name, by_hand, target in SMALL_RUNS:
        peers = [(name, on_asyncio(one_by_one, by_hand), target)]
        yield from against(f"{RUNS:,} of {work}", on_asyncio(one_by_one, ours), peers, rounds=15)
    yield from against(
        f"{RUNS:,} races of three",
        on_asyncio(one_by_one, race_orc),
        [
            ("anyio task group", on_asyncio(one_by_one, race_anyio), 1.5),
            ("aiostream", on_asyncio(one_by_one, race_aiostream), 1),
            ("RxPY", on_asyncio(one_by_one, race_rx), 1),
        ],
        rounds=15,
    )
    yield from against(
        f"`each >> let`, {CALLS:,} items",
        on_asyncio(pure_orc, CALLS),
        [
            ("RxPY flat_map", on_asyncio(pure_rx, CALLS), 1 / 15),
            ("aiostream flatmap", on_asyncio(pure_aiostream, CALLS), 1),
        ],
        rounds=3,
    )
    for work, main, args in (
        (f"a call, `limit={LIMIT}`", calls_orc, (LIMIT,)),
        ("a call, no limit", calls_orc, (None,)),
        ("an item of `each >> let`", pure_orc, ()),
    ):
        large, small = best_of(*(on_asyncio(main, n, *args) for n in (10 * CALLS, CALLS)), rounds=3)
        yield Row(
            f"{work}, among 10^5", "lvish, among 10^4", large / 10 / CALLS, small / CALLS, 1.5
        )
    yield from against(
        f"{CALLS:,} calls, `limit={LIMIT}`, observed",
        on_asyncio(calls_observed, CALLS, LIMIT),
        [("lvish, unobserved", on_asyncio(calls_orc, CALLS, LIMIT), None)],
    )
