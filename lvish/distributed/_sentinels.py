"""Asking Sentinels where the primary is."""

from __future__ import annotations

import ssl
from collections.abc import Callable
from contextlib import suppress
from typing import TypeAlias

import anyio
import attrs
from coredis import Sentinel
from coredis.connection import TCPLocation
from coredis.exceptions import RedisError

Place: TypeAlias = tuple[str, int]

_PATIENCE = 1.0
_BEAT = 0.25


@attrs.frozen
class Sentinels:
    """The Sentinels that watch over `service`."""

    places: tuple[Place, ...]
    service: str
    username: str | None
    password: str | None = attrs.field(repr=False)

    async def primary(self, tls: ssl.SSLContext | None) -> Place:
        return await self._ask_until(lambda _: True, tls)

    async def until_moved(self, primary: Place, tls: ssl.SSLContext | None) -> None:
        """Return once they name another primary. The old one may not know yet, or ever."""
        while True:
            with suppress(RedisError, OSError):
                await self._ask_until(lambda named: named != primary, tls)
                return
            await anyio.sleep(_BEAT)

    async def _ask_until(
        self, wanted: Callable[[Place], bool], tls: ssl.SSLContext | None
    ) -> Place:
        options = {
            "username": self.username,
            "password": self.password,
            "ssl_context": tls,
            "connect_timeout": _PATIENCE,
            "stream_timeout": _PATIENCE,
        }
        locations = [TCPLocation(*place) for place in self.places]
        async with Sentinel(locations, sentinel_kwargs=options) as sentinel:
            try:
                while not wanted(named := await sentinel.discover_primary(self.service)):
                    await anyio.sleep(_BEAT)
                return named
            except Exception as error:
                failure = error  # Raised outside, or coredis would wrap it in a group.
        raise failure
