"""A TCP relay in front of a test's server, to count, slow, hold and lose what passes through."""

import contextlib
import ssl

import anyio
from anyio.abc import SocketAttribute
from anyio.streams.tls import TLSStream

from tests.redis_server import HOST

HUNG_UP = (anyio.BrokenResourceError, anyio.EndOfStream, OSError, ssl.SSLError)


class Relay:
    def __init__(self, server, port, tls):
        self.url = f"{'rediss' if tls else 'redis'}://{HOST}:{port}"
        self.sent = bytearray()
        self.received = 0
        self.connections = 0
        self.bytes_per_second = None
        self.flowing = None  # An event here holds the replies until it is set.
        self._server = server
        self._tls = tls
        self._scopes = set()
        self._trap = None
        self._delay = 0

    @property
    def scripts_run(self):
        return self.sent.count(b"\r\nEVAL")

    def lose_reply(self, to=b"EVAL", *, release=None):
        """Let the next request that contains `to` through, and hang up in place of its reply.

        Returns an event that is set when the server has answered. The client is kept waiting
        until `release` is set.
        """
        answered = anyio.Event()
        self._trap = (to, answered, release)
        return answered

    def delay_reply(self, seconds):
        """Hold the next reply for this long."""
        self._delay = seconds

    def hang_up(self):
        for scope in self._scopes:
            scope.cancel()

    async def serve(self, client):
        self.connections += 1
        with contextlib.suppress(*HUNG_UP):
            async with client, await anyio.connect_tcp(HOST, self._server.port) as upstream:
                if self._tls:
                    client = await TLSStream.wrap(
                        client, server_side=True, ssl_context=self._tls, standard_compatible=False
                    )
                await self._pump(client, upstream)

    async def _throttle(self, data):
        if self.bytes_per_second:
            await anyio.sleep(len(data) / self.bytes_per_second)

    async def _pump(self, client, upstream):
        sprung = None

        async def requests():
            nonlocal sprung
            async for data in client:
                self.sent += data
                if self._trap and self._trap[0] in data:
                    sprung, self._trap = self._trap, None
                await upstream.send(data)
                await self._throttle(data)

        async def replies():
            async for data in upstream:
                if sprung:
                    _, answered, release = sprung
                    answered.set()
                    if release:
                        await release.wait()
                    return
                if self._delay:
                    delay, self._delay = self._delay, 0
                    await anyio.sleep(delay)
                if self.flowing:
                    await self.flowing.wait()
                self.received += len(data)
                await client.send(data)
                await self._throttle(data)

        async def run(direction):
            with contextlib.suppress(*HUNG_UP):
                await direction()
            tasks.cancel_scope.cancel()

        async with anyio.create_task_group() as tasks:
            self._scopes.add(tasks.cancel_scope)
            tasks.start_soon(run, requests)
            tasks.start_soon(run, replies)


@contextlib.asynccontextmanager
async def running_relay(server, tls=None):
    """`tls` is a server-side context, with which the relay ends TLS."""
    async with (
        await anyio.create_tcp_listener(local_host=HOST) as listener,
        anyio.create_task_group() as tasks,
    ):
        relay = Relay(server, listener.extra(SocketAttribute.local_port), tls)
        tasks.start_soon(listener.serve, relay.serve)
        try:
            yield relay
        finally:
            tasks.cancel_scope.cancel()
