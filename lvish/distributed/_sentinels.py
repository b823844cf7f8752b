"""Asking an address's Sentinels where the primary is."""

from __future__ import annotations

import ssl
from collections.abc import Callable
from contextlib import suppress

import anyio
import attrs
from coredis import ConnectionPool, Redis, Sentinel, exceptions
from coredis.connection import TCPLocation

from ._address import Address
from ._connection import Connection

_PATIENCE = 1.0
_BEAT = 0.25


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


async def locate(address: Address) -> Address:
    """The server to dial now."""
    return await _ask_until(address, lambda _: True) if address.sentinels else address


async def until_moved(address: Address, server: Address) -> None:
    """Return once the Sentinels name another primary. The old one may not know yet, or ever."""
    while True:
        with suppress(exceptions.RedisError, OSError):
            await _ask_until(address, lambda named: named != server)
            return
        await anyio.sleep(_BEAT)


async def _ask_until(address: Address, wanted: Callable[[Address], bool]) -> Address:
    client = Sentinel(())
    client.sentinels += [Redis(connection_pool=_Pool(sentinel)) for sentinel in address.sentinels]
    async with client:
        try:
            while True:
                host, port = await client.discover_primary(address.service)
                if wanted(named := attrs.evolve(address, host=host, port=port, sentinels=())):
                    return named
                await anyio.sleep(_BEAT)
        except Exception as error:
            failure = error  # Raised outside, or coredis would wrap it in a group.
    raise failure
