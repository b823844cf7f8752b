"""Checked by mypy and pyright, and never run. Each `type: ignore` marks a mistake to be caught."""
# pyright: reportUnnecessaryTypeIgnoreComment=true

from collections.abc import Mapping
from typing import assert_type

from lvish import Channel, Counter, IVar, LMap, LSet, LVar, Scope, run_then_freeze, scope
from lvish.lattices import Chain, Max, Prefix, SetOf, one_of


async def length(text: str) -> int:
    return len(text)


async def fill(s: Scope) -> LSet[str]:
    return LSet[str]()


async def reads() -> None:
    assert_type(await IVar[int]().get(), int)
    assert_type(await IVar[str]().get(one_of("a", "b")), str)
    assert_type(await LVar(Max[float]()).get(1.5), float)
    assert_type(LVar(Chain("new", "paid")).freeze(), str)
    assert_type(await LVar(Prefix[int]()).get(Prefix[int]().at(0)), int)
    assert_type(await Counter().get(1), int)
    assert_type(await LSet[str]().wait_for("a"), str)
    assert_type(LSet([1]).freeze(), frozenset[int])
    assert_type(await LMap[str, int]()["k"].get(), int)
    assert_type(LMap[str, int]().freeze(), Mapping[str, int])
    assert_type(await run_then_freeze(fill), frozenset[str])


async def channels(channel: Channel[bytes]) -> None:
    assert_type(await channel.get(0), bytes)
    async with channel.reader() as items, channel.writer() as out:
        assert_type(await items.receive_many(), list[bytes])
        async for item in items:
            assert_type(item, bytes)
        await out.send("text")  # type: ignore[arg-type]


async def scopes(words: LSet[str], numbers: LSet[int]) -> None:
    async with scope() as s:
        assert_type(s.fork(length, "a"), IVar[int])
        assert_type(s.map(len, words), LSet[int])
        assert_type(s.product(words, numbers), LSet[tuple[str, int]])
        s.for_each(words, length)
        s.for_each(numbers, length)  # type: ignore[arg-type]
        s.fork(length, 1)  # type: ignore[arg-type]
        words.add(1)  # type: ignore[arg-type]
        IVar[int]().put("text")  # type: ignore[arg-type]


async def nested(groups: LMap[str, frozenset[str]], tables: LMap[int, Mapping[str, int]]) -> None:
    async with scope() as s:
        s.for_each(groups["k"], length)
        s.for_each(LMap(SetOf[str]())["k"], lambda word: word.upper())
        s.for_each(tables[1], dict[str, int]().__setitem__)
        assert_type(s.map(len, groups["k"]), LSet[int])
        s.for_each(tables[1], length)  # type: ignore[arg-type]
        groups["k"] = frozenset()  # type: ignore[index]
        await s.fork(length, "a")  # type: ignore[misc]
