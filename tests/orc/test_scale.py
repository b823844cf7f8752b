"""Depth, length and endless programs: no recursion, flat memory, and a loop that stays alive."""

import functools
import gc
import itertools
import os
import sys

import anyio
import pytest

from lvish import scope
from lvish.orc import (
    collect,
    definition,
    each,
    first,
    hedge,
    join,
    let,
    otherwise,
    par,
    site,
    stop,
    timeout,
    wait,
    when,
    where,
)
from tests.orc.clock import forever

pytestmark = pytest.mark.anyio


@site
async def ping(x):
    return x


@site(limit=2)
async def limited_ping(x):
    return x


class Heap:
    """Samples the number of live blocks, as a program goes round."""

    def __init__(self, rounds):
        self.every = rounds // 5
        self.samples = []

    def sample(self, n):
        if n % self.every == 0:
            gc.collect()
            self.samples.append(sys.getallocatedblocks())

    def assert_flat(self):
        assert len(self.samples) >= 5
        assert max(self.samples[1:]) - min(self.samples[1:]) < 1000


TAIL_CALLS = {
    "step": lambda n, again: let(n) >> again,
    "par": lambda n, again: stop | again(n),
    "otherwise": lambda n, again: otherwise(when(False), again(n)),
    "where": lambda n, again: where(again, let(n)),
    "each": lambda n, again: each([n]) >> again,
    "timeout": lambda n, again: timeout(let(n), 3600) >> again,
    "hedge": lambda n, again: hedge(let(n), forever(), delay=3600) >> again,
    "site": lambda n, again: limited_ping(n) >> again,
}


async def go_round(tail_call, rounds):
    heap = Heap(rounds)

    @definition
    def count(n):
        heap.sample(n)
        return tail_call(n - 1, count) if n else let("done")

    assert await collect(count(rounds)) == ["done"]
    heap.assert_flat()


@pytest.mark.parametrize("anyio_backend", ["asyncio"])
@pytest.mark.parametrize("form", TAIL_CALLS)
async def test_tail_recursion_runs_in_flat_memory(form):
    await go_round(TAIL_CALLS[form], 10**6 if os.environ.get("LVISH_SOAK") else 10_000)


@pytest.mark.parametrize("anyio_backend", ["asyncio"])
async def test_a_million_tail_calls():
    await go_round(lambda n, again: again(n), 10**6)


async def test_an_endless_each_into_a_limited_site_stays_in_flat_memory():
    heap = Heap(10_000)

    def check(n):
        heap.sample(n)
        return when(n == 10_000)

    await (each(itertools.count()) >> limited_ping >> check)
    heap.assert_flat()


@pytest.mark.parametrize("anyio_backend", ["asyncio"])
@pytest.mark.parametrize(
    "wrap",
    [
        lambda f: f >> let,
        lambda f: let(0) >> f,
        lambda f: f | stop,
        lambda f: first(f, ordered=True),
        lambda f: otherwise(f, stop),
        lambda f: timeout(f, 3600),
        lambda f: where(let, f),
        lambda f: join(f) >> each,
    ],
)
async def test_nesting_past_the_recursion_limit_publishes_halts_and_is_killed(wrap):
    def deep(leaf):
        return functools.reduce(lambda f, _: wrap(f), range(5_000), leaf)

    assert await collect(deep(ping(1))) == [1]
    assert await collect(deep(stop)) == []
    assert await collect(first(deep(forever()) | wait(0) >> ping(2))) == [2]


async def test_recursion_that_is_not_a_tail_call():
    @definition
    def total(n):
        return total(n - 1) >> (lambda rest: let(n + rest)) if n else let(0)

    assert await total(20_000) == 20_000 * 20_001 // 2


@definition
def dos(call):
    return call(0) >> stop | dos(call)


@definition
def spin():
    return spin()


@pytest.mark.parametrize(
    "endless",
    [dos(ping), dos(limited_ping), dos(let), spin()],
    ids=["site", "limited site", "let", "nothing"],
)
async def test_a_definition_that_never_waits_shares_the_loop_and_can_be_killed(endless):
    assert await collect(timeout(endless, 0.01)) == []
    assert await par(endless, let(1) >> ping) == 1
    async with scope() as s:
        run = s.fork(collect, endless)
        for _ in range(20):
            await anyio.lowlevel.checkpoint()
        s.cancel()
    with pytest.raises(Exception, match="cancelled"):
        await run.get()
