"""The reading side of one LVar: a mirror, a cursor into the log, and the tasks that wait.

Invariants:

- The mirror holds every change up to `cursor`. It may hold later ones, since a scan of the hash
  races with writers, and joining those again is harmless.
- Entries are applied in order, with no gap. Whoever meets a gap scans the hash instead.
- A read starts with `sync`, so it sees every write, ending or deletion acknowledged before it.
"""

from __future__ import annotations

from collections.abc import Generator, Iterable, Iterator
from contextlib import suppress
from typing import Any

import anyio

from .. import FrozenError, LvishError
from .._blocks import block
from .._values.encoding import Encoding, UnknownTypeError
from ..lattices import Lattice
from ._errors import FormatError, VanishedError, echo
from ._follower import ENTRIES_PER_READ, Entry, Follower
from ._ledger import Ledger, Position
from ._mirror import Mirror

_ENTRIES_PER_TAIL = 200
_FIELDS_PER_SCAN = 2000


def pairs(flat: list[bytes]) -> Iterator[tuple[bytes, bytes]]:
    return zip(flat[::2], flat[1::2], strict=True)


class _Round:
    """One catch-up, shared by all the reads that began before it did."""

    def __init__(self) -> None:
        self.since = anyio.current_time()
        self.done = anyio.Event()
        self.error: LvishError | None = None


class _Watch:
    """A block that needs the mirror kept current, and is interrupted when it cannot be."""

    def __init__(self) -> None:
        self.scope = anyio.CancelScope()
        self.error: LvishError | None = None

    def interrupt(self, error: LvishError) -> None:
        self.error = self.error or error
        self.scope.cancel()


class Replica:
    """What this process knows of one LVar."""

    def __init__(
        self, ledger: Ledger, lattice: Lattice[Any] | None, encoding: Encoding, follower: Follower
    ) -> None:
        self.ledger = ledger
        self.stream = ledger.log
        self.encoding = encoding
        self.mirror = Mirror(ledger.name, lattice, encoding)
        self.cursor = Position(0, 0)
        self.adrift = True
        """Whether only a sync can move the cursor, so that the follower must leave it alone."""
        self._watches: set[_Watch] = set()
        self.copies: dict[_Watch, Mirror] = {}
        self._follower = follower
        self._next_round: _Round | None = None
        self._syncing = False

    # Waiting

    @property
    def awaited(self) -> bool:
        return bool(self._watches)

    @block
    def watched(self, feeding: Mirror | None = None) -> Generator[None, None, None]:
        """Keep the mirror current in this block, and `feeding` too. Raise if that fails."""
        watch = _Watch()
        if feeding is not None:
            feeding.apply(self.mirror.fields.items())
            self.copies[watch] = feeding
        self._watches.add(watch)
        try:
            self._follower.follow(self)
            with watch.scope:
                yield
        finally:
            self._watches.remove(watch)
            self.copies.pop(watch, None)
        if watch.error is not None and watch.scope.cancelled_caught:
            self.ledger.retired |= isinstance(watch.error, VanishedError)
            raise echo(watch.error)

    def interrupt(self, error: LvishError) -> None:
        for watch in self._watches:
            watch.interrupt(error)

    # Catching up

    async def sync(self) -> None:
        """Bring the mirror up to what the server holds now."""
        self.ledger.link.require_open()
        round_ = self.sync_soon()
        await round_.done.wait()
        self.ledger.link.require_open()
        if round_.error is not None:
            raise echo(round_.error)

    def sync_soon(self) -> _Round:
        if self._next_round is None:
            self._next_round = _Round()
            if not self._syncing:
                self._syncing = True
                self._follower.tasks.start_soon(self._run_rounds)
        return self._next_round

    async def _run_rounds(self) -> None:
        # In the store's own task, so that cancelling one reader does not strand the others.
        try:
            while (round_ := self._next_round) is not None:
                self._next_round = None
                try:
                    await self._catch_up(round_.since)
                except LvishError as error:
                    round_.error = error
                    self.adrift = True
                    self.interrupt(error)
                else:
                    self.adrift = False
                    if self._watches:
                        self._follower.follow(self)
                finally:
                    round_.done.set()
        finally:
            self._syncing = False
            if self._next_round is not None:
                self._next_round.done.set()

    async def _catch_up(self, since: float) -> None:
        goal = None
        while self.cursor.seq:
            start = self.cursor
            reply = await self.ledger.call(since, b"tail", start.entry_id(), _ENTRIES_PER_TAIL)
            goal = goal or reply.head
            self._advance(Position.of(reply.detail[0]), reply.detail[1])
            if self.cursor >= goal:
                return
            if self.cursor == start:
                break
        while not await self._scan(since):
            pass

    async def _scan(self, since: float) -> bool:
        """Read the whole hash. Give up if the server changes, since a place is only its own."""
        self.adrift = True
        first = reply = await self.ledger.call(since, b"scan", b"0", _FIELDS_PER_SCAN)
        incarnation = self.ledger.link.incarnation
        endings = {}
        while True:
            place, flat = reply.detail
            page = dict(pairs(flat))
            for field in [field for field in page if field.startswith(b"end:")]:
                endings[field] = page.pop(field)
            self._apply(page.items())
            if place == b"0":
                break
            reply = await self.ledger.call(since, b"scan", place, _FIELDS_PER_SCAN)
            if (reply.history, self.ledger.link.incarnation) != (first.history, incarnation):
                return False
        # An ending made during the scan may cover cells that the scan had already passed.
        safe = {b"end:%d" % n for n in range(1, first.ends + 1)}
        self._apply([ending for ending in endings.items() if ending[0] in safe])
        self.cursor = first.head
        return True

    def receive(self, entries: list[Entry]) -> None:
        """Take entries that the follower read, which no script has vouched for."""
        if self.adrift:
            return
        reached = self.cursor
        fields: list[bytes] = []
        for entry_id, flat in entries:
            position = Position.of(entry_id)
            if position == (reached.era, reached.seq + 1):
                reached = position
                fields += flat
        with suppress(LvishError):  # The sync meets the same error, and reports it.
            self._advance(reached, fields)
            self.ledger.saw(self.cursor)
        # After a full read there may be many more, and a sync skips the states that they replace.
        if self.cursor < position or len(entries) == ENTRIES_PER_READ:
            self.adrift = True
            self.sync_soon()

    def _advance(self, reached: Position, fields: list[bytes]) -> None:
        if reached > self.cursor:
            self._apply(list(pairs(fields)))
            self.cursor = reached

    def _apply(self, fields: Iterable[tuple[bytes, bytes]]) -> None:
        with self.decoding():
            self.mirror.apply(fields)
        for watch, mirror in self.copies.items():
            try:
                with self.decoding():
                    mirror.apply(fields)
            except FormatError as error:
                # Its user has ended the copy, or put something into it.
                cause = error.__cause__
                watch.interrupt(cause if isinstance(cause, FrozenError) else error)

    @block
    def decoding(self) -> Generator[None, None, None]:
        """Report whatever stored bytes make a codec or a lattice raise as a `FormatError`."""
        try:
            yield
        except UnknownTypeError as error:
            raise FormatError(f"cannot read LVar {self.ledger.name!r}: {error}") from None
        except Exception as error:
            raise FormatError(
                f"cannot read LVar {self.ledger.name!r}: what is stored gave {error!r}; "
                "give every process the same lattice and codecs"
            ) from error
