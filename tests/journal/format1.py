"""The program that made `format1.journal`. It takes each kind of step that goes into a key.

Neither file may change, nor may this module's name: they stand for what users have recorded.
"""

import enum
import functools
from contextlib import suppress
from dataclasses import dataclass

import anyio

from lvish import LSet, scope
from lvish.orc import (
    batched,
    call_id,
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
    saga,
    settle,
    settle_each,
    site,
    stop,
    stream,
    take,
    timeout,
    wait,
    when,
    where,
)

made, undone = [], []
resumed = False


class Size(enum.Enum):
    SMALL = 1


@dataclass
class Order:
    size: Size
    extras: frozenset


class Client:
    @site
    async def get(self, n):
        return await ask.__wrapped__(n)


class Named:
    def __repr__(self):
        return "Named()"


@site
async def ask(*args, **kwargs) -> Order:
    made.append(args)
    return tuple(each for each in args if type(each) is not object), call_id()


@site
async def never():
    await anyio.sleep_forever()


@site
async def fail():
    raise OSError


@site
async def fails_once():
    if "failed" not in made:
        made.append("failed")
        raise OSError


@site
async def agent(n):
    return await book(n)


@site(journal=False)
async def unrecorded(client, n):
    return await ask(n)


@batched
async def many(items):
    made.append(items)
    return [call_id() for _ in items]


def cancel(result):
    if result == "owed" and not resumed:
        raise OSError
    undone.append((result, call_id()))


@site(undo=cancel)
async def book(n):
    made.append(n)
    return n


keyed = site(ask.__wrapped__, key=lambda client: "key")
fixed = site(functools.partial(ask.__wrapped__, 1, object(), b=2, a=1))


@definition
def defined(client, n):
    return ask(n)


async def step(n):
    return await ask("step")


async def source():
    yield await ask("source")


async def tasks():
    results, numbers = {}, LSet()

    async def handle(element):
        results[repr(element)] = await ask("task")

    async with scope() as s:
        s.fork(handle, "fork")
        s.for_each(numbers, handle)
        numbers.add(1)
        numbers.add(Named())
    async with stream(ask("stream")) as values:
        return sorted(results.items()), await ask("reader"), await anext(values)


def expressions():
    yield ask("a")
    yield ask("a")
    yield ask(Order(Size.SMALL, frozenset("abc")), 1.5, b=None, a={"y": 1, "x": b"2"})
    yield join(Client().get(1), keyed(object()), fixed(), unrecorded(object(), 1))
    yield first(par(*[stop] * 14, ask("in the label")))
    yield first(par(*[stop] * 15, ask("past the label")))
    yield first(when(True) >> never() | (let((object(), 1)) >> ask("first")).map(list))
    yield take(2, ask(1) | ask(1) >> ask | never(), ordered=True)
    yield quorum(2, ask(1), ask(2) >> ask, never(), ordered=True)
    yield hedge(stop, ask("hedge"), delay=3600)
    yield where(ask, ask("where"))
    yield first(defined(object(), 1))
    yield timeout(let(1) | never(), 0.05)
    yield otherwise(stop, ask("otherwise"))
    yield retry(let(1) | fails_once(), on=OSError)
    yield recover(ask("try") >> fail(), OSError, ask("catch"))
    yield settle(ask("settle") >> ask).map(lambda outcome: outcome.value)
    yield wait(0.001) >> ask("wait")
    yield each([1, 1, object()]) >> ask("each")
    yield first(each(source()))
    yield first(map_each(keyed, [object()]) >> ask)
    yield first(map_each(lambda n: ask(n) | never(), [1]) >> ask)
    yield settle_each(step, [1]).map(len)
    yield map_each(many, [1, 2])
    yield let(1) >> (lambda n: step(n))


async def finished():
    results = [await collect(expression) for expression in expressions()]
    async with saga():
        results.append(await (agent("stands") | never()))
    return [*results, await (ask("await") >> ask), await tasks()]


async def stopped(crash):
    """Leaves an undo owed, and a saga open."""
    with suppress(LookupError):
        async with saga():
            await book("owed")
            raise LookupError
    async with saga():
        await book("open")
        crash()
        await anyio.sleep_forever()
