"""Checked by mypy and pyright, and never run. Each `type: ignore` marks a mistake to be caught."""
# pyright: reportUnnecessaryTypeIgnoreComment=true

from concurrent.futures import Executor
from typing import assert_type

from lvish.distributed import Store
from lvish.orc import (
    Breaker,
    Cache,
    Expr,
    Limit,
    Outcome,
    Rate,
    Retry,
    batched,
    collect,
    each,
    let,
    map_each,
    recover,
    retry,
    saga,
    settle,
    settle_each,
    site,
)


def host_of(url: str) -> str:
    return url


@site(
    limit=(50, Limit(4, key=host_of)),
    rate=(Rate(600, per=60), Rate(9.5, cost=len)),
    timeout=10,
    grace=1,
    retry=Retry(5, on=(OSError, TimeoutError)),
    breaker=Breaker(on=lambda error: error.args),
    cache=Cache(ttl=60),
)
async def fetch(url: str) -> bytes:
    return url.encode()


async def length(text: str) -> int:
    return len(text)


def excuse(error: OSError) -> Expr[str]:
    return let(str(error))


@batched(size=10, cache=Cache())
async def names(ids: list[int]) -> list[str]:
    return []


@batched
async def ages(names: list[str]) -> dict[str, int]:
    return {}


@batched(wait=0.01)
async def some_fail(ids: list[int]) -> list[str | Exception]:
    return []


class Client:
    @site(timeout=1)
    async def get(self, path: str) -> bytes:
        return b""

    @batched(size=10)
    async def rows(self, ids: list[int]) -> list[str]:
        return []


async def options(store: Store, pool: Executor) -> None:
    assert_type(await fetch("a"), bytes)
    assert_type(await Client().get("a"), bytes)
    assert_type(await site(length, undo=chr)("a"), int)
    assert_type(await site(host_of, executor=pool, timeout=1)("a"), str)
    assert_type(await site(length, limit=store.limit("a", 1), rate=store.rate("a", 1))("a"), int)
    fetch(1)  # type: ignore[arg-type]
    site(length, rate=10)  # type: ignore[call-overload]
    site(length, retry=3)  # type: ignore[call-overload]
    Retry(3)  # type: ignore[call-arg]


async def batches() -> None:
    assert_type(await names(7), str)
    assert_type(await (names(7) >> ages), int)
    assert_type(await some_fail(7), str)
    assert_type(await Client().rows(7), str)
    names([7])  # type: ignore[arg-type]
    Client().rows("7")  # type: ignore[arg-type]


async def failures() -> None:
    assert_type(await recover(fetch("a"), OSError, excuse), bytes | str)
    assert_type(await recover(fetch("a"), OSError, lambda e: let(e.errno)), bytes | int | None)
    assert_type(await recover(fetch("a"), (OSError, KeyError), let(0)), bytes | int)
    assert_type(await retry(fetch("a"), on=OSError), bytes)
    outcome = await settle(fetch("a"))
    assert_type(outcome.value, bytes)
    assert_type(outcome.error, Exception | None)


async def lists(urls: list[str]) -> None:
    assert_type(await map_each(fetch, urls), list[bytes])
    assert_type(await map_each(length, urls), list[int])
    assert_type(await map_each(lambda url: fetch(url.lower()), urls), list[bytes])
    assert_type(await settle_each(fetch, urls, progress=True), list[Outcome[bytes]])
    assert_type(await fetch("a").map(len), int)
    assert_type(await fetch("a").map(lambda page: page.decode()), str)
    assert_type(await collect(each(urls, discard=urls.append) >> fetch), list[bytes])
    map_each(names, urls)  # type: ignore[arg-type]
    each(urls, discard=chr)  # type: ignore[arg-type]


async def a_saga_swallows_no_error() -> bytes:
    async with saga():
        return await fetch("a")
