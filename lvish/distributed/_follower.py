"""Keeps the mirrors of all waited-on LVars current, with one blocking XREAD on one connection.

Each log is read from its replica's cursor, so an entry written while no read was pending, or while
the connection was down, is returned by the next read. No wake-up depends on timing.

A pending XREAD cannot take on another log, so a newcomer has it cut short by CLIENT UNBLOCK. Nor
does it return when a key is deleted or expires, so a slow sweep syncs each replica in turn.

A read costs both ends time for every log that it names, and returns at the first news. So after a
read of many logs the follower rests in proportion, and the next read collects all that happened.
"""

from __future__ import annotations

from itertools import islice

import anyio
from anyio.lowlevel import checkpoint

from .. import LvishError
from ..lowlevel import FailFastGroup
from ._errors import StoreError, UnavailableError
from ._ledger import Position
from ._link import Command, Link
from ._replica import ENTRIES_PER_READ, Replica

_BEAT = 0.5
_BEAT_WITHOUT_UNBLOCK = 0.02
_SWEPT_PER_BEAT = 250
_MOST_IDLE = 16
_LOGS_WITHOUT_REST, _REST_PER_LOG = 100, 20e-6


class Follower:
    """`commands` is the store's link for calls that do not block. `tasks` end with the store."""

    def __init__(self, commands: Link, tasks: FailFastGroup) -> None:
        self.tasks = tasks
        self._commands = commands
        self._link = Link(commands.address, commands.timeout)
        # Well under the time after which the link takes silence for a dead connection.
        self._block = min(_BEAT, commands.timeout / 6)
        self._can_unblock = True
        self._followed: dict[Replica, None] = {}
        self._reading: dict[bytes, list[Replica]] = {}
        self._newcomers: set[Replica] = set()
        self._arrival = anyio.Event()
        self._work = anyio.Event()
        for task in (self._link.run, self._read, self._admit_newcomers, self._sweep):
            tasks.start_soon(task)

    def follow(self, replica: Replica) -> None:
        self._followed[replica] = None
        if replica not in self._reading.get(replica.ledger.log, ()):
            self._newcomers.add(replica)
            self._arrival.set()

    def interrupt(self, error: LvishError) -> None:
        for replica in self._followed:
            replica.interrupt(error)

    def named(self, name: str) -> list[Replica]:
        return [replica for replica in self._followed if replica.ledger.name == name]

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
                for replica in self._reading[log]:
                    replica.receive(entries)
            # The readers that were just woken go before the work of the next read.
            self._reading = {}
            await anyio.sleep(max(0, len(cursors) - _LOGS_WITHOUT_REST) * _REST_PER_LOG)

    def _choose(self) -> dict[bytes, Position]:
        """Decide what the next read covers, and return where to read each log from."""
        # A few idle replicas stay, since a task that has just waited often waits again.
        idle = [replica for replica in self._followed if not replica.watches]
        for replica in idle[:-_MOST_IDLE]:
            del self._followed[replica]
        self._newcomers.clear()
        self._reading = {}
        cursors: dict[bytes, Position] = {}
        for replica in self._followed:
            if not replica.adrift:
                log = replica.ledger.log
                self._reading.setdefault(log, []).append(replica)
                cursors[log] = min(replica.cursor, cursors.get(log, replica.cursor))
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
        for replica in [replica for replica in self._newcomers if not replica.watches]:
            self._newcomers.remove(replica)
            self._followed.pop(replica, None)
        return any(not replica.adrift for replica in self._newcomers)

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
            for replica in list(islice(self._followed, _SWEPT_PER_BEAT)):
                del self._followed[replica]
                if replica.watches:
                    self._followed[replica] = None
                    replica.sync_soon()
