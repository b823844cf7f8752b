"""The checker, turned on the site options: they change when a result comes, not what it is."""

import os
from contextlib import suppress

import pytest

from lvish import scope
from lvish.orc import (
    Breaker,
    collect,
    each,
    let,
    map_each,
    recover,
    retry,
    saga,
    settle_each,
    site,
)
from lvish.testing import NondeterminismError, check_determinism
from tests.testing.shop import BROKEN, FLAKY, MIXES, Shop

RUNS = 200 if os.environ.get("LVISH_SOAK") else 8
NAMES = ["a", "b", "a", "ab", "c", "d"]

pytestmark = pytest.mark.parametrize("latency", [0, 3])


def name_on(ticket):
    return ticket[0]


@pytest.mark.parametrize("mix", MIXES)
def test_runs_that_share_a_site_get_the_same_lists_on_every_schedule(mix, latency):
    async def main():
        order = Shop(mix).order
        first = name_on(await retry(order(FLAKY), on=OSError))
        async with scope(closed=True) as s:
            settled = s.fork(settle_each, order, [*NAMES, BROKEN])
            mapped = s.fork(map_each, lambda name: order(name).map(name_on) >> order, NAMES)
            streamed = s.fork(collect, each(NAMES) >> order)
        return [
            first,
            [name_on(o.value) if o.ok else type(o.error) for o in await settled.get()],
            [name_on(ticket) for ticket in await mapped.get()],
            [name_on(ticket) for ticket in await streamed.get()],
        ]

    expected = [FLAKY, [*NAMES, LookupError], NAMES, NAMES]
    assert check_determinism(main, RUNS, seed=0, latency=latency) == expected


@pytest.mark.parametrize("mix", [mix for mix in MIXES if "cache" not in MIXES[mix]])
def test_a_saga_leaves_nothing_standing_on_any_schedule(mix, latency):
    async def main():
        shop = Shop(mix, give_back="undo")
        with suppress(LookupError):
            async with saga():
                await shop.order("z")
                await map_each(shop.order, ["a", BROKEN, *NAMES])
        return sorted(shop.returned) == sorted(shop.issued), name_on(shop.returned[-1])

    assert check_determinism(main, RUNS, seed=0, latency=latency) == (True, "z")


def test_a_boundary_around_each_call_gives_the_same_on_every_schedule(latency):
    async def main():
        order = Shop("guarded").order
        return await map_each(
            lambda name: recover(order(name).map(name_on), LookupError, let(None)), ["a", BROKEN]
        )

    assert check_determinism(main, RUNS, seed=0, latency=latency) == ["a", None]


def test_whom_a_breaker_refuses_does_depend_on_the_schedule(latency):
    async def main():
        @site(breaker=Breaker(failures=1), limit=1)
        async def refuse(name):
            raise OSError

        async with scope(closed=True) as s:
            runs = [s.fork(settle_each, refuse, name) for name in "ab"]
        return [type((await run.get())[0].error) for run in runs]

    with pytest.raises(NondeterminismError):
        check_determinism(main, seed=0, latency=latency)
