"""Warnings for the old traps, messages with a remedy, and bad option values."""

import math
import re
import warnings
from concurrent.futures import Executor
from datetime import timedelta

import pytest

from lvish import LMap, scope
from lvish.orc import (
    Breaker,
    Cache,
    Limit,
    Rate,
    Retry,
    batched,
    collect,
    definition,
    each,
    first,
    hedge,
    join,
    let,
    map_each,
    otherwise,
    par,
    quorum,
    recover,
    retry,
    settle,
    settle_each,
    site,
    stream,
    take,
    timeout,
    wait,
    where,
)
from tests.orc.clock import virtual
from tests.orc.services.service import Service


@site
async def save(password):
    return False


async def plain(x):
    return x


def warnings_of(action):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        action()
    return caught


DROPPED = [
    lambda: save("secret"),
    lambda: save("secret") | save("secret"),
    lambda: each(["secret"]) >> save,
    lambda: let(1) >> save("secret"),
    lambda: save("secret").map(str),
    lambda: first(timeout(retry(save("secret")), 1)),
    lambda: take(1, save("secret")),
    lambda: join(let(1), save("secret")),
    lambda: quorum(1, save("secret")),
    lambda: hedge(save("secret"), save("secret"), delay=1),
    lambda: otherwise(let(1), save("secret")),
    lambda: where(let, save("secret")),
    lambda: recover(let(1), OSError, save),
    lambda: settle(save("secret"), "secret"),
    lambda: map_each(save, ["secret"]),
    lambda: settle_each(save, ["secret"]),
]


@pytest.mark.parametrize("make", DROPPED)
def test_a_site_call_that_is_never_run_gives_one_warning_that_names_only_the_site(make):
    (warning,) = warnings_of(make)
    assert warning.category is RuntimeWarning
    assert "a call of the site save was never run; await it" in str(warning.message)
    assert "secret" not in str(warning.message)
    assert warning.filename == __file__


def test_a_call_without_its_await_is_still_true_and_warns():
    def check():
        assert save("secret")

    assert len(warnings_of(check)) == 1


@pytest.mark.parametrize(
    "action",
    [
        lambda: let(1) | wait(1) >> let(2),
        lambda: repr(save(1)),
        lambda: let(save(1)),
        lambda: repr(definition(lambda f: f)(save(1))),
    ],
)
def test_there_is_no_warning_without_a_site_call_or_once_it_is_shown_or_handed_on(action):
    assert warnings_of(action) == []


@pytest.mark.anyio
async def test_there_is_no_warning_for_a_part_that_a_run_did_not_need():
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        await otherwise(let(1), save(1))
        await collect(each([]) >> save(1))
        await first(each([1, 2]) >> (lambda n: save(n)))
    assert caught == []


@pytest.mark.parametrize("queue", ["limit", "rate"])
@virtual
async def test_a_timeout_that_kills_a_waiting_call_logs_one_warning_for_its_site(queue, caplog):
    caplog.clear()
    get = Service().site(**{queue: {"limit": 1, "rate": Rate(1, per=9)}[queue]})
    for _ in range(2):
        await collect(par(*(timeout(first(get("secret", 2)), 3) for _ in range(5))))
    (record,) = caplog.records
    assert record.levelname == "WARNING"
    assert re.search(r"a call of serve that never left its queue.*site\(timeout=\)", record.message)
    assert "secret" not in record.message


@virtual
async def test_a_timeout_that_kills_a_call_that_has_started_logs_nothing(caplog):
    caplog.clear()
    get = Service(OSError()).site(cache=Cache(), limit=2, retry=Retry(2, on=OSError, backoff=9))
    await collect(timeout(par(get("backing off"), get("a", 9), wait(1) >> get("a", 9)), 2))
    assert caplog.records == []


@pytest.mark.anyio
async def test_these_mistakes_get_a_message_with_the_remedy():
    with pytest.raises(TypeError, match=r"write `async with stream\(f\) as values`"):
        async for _ in save(1):
            pass
    with pytest.raises(TypeError, match=r"a stream must be entered.*`async with stream\(save"):
        async for _ in stream(save(1)):
            pass
    with pytest.raises(AttributeError, match=r"\(await f\)\.json, or f\.map\(lambda v: v\.json"):
        save(1).json()
    with pytest.raises(TypeError, match=r"takes 2 arguments, but a step gets one.*take it whole"):
        await (join(save(1), save(2)) >> (lambda a, b: let(a)))
    with pytest.raises(TypeError, match=r"returned a coroutine; to await that, use >>"):
        await let(1).map(lambda x: plain(x))
    with pytest.raises(TypeError, match=r"\.put\("):
        LMap()["a"] = 1
    async with scope() as s:
        with pytest.raises(TypeError, match=r"\.get\(\)"):
            await s.fork(plain, 1)


BAD = {
    "timeout must be more than 0 seconds; for no timeout, pass None": lambda: site(timeout=0),
    "timeout must be 0 seconds or more, not nan": lambda: site(timeout=math.nan),
    "grace must be 0 seconds or more, not -1": lambda: site(grace=-1),
    "limit must be at least 1, not 0": lambda: site(limit=(5, 0)),
    "limit must be at least 1, not -1": lambda: Limit(-1),
    "a rate must be at least 1, not 0": lambda: Rate(0),
    "a rate must be more than 0": lambda: Rate(0, cost=len),
    "a rate must be 0 or more, and finite, not inf": lambda: Rate(math.inf, cost=len),
    "per must be more than 0 seconds, and finite, not 0": lambda: Rate(1, per=0),
    "per must be more than 0 seconds, and finite, not inf": lambda: Rate(1, per=math.inf),
    "attempts must be at least 1, not 0": lambda: Retry(0, on=OSError),
    "backoff must be 0 seconds or more": lambda: Retry(2, on=OSError, backoff=-1),
    "max_wait must be 0 seconds or more": lambda: Retry(2, on=OSError, max_wait=-1),
    "failures must be at least 1, not 0": lambda: Breaker(0),
    "reset must be 0 seconds or more": lambda: Breaker(reset=-1),
    "ttl must be 0 seconds or more": lambda: Cache(-1),
    "size must be at least 1, not 0": lambda: Cache(size=0),
    "size must be at least 1, not -1": lambda: batched(size=-1),
    "wait must be 0 seconds or more": lambda: batched(wait=-1),
    "cannot have both cache= and discard=": lambda: site(cache=Cache(), discard=print),
    "cannot have both cache= and undo=": lambda: batched(cache=Cache(), undo=print),
}
ILL_TYPED = {
    "timeout is a number of seconds, not '1'": lambda: site(timeout="1"),
    "ttl is a number of seconds, not datetime.timedelta": lambda: Cache(timedelta(1)),
    "limit must be a whole number, not True": lambda: site(limit=True),
    "limit must be a whole number, not [1, 2]": lambda: site(limit=[1, 2]),
    "a rate must be a whole number, not 0.5": lambda: Rate(0.5),
    "rate takes a Rate(n, per=seconds) or a tuple, not 10": lambda: site(rate=10),
    "retry takes a Retry, as in Retry(3, on=OSError), not 3": lambda: site(retry=3),
    "breaker takes a Breaker, as in": lambda: site(breaker=Breaker),
    "cache takes a Cache, as in Cache(ttl=60), not True": lambda: site(cache=True),
    "undo takes a function of the result, not 'no'": lambda: site(undo="no"),
    "discard takes a function of the unused item, not []": lambda: each([], discard=[]),
    "missing 1 required positional argument: 'on'": lambda: Retry(3),
    "or a function of the exception, not [<class": lambda: Retry(3, on=[OSError]),
    "or a function of the exception, not OSError()": lambda: Breaker(on=OSError()),
    "not <class 'KeyboardInterrupt'>": lambda: recover(save(1), KeyboardInterrupt, let),
    "or a function of the exception, not None": lambda: retry(save(1), on=None),
    "or a function of the exception, not <function plain": lambda: Retry(3, on=plain),
    "key takes a plain function of the site's arguments, not 'host'": lambda: Limit(1, "host"),
    "key takes a plain function of the site's arguments, not 1": lambda: Cache(key=1),
    "key takes a plain function of the site's arguments, not 2": lambda: Breaker(key=2),
    "key takes a plain function of the site's arguments, not 3": lambda: batched(key=3),
    "key takes a plain function of the site's arguments, not <f": lambda: Rate(1, key=plain),
    "cost takes a plain function of the site's arguments, not 5": lambda: Rate(9, cost=5),
    "batched takes a function, as in batched(f)(x), not 100": lambda: batched(100),
    "unexpected keyword argument 'max_size'": lambda: batched(max_size=1),
    "an executor runs plain functions": lambda: batched(plain, executor=Executor()),
    "progress is True or False, not 'yes'": lambda: map_each(save, [], progress="yes"),
    "a step is a site, a function or an expression, not [1]": lambda: map_each([1], save),
    "settle_each takes an iterable, not 5": lambda: settle_each(save, 5),
    "settle needs an Orc expression, but got site(save); call it": lambda: settle(save),
    "map takes a plain function, not site(save); for a step, use >>": lambda: let(1).map(save),
}


@pytest.mark.parametrize("message", [*BAD, *ILL_TYPED])
def test_a_bad_value_raises_at_once(message):
    with pytest.raises(ValueError if message in BAD else TypeError, match=re.escape(message)):
        (BAD | ILL_TYPED)[message]()
