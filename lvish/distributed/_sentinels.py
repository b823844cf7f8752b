"""Asking an address's Sentinels where the primary is.

Sentinel promotes a replica before it tells the old primary, which meanwhile takes writes that are
then lost. So a link hangs up as soon as any Sentinel starts a failover, and dials again only when
one names the new primary. Where they disagree, the greatest epoch is the newest word.
"""

from __future__ import annotations

import ssl
from collections.abc import Awaitable, Callable
from contextlib import suppress
from typing import Any, NamedTuple

import anyio
import attrs
from coredis import ConnectionPool, Redis, Sentinel, exceptions
from coredis.connection import TCPLocation

from ..lowlevel import FailFastGroup
from ._address import Address
from ._connection import Connection

_PATIENCE = 1.0
_PATIENCE_WITH_THE_REST = 0.25
_BEAT = 0.5


class _Pool(ConnectionPool[Connection]):
    """Dials one Sentinel as a link dials a server."""

    def __init__(self, sentinel: Address) -> None:
        location = TCPLocation(sentinel.host, sentinel.port or 0)
        super().__init__(connection_class=Connection, location=location)
        self._sentinel = sentinel

    async def _construct_connection(self) -> Connection:
        try:
            with anyio.fail_after(_PATIENCE):
                stream = await self._sentinel.dial()
        except ssl.SSLCertVerificationError:
            raise
        except (OSError, anyio.BrokenResourceError, anyio.EndOfStream) as error:
            raise exceptions.ConnectionError(str(error)) from error
        return Connection(stream, self._sentinel, reply_timeout=_PATIENCE)


class _View(NamedTuple):
    """What one Sentinel says. While it is choosing a new primary, it names none."""

    epoch: int
    primary: Address | None


class Discovery:
    """Finds the primary for one connection, and tells when that connection should end."""

    def __init__(self, address: Address) -> None:
        self._address = address
        self._views: dict[Address, _View | None] = dict.fromkeys(address.sentinels)
        self._errors: dict[Address, Exception] = {}

    async def locate(self) -> Address:
        async def ask(sentinel: Address, client: Sentinel[bytes]) -> None:
            await self._ask(sentinel, client)
            # One that is silent would hold up every connection, and so the renewal of leases.
            soon = anyio.current_time() + _PATIENCE_WITH_THE_REST
            tasks.cancel_scope.deadline = min(tasks.cancel_scope.deadline, soon)

        async with anyio.create_task_group() as tasks:
            for sentinel in self._views:
                tasks.start_soon(self._consult, sentinel, ask)
        if (primary := self._primary()) is not None:
            return primary
        if any(self._views.values()):
            raise exceptions.PrimaryNotFoundError("a failover is under way")
        # That none was found says least: coredis also raises it for a Sentinel that is away.
        raise min(self._errors.values(), key=lambda e: type(e) is exceptions.PrimaryNotFoundError)

    async def until_moved_from(self, primary: Address) -> None:
        async def watch(sentinel: Address, client: Sentinel[bytes]) -> None:
            async with FailFastGroup() as group:
                news = anyio.Semaphore(0)
                group.start_soon(_listen, client.sentinels[0], news.release)
                while True:
                    await self._ask(sentinel, client)
                    if self._primary() != primary:
                        tasks.cancel_scope.cancel()
                    with anyio.move_on_after(_BEAT):
                        await news.acquire()

        async def keep_watching(sentinel: Address) -> None:
            while True:
                await self._consult(sentinel, watch)
                await anyio.sleep(_BEAT)

        async with anyio.create_task_group() as tasks:
            for sentinel in self._views:
                tasks.start_soon(keep_watching, sentinel)

    def _primary(self) -> Address | None:
        views = [view for view in self._views.values() if view is not None]
        newest = max(views, key=lambda view: (view.epoch, view.primary is None), default=None)
        return None if newest is None else newest.primary

    async def _consult(
        self, sentinel: Address, talk: Callable[[Address, Sentinel[bytes]], Awaitable[None]]
    ) -> None:
        # A client for each, since one with several gives only the first answer that it gets.
        client = Sentinel(())
        client.sentinels.append(Redis(connection_pool=_Pool(sentinel)))
        async with client:
            try:
                await talk(sentinel, client)
            except Exception as error:
                self._views[sentinel], self._errors[sentinel] = None, error

    async def _ask(self, sentinel: Address, client: Sentinel[bytes]) -> None:
        named: tuple[str, int] | None = await client.discover_primary(self._address.service)
        state: Any = await client.sentinels[0].sentinel_master(self._address.service)
        # During a failover, `state` is the old primary's, and the new one is named once promoted.
        listed = (state["ip"].decode(), int(state["port"]))
        if b"failover_in_progress" not in state["flags"]:
            named = listed
        elif named == listed:
            named = None
        primary = named and attrs.evolve(self._address, host=named[0], port=named[1], sentinels=())
        self._views[sentinel] = _View(int(state["config-epoch"]), primary)


async def _listen(sentinel: Redis[bytes], heard: Callable[[], None]) -> None:
    """Call `heard` as a failover starts or ends. If this is not allowed, polling must do."""
    with suppress(Exception):
        async with sentinel.pubsub(channels=["+try-failover", "+switch-master"]) as messages:
            async for _ in messages:
                heard()
