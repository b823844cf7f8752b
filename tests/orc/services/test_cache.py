"""`cache=`."""

import asyncio
import functools
import math

import anyio
import pytest

from lvish.orc import (
    Cache,
    Rate,
    Retry,
    collect,
    each,
    journal,
    map_each,
    observe,
    par,
    settle,
    settle_each,
    site,
    timeout,
    wait,
)
from lvish.testing import check_determinism
from tests.orc.clock import on_asyncio, virtual
from tests.orc.services.service import (
    Frozen,
    Service,
    at,
    by_name,
    cancelled_after,
    in_runs,
    kinds,
    notes,
)


@virtual
async def test_equal_calls_of_any_run_share_one_flight():
    service = Service()
    get = service.site(cache=Cache())
    runs = collect(get("a", 2) | get("a", 2) | get("b", 2)), wait(1) >> get("a", 2)
    assert await in_runs(*runs) == [["a", "a", "b"], "a"]
    assert (sorted(service.starts), service.clock()) == ([(0, "a"), (0, "b")], 2)


@pytest.mark.parametrize(("ttl", "starts"), [(0, [0, 2, 10.5, 12]), (10, [0, 12])])
@virtual
async def test_a_result_is_kept_for_ttl_seconds_from_when_it_came(ttl, starts):
    service = Service()
    get = service.site(cache=Cache(ttl))
    assert kinds(await collect(par(*(at(t, get(None, 1)) for t in [0, 2, 10.5, 12])))) == [None] * 4
    assert service.times == starts


@virtual
async def test_the_result_that_was_used_longest_ago_goes_first():
    service = Service()
    get = service.site(cache=Cache(ttl=99, size=2))
    assert [await get(name) for name in "abacab"] == list("abacab")
    assert [name for _, name in service.starts] == list("abcb")


@virtual
async def test_calls_are_equal_however_their_arguments_are_spelled():
    service = Service()
    get = service.site(cache=Cache())
    await collect(par(get("a"), get("a", 0), get(name="a"), get(seconds=0, name="a")))
    assert len(service.starts) == 1


@virtual
async def test_a_key_says_which_calls_are_equal():
    service = Service()
    get = service.site(cache=Cache(key=lambda name: name.lower()))
    assert await collect(each("aAb") >> get) == ["a", "a", "b"]


@virtual
async def test_a_decorator_may_pass_arguments_that_the_call_does_not():
    async def query(session, name):
        return session, name

    @site(cache=Cache())
    @functools.wraps(query)
    async def with_session(*args):
        return await query("session", *args)

    assert await with_session("a") == ("session", "a")


@virtual
async def test_an_argument_that_cannot_be_hashed_gets_the_remedy():
    @site(cache=Cache())
    async def search(text, *, tags=()):
        return text

    for call in search(["a"]), search("a", tags=["b"]):
        with pytest.raises(TypeError, match=r"search has a cache, but .* give it Cache\(key="):
            await call


@virtual
async def test_sites_and_instances_do_not_share_results():
    cache = Cache(ttl=9)

    class Account:
        @site(cache=cache)
        async def me(self):
            return self

        @site(cache=cache)
        async def kind(self):
            return "account"

    a, b = Account(), Account()
    assert await collect(par(a.me(), b.me(), a.kind())) == [a, b, "account"]


@pytest.mark.parametrize("kind", [OSError, Frozen])
@virtual
async def test_a_failure_is_shared_but_not_kept(kind):
    get = Service(error := kind()).site(cache=Cache(ttl=99))
    outcomes = await in_runs(*[settle(get("a", 1))] * 3)
    assert all(outcome.error is error for outcome in outcomes)
    assert await get("a", 1) == "a"


@virtual
async def test_a_shared_failure_halts_each_caller():
    get = Service(OSError()).site(cache=Cache(), halts_on=OSError)
    assert await in_runs(*[collect(get("a", 1) | get("a", 1)) for _ in range(2)]) == [[], []]


def test_a_shared_failure_names_no_item_of_another_run():
    async def main():
        get = Service(OSError()).site(cache=Cache())

        async def note_for(item):
            try:
                await map_each(lambda _: get("a", 1), [item])
            except OSError as error:
                return notes(error)

        return await in_runs(note_for("mine"), note_for("yours"))

    expected = [f"in map_each, at index 0: {item!r}" for item in ("mine", "yours")]
    assert check_determinism(main, runs=20, seed=0) == expected


@virtual
async def test_the_cache_comes_before_retries_and_rates():
    service = Service(OSError())
    get = service.site(cache=Cache(ttl=99), retry=Retry(2, on=OSError), rate=Rate(1, per=10))
    assert await collect(each("aaa") >> get) + await collect(each("aa") >> get) == ["a"] * 5
    assert (service.times, service.clock()) == ([0, 10], 10)


@virtual
async def test_the_flight_goes_on_when_its_first_caller_is_killed():
    service = Service()
    get = service.site(cache=Cache())
    assert await collect(timeout(get("a", 2), 1) | get("a", 2)) == ["a"]
    assert (service.times, service.killed) == ([0], [])


@virtual
async def test_the_flight_is_killed_with_its_last_caller():
    service = Service()
    get = service.site(cache=Cache())
    await collect(timeout(get("a", 9), 1) | timeout(get("a", 9), 2) | wait(20))
    assert service.killed == ["a"]


@virtual
async def test_when_the_run_that_makes_the_call_ends_a_waiting_one_takes_over():
    service = Service()
    get = service.site(cache=Cache(), limit=1)
    runs = [
        cancelled_after(end, at(start, get("a", 4))) for start, end in [(0, 3), (1, 5), (2, 99)]
    ]
    *gone, last = await in_runs(*runs)
    assert (gone, last.value) == (["cancelled"] * 2, "a")
    assert (service.times, service.peak["a"]) == ([0, 3, 5], 1)


@virtual
async def test_a_follower_that_is_cancelled_leaves_the_flight_alone():
    service = Service()
    get = service.site(cache=Cache())
    assert await in_runs(get("a", 4), cancelled_after(2, at(1, get("a", 4)))) == ["a", "cancelled"]
    assert service.times == [0]


def test_task_cancel_of_one_caller_never_reaches_another():
    async def main():
        get = Service().site(cache=Cache())
        leader = asyncio.create_task(collect(get("a", 4)))
        asyncio.get_running_loop().call_later(2, leader.cancel)
        assert await (wait(1) >> get("a", 4)) == "a"
        assert leader.cancelled()

    on_asyncio(main)


async def by_a_cancel_scope(f):
    await cancelled_after(2, f)


async def by_the_timeout_of_a_site_around_it(f):
    await site(collect, timeout=2)(f)


@pytest.mark.parametrize("stop", [by_a_cancel_scope, by_the_timeout_of_a_site_around_it])
def test_an_error_that_a_kill_causes_does_not_reach_another_caller(stop):
    async def main():
        @site(cache=Cache())
        async def touchy():
            try:
                await anyio.sleep(4)
            except anyio.get_cancelled_exc_class():
                raise ConnectionAbortedError from None
            return "a"

        _, other = await in_runs(settle(site(stop)(touchy())), at(1, touchy()))
        return kinds([other])

    assert check_determinism(main, runs=20, seed=0) == ["a"]


@virtual
async def test_a_call_that_comes_while_a_killed_flight_cleans_up_gets_a_new_one():
    service = Service()

    @site(cache=Cache())
    async def slow_to_stop():
        try:
            return await service.serve("a", 5)
        finally:
            with anyio.CancelScope(shield=True):
                await anyio.sleep(2)

    assert await (timeout(slow_to_stop(), 1) | wait(2) >> slow_to_stop()) == "a"
    assert service.times == [0, 3]


@virtual
async def test_a_cached_site_may_call_itself_with_other_arguments():
    made = []

    @site(cache=Cache(ttl=1))
    async def fibonacci(n):
        made.append(n)
        return n if n < 2 else sum(await map_each(fibonacci, [n - 1, n - 2]))

    assert (await fibonacci(15), sorted(made)) == (610, list(range(16)))


@virtual
async def test_many_more_equal_calls_than_a_source_reads_ahead_all_end():
    get = Service().site(cache=Cache(key=by_name), limit=1)
    assert kinds(await settle_each(lambda name: get(name, 1), "a" * 1100)) == ["a"] * 1100


@pytest.mark.anyio
async def test_an_awaited_hit_is_a_checkpoint_and_is_observed_and_recorded(tmp_path):
    service, events = Service(), []
    get = service.site(cache=Cache(ttl=math.inf))
    assert [await get("a"), await get("a")] == ["a", "a"]
    with anyio.CancelScope() as cancelled:
        cancelled.cancel()
        await get("a")
    assert cancelled.cancelled_caught
    with observe(events.append):
        await get("a")
    assert [event.kind for event in events] == ["publish"]
    for offline in (False, True):
        async with journal(tmp_path / "hits.db", offline=offline):
            assert await (service.site() if offline else get)("a") == "a"
    assert len(service.starts) == 1
