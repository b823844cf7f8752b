"""`connect`, and the store that opens LVars by name."""

from __future__ import annotations

import math
import ssl
from collections.abc import AsyncGenerator, Callable, Iterable
from contextlib import closing
from typing import Any, TypeVar

import anyio

from .. import LVar, UsageError
from .._blocks import async_block
from .._messages import brief
from .._remote import RemoteLimit, RemoteRate
from .._values.codec import Codec
from .._values.encoding import Encoding
from ..lattices import Flat, Lattice, MapOf, Max, SetOf
from ..lowlevel import FailFastGroup
from ._address import parse_url
from ._follower import Follower
from ._line import Lines
from ._link import Link
from ._lvars import RedisCounter, RedisIVar, RedisLMap, RedisLSet, RedisLVar, T, handle
from ._names import Names, Tie, require_span
from ._quotas import RedisLimit, RedisRate

V = TypeVar("V")


class Store:
    """The LVars under one prefix on one server. Make one with `connect`.

    Opening a name sends nothing. The first operation creates the LVar if no process has yet, or
    raises `FormatError` if it was made with another lattice. Each method takes `ttl`, a lifetime
    in seconds that the first operation gives the LVar unless it has one.
    """

    def __init__(self, names: Names, lines: Lines) -> None:
        self._names = names
        self._lines = lines

    def lvar(self, name: str, lattice: Lattice[T], *, ttl: float | None = None) -> RedisLVar[T]:
        """Open an LVar that grows in `lattice`, which may be your own."""
        LVar(lattice)  # It explains what is wrong with anything that is not a lattice.
        return handle(Tie(self._names, name, lattice, ttl), lattice)

    def ivar(
        self, name: str, *, eq: Callable[[T, T], Any] | None = None, ttl: float | None = None
    ) -> RedisIVar[T]:
        """Open a value that is written once. `eq` compares values that have no plain `==`."""
        lattice = Flat[T](eq=eq)
        return RedisIVar(Tie(self._names, name, lattice, ttl), lattice)

    def lset(
        self, name: str, *, key: Callable[[T], Any] | None = None, ttl: float | None = None
    ) -> RedisLSet[T]:
        """Open a set that only grows. `key` sorts a snapshot whose elements have no order."""
        lattice = SetOf[T](key=key)
        return RedisLSet(Tie(self._names, name, lattice, ttl), lattice)

    def lmap(
        self,
        name: str,
        values: Lattice[T] | None = None,
        *,
        key: Callable[[Any], Any] | None = None,
        ttl: float | None = None,
    ) -> RedisLMap[Any, T]:
        """Open a map with the lattice `values` at every key. By default each is written once."""
        lattice = MapOf[Any, T](Flat() if values is None else values, key=key)
        return RedisLMap(Tie(self._names, name, lattice, ttl), lattice)

    def counter(self, name: str, *, ttl: float | None = None) -> RedisCounter:
        """Open a count that only goes up."""
        return RedisCounter(Tie(self._names, name, None, ttl), Max(bottom=0))

    def limit(self, name: str, n: int, lease: float = 10) -> RemoteLimit:
        """A limit for `site(limit=...)`: at most `n` calls at once, over all processes.

        A dead process's slots come back after `lease` seconds.
        """
        return RedisLimit(self._lines, name, n, lease)

    def rate(self, name: str, n: int, per: float = 1.0) -> RemoteRate:
        """A rate for `site(rate=...)`: at most `n` starts in any `per` seconds, anywhere."""
        return RedisRate(self._lines, name, n, per)

    async def delete(self, name: str) -> None:
        """Remove whatever LVar has this name, of any lattice or format. There may be none."""
        await self._names.delete(name)

    def __repr__(self) -> str:
        return f"<Store {self._names.prefix!r} on {self._names.link.address}>"


@async_block
async def connect(
    url: str,
    *,
    prefix: str = "lvish:",
    timeout: float = 30.0,
    codecs: Iterable[Codec[Any]] = (),
    ssl_context: ssl.SSLContext | None = None,
) -> AsyncGenerator[Store, None]:
    """Connect to a server: `async with connect(url) as store`. Any task may use the store.

    Args:
        url: `redis://[[user]:password@]host[:port][/db]`, `rediss://...`, `unix:///path`, or
            `redis+sentinel://[[user]:password@]host[:port][,host[:port]...]/service[/db]`.
        prefix: Starts every key, to keep apps or runs on one server apart.
        timeout: Seconds for which an operation keeps trying while the server is away.
        codecs: How to store types of your own.
        ssl_context: For `rediss://`. The default checks the certificate and the host name.

    Raises:
        UnavailableError: The server did not answer within `timeout`.
        StoreError: It refused the password or the database, or its certificate is not trusted.
    """
    if not isinstance(prefix, str):
        raise TypeError(f"the prefix must be a str, not {brief(prefix)}")
    encoding = Encoding(codecs, "connect")
    link = Link(parse_url(url, ssl_context), require_span(timeout, "the timeout", math.inf))
    # Shielded, so that cleanup in a cancelled block can still reach the server.
    lifetime = anyio.CancelScope(shield=True)
    ready = anyio.Event()
    followers: list[Follower] = []

    async def serve() -> None:
        with lifetime:
            async with FailFastGroup() as tasks:
                followers.append(Follower(link, tasks))
                ready.set()
                await link.run()

    async with FailFastGroup() as group:
        group.start_soon(serve, name="lvish.distributed")
        try:
            await ready.wait()
            await link.call(lambda: (b"EVAL", b"return 1", b"0"), anyio.current_time())
            names = Names(link, followers[0], prefix, encoding)
            lines = Lines(names)
            with closing(names.heartbeat):
                try:
                    yield Store(names, lines)
                finally:
                    await lines.settle()
        finally:
            link.close()
            for follower in followers:
                follower.interrupt(
                    UsageError(f"the store on {link.address} was closed during this wait")
                )
            lifetime.cancel()
