"""Cancelled at any step, in any way, a site with options loses nothing and is as good as new."""

import functools

import anyio
import pytest

from lvish import scope
from lvish.orc import (
    BreakerOpen,
    collect,
    each,
    map_each,
    recover,
    retry,
    saga,
    settle,
    settle_each,
    site,
    stream,
    timeout,
)
from lvish.orc._policies import rate, undo
from lvish.orc._policies.quotas import Claim
from tests.orc.clock import Stopwatch, on_trio
from tests.testing.cancelling import SEEDS, WAYS, Expected, cancel_at_every_step
from tests.testing.shop import BROKEN, FLAKY, MIXES, SLOW, Shop


async def timings(shop):
    """When some calls end, once all that came before is long past."""
    await anyio.sleep(30)
    (tried,) = await collect(timeout(settle(shop.order(BROKEN)), 30))
    assert type(tried.error) is LookupError, "the breaker is stuck"
    await anyio.sleep(30)
    clock = Stopwatch()
    ends = each(["a", "a", "ab", "b", "c", "d"]) >> shop.order
    return sorted(await collect(timeout(ends.map(lambda _: round(clock(), 3)), 30)))


@functools.cache
def timings_when_new(mix):
    found = []

    async def main():
        found.extend(await timings(Shop(mix)))

    on_trio(main)
    assert len(found) == 6
    return found


def cancel(program, mix, way, give_back="discard"):
    """Run `program(shop, kept)`, which adds the tickets that it gets to `kept`."""
    expected = timings_when_new(mix)

    async def case():
        shop, kept = Shop(mix, give_back), []

        async def aftermath():
            if not shop.cached:
                assert sorted(kept + shop.returned) == sorted(shop.issued), "a ticket is lost"
            assert await timings(shop) == expected, "the site is not as good as new"

        return lambda: program(shop, kept), aftermath

    assert cancel_at_every_step(case, way, SEEDS[: len(SEEDS) // 2]) >= 3


async def settling(shop, kept):
    outcomes = await settle_each(shop.order, ["a", BROKEN, "a", FLAKY, SLOW])
    kept += [outcome.value for outcome in outcomes if outcome.ok]


async def beside_a_run_that_goes_on(shop, kept):
    async def bystander():
        with anyio.CancelScope(shield=True):
            await anyio.sleep(0)
            tickets = await collect(timeout(map_each(shop.order, "ab"), 30))
            assert tickets, "the bystander got no answer"
            assert [name for name, _ in tickets[0]] == ["a", "b"]
            kept.extend(tickets[0])

    async with anyio.create_task_group() as tasks:
        tasks.start_soon(bystander)
        kept += await map_each(shop.order, "a")


async def booking(shop, kept):
    async with saga():
        await shop.order("a")
        async with saga():
            await (shop.order("b") | shop.order("bc"))
        await settle(shop.order(FLAKY))
        raise Expected


async def recovering(shop, kept):
    hopeless = retry(map_each(shop.order, ["a", BROKEN, SLOW]), attempts=2, on=LookupError)
    kept.append(await recover(hopeless, (LookupError, BreakerOpen), shop.order("b")))


async def trying_an_open_breaker(shop, kept):
    for _ in range(2):
        await settle_each(shop.order, [BROKEN] * 2)
        await anyio.sleep(2)


async def nesting(shop, kept):
    @site(timeout=2.5)
    async def outer():
        try:
            async with scope() as s, anyio.create_task_group() as tasks:
                s.fork(settling, shop, kept)
                tasks.start_soon(settling, shop, kept)
        finally:
            kept.append(await shop.order("z"))  # On asyncio, within the grace.

    assert type((await settle(outer())).error) is TimeoutError


async def reading_a_queue(shop, kept):
    def queue():
        for job in "abcdef":
            taken.append(job)
            yield job

    async def work(job):
        used.append(job)
        return await shop.order(job)

    taken, used, put_back = [], [], []
    try:
        jobs = each(queue(), discard=put_back.append) >> site(work, limit=1, discard=shop.give_back)
        async with stream(jobs) as tickets:
            kept.append(await anext(tickets))
    finally:
        assert sorted(used + put_back) == taken


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize("mix", MIXES)
def test_a_list_with_failures(mix, way):
    cancel(settling, mix, way)


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize("mix", ["limit", "rate", "cache", "size", "guarded batches", "everything"])
def test_another_run_that_shares_the_site_gets_its_results(mix, way):
    cancel(beside_a_run_that_goes_on, mix, way)


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize("mix", ["grace", "size", "guarded", "guarded batches"])
def test_a_saga_undoes_each_call_once(mix, way):
    cancel(booking, mix, way, give_back="undo")


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize("program", [recovering, trying_an_open_breaker, nesting, reading_a_queue])
def test_the_other_pieces(program, way):
    cancel(program, "guarded", way)


def test_units_of_a_rate_that_are_lost_would_be_noticed(monkeypatch):
    def keep_the_units(start):
        return [] if start.queue is None else Claim.give_up(start)

    monkeypatch.setattr(rate._Start, "give_up", keep_the_units)
    monkeypatch.setattr("lvish.orc._policies.quotas.Quota.unpin", lambda quota: None)
    with pytest.raises(AssertionError, match="as good as new"):
        cancel(settling, "rate", "cancel scope")


def test_a_call_that_is_not_undone_would_be_noticed(monkeypatch):
    monkeypatch.setattr(undo, "ledger_of", lambda run: None)
    with pytest.raises(AssertionError, match="a ticket is lost"):
        cancel(booking, "grace", "cancel scope", give_back="undo")
