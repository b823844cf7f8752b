"""One connection to the server, shared by any number of tasks and remade when it drops.

Every command sent through here is safe to repeat, so `call` repeats one whose reply it did not
get. Replies come in the order of the requests, and coredis discards the reply to a cancelled one.

The link's own task dials, and hangs up on a connection that has gone silent. So a caller needs no
timer while all is well, and its cancellation never interrupts a handshake that others wait for.
"""

from __future__ import annotations

import random
import re
import ssl
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import anyio
from anyio.abc import TaskStatus
from coredis import exceptions

from .. import UsageError
from ..lowlevel import FailFastGroup
from ._address import Address
from ._connection import Connection
from ._errors import StoreError, UnavailableError
from ._sentinels import Discovery

Command: TypeAlias = Sequence[Any]

_FIRST_PAUSE, _LONGEST_PAUSE = 0.01, 0.5
_TICKS_PER_TIMEOUT, _SILENT_TICKS = 12, 4
_SHORTEST_TICK, _LONGEST_TICK = 0.1, 30.0

# How Redis says "not now", in replies that coredis has no class for: a script is running, the
# primary or the replicas are away, the disk cannot be written, or an operator stopped the script.
_PASSING_REPLIES = ("BUSY ", "MASTERDOWN ", "NOREPLICAS ", "MISCONF ", "Script killed")
_PASSING_ERRORS = (
    exceptions.ReadOnlyError,
    exceptions.UnblockedError,
    exceptions.TryAgainError,
    exceptions.ClusterDownError,
)


def _is_refusal(error: BaseException) -> bool:
    """Whether trying again would only get the same answer.

    coredis counts LOADING and a server with too many clients as failures of the connection.
    """
    if isinstance(error, exceptions.ResponseError):
        return not (isinstance(error, _PASSING_ERRORS) or str(error).startswith(_PASSING_REPLIES))
    return isinstance(error, ssl.SSLCertVerificationError | exceptions.ProtocolError)


class Link:
    """Sends commands for as long as `run` runs. It dials when the first one is sent."""

    def __init__(self, address: Address, timeout: float) -> None:
        self.address = address
        self.timeout = timeout
        self.incarnation: bytes | int = 0
        """Changes whenever the server may have restarted."""
        self.run_id = b""
        """Names the server's process, unless the server will not tell."""
        self.client_id: int | None = None
        self._connection: Connection | None = None
        self._wanted = anyio.Event()
        self._dialled = anyio.Event()
        self._trouble: BaseException | None = None
        self._closed = False
        self._connections = 0
        self._pending = 0
        self._progressed_at = -float("inf")
        self._pause = 0.0

    async def call(self, command: Callable[[], Command], since: float) -> Any:
        """Return the reply to `command()`, which is built again for each attempt.

        `since` is when the caller's operation began, on anyio's clock.
        """
        deadline = None
        while True:
            connection = self._connection
            if connection is not None and connection.usable:
                arguments = command()
                self._pending += 1
                try:
                    reply = await connection.create_request(*arguments)
                except exceptions.NoScriptError:
                    raise
                except Exception as error:
                    self._trouble = error
                    if not _is_refusal(error):
                        connection.invalidate()
                else:
                    self._pause = 0.0
                    return reply
                finally:
                    self._pending -= 1
                self._raise_if_refused("a command")
            if deadline is None:
                deadline = max(since, self._progressed_at) + self.timeout
            await self._redial(deadline)

    async def _redial(self, deadline: float) -> None:
        """Wait for the outcome of the next attempt to connect."""
        self.require_open()
        self._wanted.set()
        with anyio.CancelScope(deadline=deadline) as patience:
            await self._dialled.wait()
        self.require_open()
        if patience.cancelled_caught:
            why = "no reply" if self._trouble is None else self.address.quote(self._trouble)
            raise UnavailableError(
                f"{self.address} has been away for {self.timeout:g} s ({why}); "
                "check the server and the URL, or give connect() a longer timeout"
            )
        if self._connection is None:
            self._raise_if_refused("the connection")

    def _raise_if_refused(self, what: str) -> None:
        # Not chained to the original, whose text may hold the password.
        if self._trouble is not None and _is_refusal(self._trouble):
            raise StoreError(
                f"{self.address} refused {what}: {self.address.quote(self._trouble)}; "
                "check the URL, and the server's settings and permissions"
            )

    def require_open(self) -> None:
        if self._closed:
            raise UsageError(
                f"the store on {self.address} is closed; use its LVars inside the connect() block"
            )

    def close(self) -> None:
        self._closed = True
        self._connection = None
        self._dialled.set()

    async def run(self) -> None:
        while True:
            await self._wanted.wait()
            try:
                await self._serve()
            except Exception as error:
                self._trouble = error
            if self._connection is None:
                self._announce()
            self._connection = None
            # Jitter keeps the workers of one app from all dialling at the same moment.
            await anyio.sleep(self._pause * random.SystemRandom().uniform(0.5, 1))
            self._pause = min(max(2 * self._pause, _FIRST_PAUSE), _LONGEST_PAUSE)

    def _announce(self) -> None:
        self._dialled.set()
        self._dialled = anyio.Event()
        self._wanted = anyio.Event()

    async def _serve(self) -> None:
        """Make one connection, and return when it has ended."""
        tick = min(max(self.timeout / _TICKS_PER_TIMEOUT, _SHORTEST_TICK), _LONGEST_TICK)
        discovery = Discovery(self.address) if self.address.sentinels else None
        server = await discovery.locate() if discovery else self.address
        with anyio.fail_after(tick * _SILENT_TICKS):
            stream = await server.dial()
        connection = Connection(stream, server, self._progressed)
        connection.register_connect_callback(self._identify)
        async with FailFastGroup() as group:
            group.start_soon(self._hang_up_when_silent, connection, tick)
            if discovery:
                group.start_soon(_hang_up_when_replaced, connection, discovery, server)
            await connection.run(task_status=_WhenStarted(lambda: self._adopt(connection)))
            group.cancel()

    def _progressed(self) -> None:
        self._progressed_at = anyio.current_time()

    async def _identify(self, connection: Connection) -> None:
        if self.address.sentinels:
            hello: Any = await connection.create_request(b"HELLO", 3)
            if hello[b"role"] != b"master":
                raise exceptions.StalePrimaryError("the server that Sentinel named is a replica")
        try:
            info: Any = await connection.create_request(b"INFO", b"server")
        except (exceptions.AuthorizationError, exceptions.UnknownCommandError):
            info = b""
        found = re.search(rb"run_id:(\w+)", info)
        self.run_id = found[1] if found else b""

    def _adopt(self, connection: Connection) -> None:
        self._connection = connection
        self._trouble = None
        self.client_id = connection.client_id
        self._connections += 1
        self.incarnation = self.run_id or self._connections
        self._announce()

    async def _hang_up_when_silent(self, connection: Connection, tick: float) -> None:
        # Ticks are counted, not seconds, so a blocked event loop is not taken for a dead server.
        silent = 0
        while silent < _SILENT_TICKS + connection.time_to_drain() / tick:
            before, waiting = self._progressed_at, self._pending or not connection.usable
            await anyio.sleep(tick)
            silent = silent + 1 if waiting and before == self._progressed_at else 0
        connection.invalidate()


async def _hang_up_when_replaced(
    connection: Connection, discovery: Discovery, server: Address
) -> None:
    await discovery.until_moved_from(server)
    connection.invalidate()


class _WhenStarted(TaskStatus[None]):
    def __init__(self, callback: Callable[[], None]) -> None:
        self._callback = callback

    def started(self, value: None = None) -> None:
        self._callback()
