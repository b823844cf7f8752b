"""One connection to a server: coredis's protocol, over a stream that reports its progress."""

from __future__ import annotations

import socket
from collections.abc import Callable
from contextlib import suppress

from anyio.abc import ByteStream, SocketAttribute
from coredis.connection import BaseConnection, TCPLocation

from ._address import Address

_PIECE = 65536
_LARGEST_BUFFERS, _SLOWEST_DRAIN = 4_000_000, 200_000  # In bytes, and bytes a second.


class _Metered(ByteStream):
    def __init__(self, stream: ByteStream, progressed: Callable[[], None]) -> None:
        self._stream = stream
        self._progressed = progressed
        self.buffered = 0
        # Or the kernel takes megabytes at once, and sends them unseen. Not every socket has this.
        with suppress(AttributeError, OSError):
            raw = stream.extra(SocketAttribute.raw_socket)
            raw.setsockopt(socket.IPPROTO_TCP, socket.TCP_NOTSENT_LOWAT, _PIECE)

    async def receive(self, max_bytes: int = _PIECE) -> bytes:
        data = await self._stream.receive(max_bytes)
        self._progressed()
        return data

    async def send(self, item: bytes) -> None:
        # A short send proves nothing, since the kernel takes it even if the server is gone.
        if len(item) <= _PIECE:
            await self._stream.send(item)
            return
        for start in range(0, len(item), _PIECE):
            await self._stream.send(item[start : start + _PIECE])
            self.buffered = _SLOWEST_DRAIN  # Full buffers make room in steps.
            self._progressed()
        self.buffered = len(item)

    async def send_eof(self) -> None:
        await self._stream.send_eof()

    async def aclose(self) -> None:
        await self._stream.aclose()


class Connection(BaseConnection):
    """Takes an open stream, since coredis's own dialling leaks buffers when it fails.

    `progressed` is called whenever bytes arrive, or a piece of a long request leaves.
    """

    def __init__(
        self,
        stream: ByteStream,
        address: Address,
        progressed: Callable[[], None] = lambda: None,
        reply_timeout: float | None = None,
    ) -> None:
        super().__init__(
            TCPLocation(address.host, address.port or 0),
            username=address.username,
            password=address.password,
            db=address.db,
            stream_timeout=reply_timeout,
        )
        self._metered = _Metered(stream, progressed)

    def time_to_drain(self) -> float:
        """Seconds that the end of a long request may spend in buffers, where it cannot be seen."""
        if not self.statistics.requests_pending:
            self._metered.buffered = 0
        return min(self._metered.buffered, _LARGEST_BUFFERS) / _SLOWEST_DRAIN

    async def _connect(self) -> ByteStream:
        return self._metered

    def describe(self) -> str:
        return f"Connection<{self.location}>"
