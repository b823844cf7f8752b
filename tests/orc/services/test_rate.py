"""`rate=`."""

import itertools
import time

import anyio
import pytest

from lvish.orc import Rate, Retry, collect, each, par, settle_each, site, stream, timeout, wait
from tests.orc.clock import virtual
from tests.orc.services.service import Service, at, by_name, cancelled_after, in_runs, kinds


@virtual
async def test_the_first_window_is_as_strict_as_the_rest():
    service = Service()
    await collect(each(range(7)) >> service.site(rate=Rate(3, per=10)))
    assert service.times == [0, 0, 0, 10, 10, 10, 20]


@virtual
async def test_the_window_slides_and_nothing_waits_longer_than_it_must():
    service = Service()
    get = service.site(rate=Rate(2, per=10))
    await collect(par(*(at(start, get("a", 99)) for start in [0, 7, 8, 9, 50, 50, 50])))
    assert service.times == [0, 7, 10, 17, 50, 50, 60]


@virtual
async def test_a_call_waits_until_all_of_its_rates_allow_it():
    service = Service()
    await collect(each(range(7)) >> service.site(rate=(Rate(2), Rate(5, per=10))))
    assert service.times == [0, 0, 1, 1, 2, 10, 10]


@virtual
async def test_a_busy_key_uses_up_nothing_of_another_rate_while_it_waits():
    service = Service()
    await collect(each("aaaab") >> service.site(rate=(Rate(2), Rate(1, per=10, key=by_name))))
    assert (service.times_of("a"), service.times_of("b")) == ([0, 10, 20, 30], [0])


@virtual
async def test_a_cheap_call_does_not_overtake_a_dear_one():
    service = Service()
    await collect(each([6, 10, 1, 9]) >> service.site(rate=Rate(10, cost=by_name)))
    assert sorted(service.starts) == [(0, 6), (1, 10), (2, 1), (2, 9)]


@virtual
async def test_ten_costs_of_a_tenth_make_one():
    service = Service()
    await collect(each([0.1] * 11) >> service.site(rate=Rate(1, cost=by_name)))
    assert service.times == [0] * 10 + [1]


@virtual
async def test_a_cost_that_is_above_the_rate_or_is_no_amount_fails_its_call():
    get = Service().site(rate=Rate(2, cost=by_name))
    outcomes = await settle_each(get, [2.5, -1, float("nan"), "1", None, 2])
    assert kinds(outcomes) == [ValueError] * 3 + [TypeError] * 2 + [2]
    assert "costs 2.5, so it could never start at a rate of 2; split" in str(outcomes[0].error)


@virtual
async def test_retries_count():
    service = Service(OSError(), OSError())
    await service.site(rate=Rate(1, per=10), retry=Retry(3, on=OSError))()
    assert service.times == [0, 10, 20]


@virtual
async def test_calls_that_waited_for_a_slot_do_not_start_in_a_burst():
    service = Service()
    get = service.site(limit=2, rate=Rate(1))
    await collect(par(get("a", 10), get("b", 9), get("c"), get("d"), get("e")))
    assert service.times == [0, 1, 10, 11, 12]


@virtual
async def test_a_call_that_is_killed_uses_up_the_rate_only_if_it_started():
    service = Service()
    get = service.site(rate=Rate(1, per=10))
    await collect(timeout(get("started", 9) | get("waiting"), 1) | get("last"))
    assert service.starts == [(0, "started"), (10, "last")]


@virtual
async def test_a_dear_call_that_is_killed_lets_those_behind_it_go():
    service = Service()
    get = service.site(rate=Rate(3, per=10, cost=by_name))
    await collect(get(1) | timeout(get(3), 4) | get(2))
    assert service.starts == [(0, 1), (4, 2)]


@virtual
async def test_sites_and_runs_that_are_given_one_rate_share_it():
    service, shared = Service(), Rate(2)
    await service.site(rate=shared)()
    await in_runs(*[service.site(rate=(shared, shared))() for _ in range(4)])
    assert service.times == [0, 0, 1, 1, 2]


@virtual
async def test_a_wait_ends_on_time_though_the_run_ahead_of_it_has_gone():
    service = Service()
    get = service.site(rate=Rate(1, per=10))
    await in_runs(get("a"), cancelled_after(5, at(1, get("b"))), wait(2) >> get("c"))
    assert service.starts == [(0, "a"), (10, "c")]


@virtual
async def test_a_source_is_held_back_by_a_rate():
    read = itertools.count()
    async with stream(each(read) >> Service().site(rate=Rate(1))):
        await anyio.sleep(0.5)
    assert next(read) <= 1 + 128


@pytest.mark.anyio
async def test_no_window_is_too_full_on_a_real_clock_though_the_loop_is_held_up():
    starts = []

    @site(rate=Rate(5, per=0.02))
    async def hog(n):
        starts.append(time.monotonic())
        if n % 7 == 1:
            time.sleep(0.015)

    await collect(each(range(30)) >> hog)
    coarseness = 0.002  # uvloop's clock and timers count whole milliseconds.
    assert min(b - a for a, b in zip(starts, starts[5:], strict=False)) >= 0.02 - coarseness
