"""Nothing outlasts its use: no idle key, event loop or argument, and no reference cycle."""

import asyncio
import gc
import weakref

import anyio
import pytest

from lvish.orc import (
    Breaker,
    Cache,
    Limit,
    Rate,
    Retry,
    batched,
    collect,
    each,
    map_each,
    recover,
    saga,
    settle,
    settle_each,
    site,
    stop,
    timeout,
)
from tests.orc.clock import on_trio
from tests.orc.services.service import at


class Thing:
    """An argument that is its own key."""

    def __init__(self, alive, fails=False):
        self.fails = fails
        alive.add(self)


async def echo(thing, seconds=0):
    await anyio.sleep(seconds)
    if thing.fails:
        raise OSError
    return thing


async def echoes(things):
    return [await echo(thing) for thing in things]


def itself(thing, seconds=0):
    return thing


def everything():
    return {
        "limit": (2, Limit(1)),
        "rate": Rate(1000),
        "timeout": 9,
        "retry": Retry(2, on=OSError, backoff=0),
        "breaker": Breaker(failures=3),
    }


@pytest.mark.parametrize(
    "option",
    [
        {"limit": Limit(1, key=itself)},
        {"rate": Rate(1, per=10, key=itself)},
        {"breaker": Breaker(failures=1, key=itself)},
        {"cache": Cache(ttl=10)},
    ],
    ids=lambda option: next(iter(option)),
)
def test_idle_keys_are_forgotten_though_an_older_one_is_busy(option):
    async def main():
        get, alive = site(echo, halts_on=OSError, **option), weakref.WeakSet()
        many = each(range(100)) >> (lambda n: get(Thing(alive, fails=n % 2))) >> stop
        later = [at(1000, get(Thing(set()))) for _ in range(2)]
        counted = (later[0] >> later[1]).map(lambda _: gc.collect() * 0 + len(alive))
        assert await (get(Thing(set()), 1e4) | at(1, many) >> stop | counted) == 0

    on_trio(main)


def test_no_event_loop_is_kept():
    sites = [site(echo, cache=Cache(ttl=99), **everything()), batched(echoes, **everything())]

    async def main():
        for get in sites:
            await settle_each(get, [Thing(set()), Thing(set(), fails=True)])
        return weakref.ref(asyncio.get_running_loop())

    loop = asyncio.run(main())
    gc.collect()
    assert loop() is None


@pytest.fixture
def no_collector():
    gc.disable()
    yield
    gc.enable()


SITES = {
    "plain": lambda: site(echo),
    "policies": lambda: site(echo, **everything()),
    "cached": lambda: site(echo, cache=Cache(), **everything()),
    "batched": lambda: batched(echoes, size=2, **everything()),
    "undo": lambda: site(echo, undo=id),
}
FORMS = {
    "settle": lambda get, things: collect(each(things) >> (lambda thing: settle(get(thing)))),
    "settle_each": lambda get, things: collect(settle_each(get, things)),
    "settle_each awaited": settle_each,
    "a step fails": lambda get, things: settle_each(lambda thing: get(1 / thing), things),
    "recover": lambda get, things: collect(recover(map_each(get, things), Exception, stop)),
    "killed": lambda get, things: collect(timeout(settle_each(get, things), 0)),
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("make", SITES)
@pytest.mark.asyncio
async def test_arguments_are_freed_without_the_garbage_collector(make, form, no_collector):
    get, alive = SITES[make](), weakref.WeakSet()
    async with saga():
        await FORMS[form](get, [Thing(alive, fails=n > 1) for n in range(8)])
    for _ in range(3):
        await asyncio.sleep(0)  # The loop holds on to the callback that it is running.
    assert len(alive) == 0
