"""`retry=`. Real servers' `Retry-After` is in test_http.py."""

import itertools
import random

import anyio
import pytest

from lvish.orc import Rate, Retry, collect, each, observe, par, settle, site, stream, timeout
from tests.orc.clock import virtual
from tests.orc.services.service import Busy, Frozen, Service, at, by_name, kinds, notes


def gaps(times):
    return [later - earlier for earlier, later in itertools.pairwise(times)]


@virtual
async def test_a_call_is_made_again_until_it_succeeds():
    service = Service(OSError(), ConnectionError())
    assert await service.site(retry=Retry(5, on=OSError))("a") == "a"
    assert len(service.starts) == 3


@pytest.mark.parametrize("kind", [OSError, Frozen])
@virtual
async def test_the_last_error_is_raised_as_itself_with_a_note_of_the_attempts(kind):
    errors = [kind(n) for n in range(3)]
    with pytest.raises(kind) as caught:
        await Service(*errors).site(retry=Retry(3, on=kind), timeout=9)("secret")
    assert caught.value is errors[-1]
    assert notes(caught.value) == "serve failed after 3 attempts"


@virtual
async def test_another_error_ends_the_retries():
    get = Service(KeyError(), OSError(), KeyError()).site(retry=Retry(9, on=OSError))
    at_once, later = await settle(get()), await settle(get())
    assert (notes(at_once.error), notes(later.error)) == ("", "serve failed after 2 attempts")


@virtual
async def test_on_may_be_a_function_of_the_exception():
    service = Service(OSError(503), OSError(404))
    outcome = await settle(service.site(retry=Retry(9, on=lambda error: error.args[0] >= 500))())
    assert outcome.error.args == (404,)


@virtual
async def test_a_function_that_fails_fails_the_call_and_frees_its_slot():
    get = Service(OSError()).site(limit=1, retry=Retry(9, on=lambda error: error.status))
    outcomes = await collect(settle(get("a")) | settle(get("b")))
    assert kinds(outcomes) == [AttributeError, "b"]
    assert type(outcomes[0].error.__context__) is OSError


@pytest.mark.parametrize("on", [OSError, lambda error: isinstance(error, OSError)])
@virtual
async def test_a_group_matches_only_if_all_its_leaves_do(on):
    nested = ExceptionGroup("", [OSError(), ExceptionGroup("", [ConnectionError()])])
    mixed = ExceptionGroup("", [OSError(), KeyError()])
    assert (await settle(Service(nested, mixed).site(retry=Retry(9, on=on))())).error is mixed


@virtual
async def test_halts_on_judges_only_the_last_error_and_sees_into_a_task_group():
    service = Service(*[OSError() for _ in range(3)])

    @site(retry=Retry(3, on=OSError), halts_on=OSError)
    async def wrapped():
        async with anyio.create_task_group() as tasks:
            tasks.start_soon(service.serve)

    assert (await collect(wrapped()), len(service.starts)) == ([], 3)


@virtual
async def test_waits_double_with_jitter_up_to_max_wait():
    service, state = Service(*[OSError()] * 6), random.getstate()
    await service.site(retry=Retry(7, on=OSError, backoff=1, max_wait=10))()
    shares = [
        gap / most for gap, most in zip(gaps(service.times), [1, 2, 4, 8, 10, 10], strict=True)
    ]
    assert all(0.5 <= share <= 1 for share in shares)
    assert len({round(share, 3) for share in shares}) > 3
    assert random.getstate() == state


@virtual
async def test_a_wait_holds_no_slot():
    service = Service(OSError())
    get = service.site(limit=1, retry=Retry(2, on=OSError, backoff=10))
    assert await collect(get("a", 1) | get("b", 1)) == ["a", "b"]
    assert service.times_of("b") == [1]


@virtual
async def test_a_kill_during_a_wait_ends_the_retries():
    service, events = Service(OSError()), []
    with observe(events.append):
        await collect(timeout(service.site(retry=Retry(2, on=OSError, backoff=10))(), 1))
    assert (service.times, service.clock()) == ([0], 1)
    assert [event.kind for event in events] == ["call", "halt"]


@virtual
async def test_retry_after_sets_the_least_wait():
    service = Service(Busy(7), Busy(1))
    await service.site(retry=Retry(3, on=Busy, backoff=2))()
    asked, backed_off = gaps(service.times)
    assert asked == 7
    assert 2 <= backed_off <= 4


@pytest.mark.parametrize("text", ["", "soon", "-5", "nan", "Thu, 01 Jan 1970 00:00:00 GMT"])
@virtual
async def test_a_retry_after_that_asks_for_nothing_is_passed_over(text):
    service = Service(Busy(text))
    await service.site(retry=Retry(2, on=Busy, backoff=0))()
    assert service.times == [0, 0]


@virtual
async def test_retry_after_past_max_wait_ends_the_retries():
    service = Service(Busy(61))
    get = service.site(retry=Retry(3, on=Busy), rate=Rate(9))
    outcome = await settle(get())
    assert "1 attempt; the server asked for a wait of 61 s, which is past" in notes(outcome.error)
    await get()
    assert service.times == [0, 0]


@pytest.mark.parametrize("attempts", [1, 2])
@virtual
async def test_retry_after_holds_back_the_rates_of_that_key(attempts):
    service = Service(Busy(7))
    get = service.site(retry=Retry(attempts, on=Busy), rate=Rate(99, key=by_name))
    await collect(par(at(0, get("a")), at(1, get("a")), at(1, get("b"))))
    assert (service.times_of("a"), service.times_of("b")) == ([0] + [7] * attempts, [1])


@virtual
async def test_a_source_reads_at_most_1024_calls_ahead_behind_retries():
    @site(limit=4, retry=Retry(2, on=OSError, backoff=10))
    async def down(_):
        raise OSError

    read = itertools.count()
    async with stream(each(read) >> down):
        await anyio.sleep(1)
    assert 256 <= next(read) <= 1024 + 4
