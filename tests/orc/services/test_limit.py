"""`limit=`."""

import itertools

import anyio
import pytest

from lvish.orc import Limit, collect, each, first, par, settle, site, stream, timeout, wait
from lvish.testing import check_determinism
from tests.orc.clock import virtual
from tests.orc.services.service import Service, by_name, cancelled_after, in_runs


def calls(get, names, seconds=1):
    return each(names) >> (lambda name: get(name, seconds))


@pytest.mark.parametrize("limit", [2, Limit(2), (2,), (3, Limit(2)), (2, 2)], ids=repr)
@virtual
async def test_calls_take_their_turns_in_order_of_arrival(limit):
    service = Service()
    assert await collect(calls(service.site(limit=limit), range(5))) == list(range(5))
    assert sorted(service.starts) == [(0, 0), (0, 1), (1, 2), (1, 3), (2, 4)]


@virtual
async def test_each_key_has_slots_of_its_own_within_the_whole():
    service = Service()
    await collect(calls(service.site(limit=(5, Limit(2, key=by_name))), "abc" * 6))
    assert service.peak == {"a": 2, "b": 2, "c": 2, "all": 5}


@virtual
async def test_a_busy_key_never_holds_up_another():
    service = Service()
    await collect(calls(service.site(limit=(2, Limit(1, key=by_name))), "a" * 200 + "bb"))
    assert service.times_of("b") == [0, 1]


@virtual
async def test_a_key_gets_the_arguments_as_they_were_passed():
    seen = []
    get = Service().site(limit=Limit(1, key=lambda *args, **kwargs: seen.append((args, kwargs))))
    await get("a", seconds=1)
    assert seen == [(("a",), {"seconds": 1})]


@virtual
async def test_sites_and_runs_that_are_given_one_limit_share_it():
    service, shared = Service(), Limit(2)
    sites = [service.site(limit=shared), service.site(limit=(shared, shared, 9))]
    await in_runs(*[collect(calls(get, "ab")) for get in sites * 2])
    assert (service.peak["all"], service.clock()) == (2, 4)


@virtual
async def test_sites_that_name_two_limits_in_either_order_do_not_deadlock():
    service, a, b = Service(), Limit(1), Limit(1)
    sites = [service.site(limit=limit) for limit in [a, b, (a, b), (b, a)]]
    assert len(await collect(par(*[get("x", 1) for get in sites * 3]))) == 12
    assert service.peak["all"] == 2


@pytest.mark.parametrize("limit", [1, Limit(1, key=by_name)], ids=["plain", "keyed"])
@virtual
async def test_a_cancelled_run_gives_up_its_slot_and_its_place(limit):
    service = Service()
    get = service.site(limit=limit)
    results = await in_runs(cancelled_after(2, get("a", 9) | get("a", 9)), wait(1) >> get("a", 1))
    assert (results, service.times) == (["cancelled", "a"], [0, 2])


@virtual
async def test_a_call_that_a_result_kills_never_takes_over_its_slot():
    service = Service()
    await first(calls(service.site(limit=Limit(1, key=by_name)), "aaa"))
    assert service.times == [0]


@virtual
async def test_a_key_that_fails_fails_its_own_call_and_holds_no_slot():
    get = Service().site(limit=(1, Limit(1, key=lambda name: {"list": [], "a": 1}[name])))
    missing, unhashable, fine = await collect(par(*(settle(get(n)) for n in ["?", "list", "a"])))
    assert type(missing.error) is KeyError
    assert "a key= of serve returned a list, which cannot be hashed" in str(unhashable.error)
    assert fine.value == "a"


@virtual
async def test_a_source_reads_at_most_1024_calls_ahead_behind_a_busy_key():
    get, read = Service().site(limit=Limit(1, key=by_name)), itertools.count()
    async with stream(calls(get, ("a" for _ in read))):
        await anyio.sleep(0.5)
    assert next(read) == 1 + 1024


def test_each_event_loop_has_slots_of_its_own():
    limit = Limit(1)

    async def inner():
        return await timeout(Service().site(limit=limit)("inner"), 30)

    async def outer():
        return await site(anyio.to_thread.run_sync, limit=limit)(anyio.run, inner)

    assert anyio.run(outer, backend="trio") == "inner"


def test_no_waiting_call_starts_once_its_run_is_cancelled():
    async def main():
        service = Service()
        get = service.site(limit=2)
        await cancelled_after(1, collect(par(*(get(n, 9) for n in range(6)))))
        return len(service.starts)

    assert check_determinism(main, runs=30, seed=0) == 2
