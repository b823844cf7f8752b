"""`breaker=`."""

import pytest

from lvish import LvishError
from lvish.orc import Breaker, BreakerOpen, Rate, Retry, collect, par, settle_each, timeout
from tests.orc.clock import virtual
from tests.orc.services.service import Service, at, by_name, kinds


async def outcomes(get, *times):
    return kinds(await collect(par(*(at(time, get("ok")) for time in times))))


@virtual
async def test_after_that_many_failures_in_a_row_calls_are_refused_at_once():
    service = Service(OSError(), None, OSError(), OSError())
    get = service.site(breaker=Breaker(failures=2))
    assert await outcomes(get, 0, 1, 2, 3) == [OSError, "ok", OSError, OSError]
    message = "serve was not called.* after 2 failures in a row; one call may try in 30 s"
    with pytest.raises(BreakerOpen, match=message) as caught:
        await get("secret")
    assert (service.times, service.clock()) == ([0, 1, 2, 3], 3)
    assert isinstance(caught.value, LvishError)
    assert "secret" not in str(caught.value)


@virtual
async def test_after_reset_one_call_tries_and_its_success_lets_all_through():
    get = Service(OSError()).site(breaker=Breaker(failures=1, reset=10))
    tries = [at(time, get(time, 2)) for time in [0, 11, 12, 13, 15, 15]]
    assert kinds(await collect(par(*tries))) == [OSError, BreakerOpen, 12, BreakerOpen, 15, 15]


@virtual
async def test_a_try_that_fails_opens_it_for_as_long_again():
    get = Service(*[OSError()] * 3).site(breaker=Breaker(failures=2, reset=10))
    assert await outcomes(get, 0, 1, 11, 20, 21) == [OSError] * 3 + [BreakerOpen, "ok"]


@virtual
async def test_a_kill_is_neither_a_success_nor_a_failure():
    get = Service(OSError(), None, OSError()).site(breaker=Breaker(failures=2))
    await outcomes(get, 0)
    await collect(timeout(get("killed", 9), 1))
    assert await outcomes(get, 0, 1) == [OSError, BreakerOpen]


@virtual
async def test_when_the_try_is_killed_the_next_call_tries():
    get = Service(OSError(), None, OSError()).site(breaker=Breaker(failures=1, reset=10))
    await collect(at(0, get()) | at(10, timeout(get("killed", 9), 1)))
    assert await outcomes(get, 0, 1) == [OSError, BreakerOpen]


@virtual
async def test_a_timeout_is_a_failure():
    get = Service().site(timeout=1, breaker=Breaker(failures=1))
    assert kinds(await collect(at(0, get("a", 9)) | at(2, get()))) == [TimeoutError, BreakerOpen]


@virtual
async def test_an_error_that_on_does_not_match_is_a_success():
    get = Service(OSError(), KeyError(), OSError()).site(breaker=Breaker(failures=2, on=OSError))
    assert await outcomes(get, 0, 1, 2, 3) == [OSError, KeyError, OSError, "ok"]


@virtual
async def test_a_slow_success_from_before_does_not_close_it():
    get = Service(None, OSError()).site(breaker=Breaker(failures=1))
    calls = par(at(0, get("slow", 5)), at(1, get()), at(6, get()))
    assert kinds(await collect(calls)) == ["slow", OSError, BreakerOpen]


@virtual
async def test_each_key_has_a_breaker_of_its_own():
    get = Service(OSError()).site(limit=1, breaker=Breaker(failures=1, key=by_name))
    assert kinds(await settle_each(get, "abab")) == [OSError, "b", BreakerOpen, "b"]


@virtual
async def test_sites_that_are_given_one_breaker_share_it():
    shared = Breaker(failures=1)
    await outcomes(Service(OSError()).site(breaker=shared), 0)
    assert await outcomes(Service().site(breaker=shared), 0) == [BreakerOpen]


@virtual
async def test_calls_in_the_queue_are_refused_too_and_use_up_no_rate():
    service, rate = Service(OSError()), Rate(2, per=10)
    get = service.site(limit=1, rate=rate, breaker=Breaker(failures=1))
    assert kinds(await collect(par(*[at(0, get())] * 1500))) == [OSError] + [BreakerOpen] * 1499
    await service.site(rate=rate)()
    assert service.times == [0, 0]


@virtual
async def test_each_attempt_of_a_retry_counts():
    service = Service(*[OSError()] * 9)
    get = service.site(retry=Retry(9, on=OSError), breaker=Breaker(failures=3))
    assert (await outcomes(get, 0), len(service.starts)) == ([BreakerOpen], 3)


@virtual
@pytest.mark.parametrize("on", [OSError, (OSError, BreakerOpen)])
async def test_a_refused_retry_shows_what_the_service_said(on):
    cause = OSError("the real cause")
    get = Service(cause).site(retry=Retry(3, on=on), breaker=Breaker(failures=1))
    with pytest.raises(BreakerOpen, match="after 1 failure in") as refused:
        await get()
    assert refused.value.__cause__ is cause


@virtual
async def test_a_retry_may_wait_for_the_breaker():
    retry = Retry(9, on=(OSError, BreakerOpen), backoff=1)
    service = Service(OSError())
    assert await service.site(retry=retry, breaker=Breaker(failures=1, reset=10))("a") == "a"
    assert service.times[1] >= 10
