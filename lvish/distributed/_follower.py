"""Follows every stream that a task waits on, with one blocking XREAD on one connection.

Each log is read from its reader's cursor, so an entry written while no read was pending, or while
the connection was down, is returned by the next read. No wake-up depends on timing.

A pending XREAD cannot take on another log, so a newcomer has it cut short by CLIENT UNBLOCK. Nor
does it return when a key is deleted or expires, so a slow sweep syncs each reader in turn.

A read costs both ends time for every log that it names, and returns at the first news. So after a
read of many logs the follower rests in proportion, and the next read collects all that happened.
"""

from __future__ import annotations

from itertools import islice
from typing import Protocol, TypeAlias

import anyio
from anyio.lowlevel import checkpoint

from .. import LvishError
from ..lowlevel import FailFastGroup
from ._errors import StoreError, UnavailableError
from ._ledger import Position
from ._link import Command, Link

Entry: TypeAlias = tuple[bytes, list[bytes]]

ENTRIES_PER_READ = 3
_BEAT = 0.5
_BEAT_WITHOUT_UNBLOCK = 0.02
_SWEPT_PER_BEAT = 250
_MOST_IDLE = 16
_LOGS_WITHOUT_REST, _REST_PER_LOG = 100, 20e-6


class Reader(Protocol):
    """Wants the entries of `stream` that come after `cursor`, unless it is `adrift`."""

    stream: bytes
    cursor: Position
    adrift: bool

    @property
    def awaited(self) -> bool:
        """Whether any task waits for it."""

    def receive(self, entries: list[Entry]) -> None:
        """Take up to `ENTRIES_PER_READ` entries, some of which may be from before the cursor."""

    def interrupt(self, error: LvishError) -> None:
        """Hear that the stream can no longer be followed."""

    def sync_soon(self) -> object:
        """Look for what the stream does not show, such as its own deletion."""


class Follower:
    """`commands` is the store's link for calls that do not block. `tasks` end with the store."""

    def __init__(self, commands: Link, tasks: FailFastGroup) -> None:
        self.tasks = tasks
        self._commands = commands
        self._link = Link(commands.address, commands.timeout)
        # Well under the time after which the link takes silence for a dead connection.
        self._block = min(_BEAT, commands.timeout / 6)
        self._can_unblock = True
        self._followed: dict[Reader, None] = {}
        self._reading: dict[bytes, list[Reader]] = {}
        self._newcomers: set[Reader] = set()
        self._arrival = anyio.Event()
        self._work = anyio.Event()
        for task in (self._link.run, self._read, self._admit_newcomers, self._sweep):
            tasks.start_soon(task)

    def follow(self, reader: Reader) -> None:
        self._followed[reader] = None
        if reader not in self._reading.get(reader.stream, ()):
            self._newcomers.add(reader)
            self._arrival.set()

    def interrupt(self, error: LvishError) -> None:
        for reader in self._followed:
            reader.interrupt(error)

    def readers_of(self, stream: bytes) -> list[Reader]:
        return [reader for reader in self._followed if reader.stream == stream]

    async def _read(self) -> None:
        while True:
            if not (cursors := self._choose()):
                await self._work.wait()
                self._work = anyio.Event()
                continue
            command: Command = (
                *(b"XREAD", b"COUNT", ENTRIES_PER_READ, b"BLOCK", max(1, int(self._block * 1000))),
                *(b"STREAMS", *cursors, *(cursor.entry_id() for cursor in cursors.values())),
            )
            try:
                logs = await self._link.call(lambda: command, anyio.current_time())  # noqa: B023
            except StoreError as error:
                self.interrupt(error)
                self._followed.clear()
                continue
            for log, entries in (logs or {}).items():
                for reader in self._reading[log]:
                    reader.receive(entries)
            # The readers that were just woken go before the work of the next read.
            self._reading = {}
            await anyio.sleep(max(0, len(cursors) - _LOGS_WITHOUT_REST) * _REST_PER_LOG)

    def _choose(self) -> dict[bytes, Position]:
        """Decide what the next read covers, and return where to read each log from."""
        # A few idle readers stay, since a task that has just waited often waits again.
        idle = [reader for reader in self._followed if not reader.awaited]
        for reader in idle[:-_MOST_IDLE]:
            del self._followed[reader]
        self._newcomers.clear()
        self._reading = {}
        cursors: dict[bytes, Position] = {}
        for reader in self._followed:
            if not reader.adrift:
                log = reader.stream
                self._reading.setdefault(log, []).append(reader)
                cursors[log] = min(reader.cursor, cursors.get(log, reader.cursor))
        return cursors

    async def _admit_newcomers(self) -> None:
        while True:
            await self._arrival.wait()
            self._arrival = anyio.Event()
            await checkpoint()  # A read that the mirror already satisfies is over by now.
            pause = 0.001
            while self._any_newcomer_waits():
                self._work.set()
                if not self._reading or not self._can_unblock or await self._unblock():
                    break
                # The read has not reached the server yet, or its reply is on the way.
                await anyio.sleep(pause)
                pause = min(2 * pause, _BEAT)

    def _any_newcomer_waits(self) -> bool:
        """Forget those that do not, which may never be asked for again."""
        for reader in [reader for reader in self._newcomers if not reader.awaited]:
            self._newcomers.remove(reader)
            self._followed.pop(reader, None)
        return any(not reader.adrift for reader in self._newcomers)

    async def _unblock(self) -> bool:
        def command() -> Command:
            # After a restart, the same number names someone else's connection. None has 0.
            same_server = self._link.run_id == self._commands.run_id
            return b"CLIENT", b"UNBLOCK", (same_server and self._link.client_id) or 0

        try:
            return bool(await self._commands.call(command, anyio.current_time()))
        except UnavailableError:
            return False
        except StoreError:
            self._can_unblock = False
            self._block = min(self._block, _BEAT_WITHOUT_UNBLOCK)
            return False

    async def _sweep(self) -> None:
        while True:
            await anyio.sleep(_BEAT)
            for reader in list(islice(self._followed, _SWEPT_PER_BEAT)):
                del self._followed[reader]
                if reader.awaited:
                    self._followed[reader] = None
                    reader.sync_soon()
