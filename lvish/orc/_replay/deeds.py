"""Sagas in a journal's block.

Before a saga undoes anything, one commit turns the records of all its calls into undos that are
*owed*, and drops the records of the calls around them. Each undo then deletes its own. So an undone
call is never replayed, and a crash leaves a list of what is still to do.

A resumed saga must also know of the calls that it does not meet again: those inside a replayed
call, and the losers of a race. So each is listed under every call and choice around it.
"""

from __future__ import annotations

from collections.abc import Awaitable, Callable, Iterator, Sequence
from contextlib import AsyncExitStack
from contextvars import ContextVar
from itertools import count
from weakref import WeakValueDictionary

import anyio
import attrs

from ..._journal.errors import JournalError
from ..._journal.records import Change, Kind, Record
from ..._messages import add_note
from ...lowlevel import FailFastGroup
from .._engine.book import Book
from .._engine.calls import Callee, current_id
from .._engine.discards import clean_up
from .._engine.ledger import Deed, current_ledger, ledger_of, next_stamp
from .._engine.places import DIGEST, Place, base_at, current_base, digest_of
from .._engine.run import Run

undoable_sites: WeakValueDictionary[str, Callee] = WeakValueDictionary()
"""By qualified name, since stored data never causes an import."""

_undoing = ContextVar("lvish.orc.undoing", default=False)
_STAMP = 8


def decode(book: Book, callee: Callee, value: bytes) -> object:
    identity = callee.identity
    assert identity is not None
    try:
        return identity.encoding(book).decode(value)
    except JournalError as error:
        raise JournalError(f"in a call of {identity.name}: {error}") from error.__cause__


def place_of_call(place: Place, key: bytes, undoable: bool) -> Place:
    """The inside of a call. Once that has been undone, to make it again is another call."""
    undone = place.book.read(digest_of(key, b"undone")) if undoable else None
    inside = Place(
        place.book, key if undone is None else digest_of(key, b"u" + undone.value), place
    )
    inside.keeps = key
    return inside


@attrs.define(eq=False)
class RecordedDeed(Deed):
    """
    Attributes:
        inside: The digest of the call's inside.
        keys: That of its record, and then those of the calls around it.
        value: Its encoded result, once the undo is owed.
    """

    book: Book
    site: str
    inside: bytes
    keys: Sequence[bytes]
    value: bytes = b""

    @classmethod
    def made(cls, callee: Callee, result: object, inside: Place) -> RecordedDeed:
        assert callee.identity is not None
        keys = [place.keeps for place in inside.outwards() if place.keeps]
        site = callee.identity.name
        return cls(callee, result, next_stamp(), inside.book, site, inside.digest, keys)

    @classmethod
    def replayed(cls, callee: Callee, result: object, inside: Place) -> RecordedDeed:
        deed = cls.made(callee, result, inside)
        if (note := inside.book.read(digest_of(deed.keys[0], b"deed"))) is not None:
            deed.stamp = _stamp_in(note)
        return deed

    @property
    def identity(self) -> object:
        return self.inside

    def notes(self, inside: Place) -> Iterator[Change]:
        """What a resumed saga needs in order to adopt this."""
        key = self.keys[0]
        value = b"".join([self.stamp.to_bytes(_STAMP), self.inside, *self.keys])
        yield digest_of(key, b"deed"), Record(Kind.DEED, self.site, value)
        for around in inside.outwards():
            if around.keeps is not None and around is not inside:
                entry = around.next_key(b"holds")
                while self.book.read(entry) is not None:
                    entry = around.next_key(b"holds")
                yield entry, Record(Kind.DEED, "", key)

    def owing(self) -> Iterator[Change]:
        key = self.keys[0]
        if (record := self.book.read(key)) is not None:
            self.value = record.value
            yield self._owed, Record(Kind.UNDO, self.site, self.stamp.to_bytes(_STAMP) + self.value)
        undone = self.book.read(counter := digest_of(key, b"undone"))
        times = 1 if undone is None else int(undone.value) + 1
        yield counter, Record(Kind.UNDONE, self.site, b"%d" % times)
        yield from ((around, None) for around in self.keys)

    @property
    def _owed(self) -> bytes:
        return digest_of(self.inside, b"owed") if self.keys else self.inside

    async def undo(self) -> None:
        if self.callee is None:
            if (callee := undoable_sites.get(self.site)) is None:
                raise _unknown_site(self.site)
            self.callee, self.result = callee, decode(self.book, callee, self.value)
        current_id.set([self._owed.hex()])
        current_base.set(base_at(Place(self.book, self._owed, None), shared=True))
        await Deed.undo(self)
        await self.book.commit([(self._owed, None)])


def _stamp_in(record: Record) -> int:
    stamp = int.from_bytes(record.value[:_STAMP])
    next_stamp(after=stamp)
    return stamp


def _unknown_site(site: str) -> JournalError:
    return JournalError(
        f"the journal owes an undo of a call of {site}, but no such site with undo= exists; "
        "define it before the journal's block, or forget the journal's name"
    )


def adopt_deeds(run: Run, inside: Place) -> None:
    """Give the saga of `run` the calls that an earlier run made in a call or a choice."""
    book = inside.book
    if (ledger := ledger_of(run)) is None or book.offline:
        return
    first = digest_of(inside.digest, b"holds")
    for earlier in count():
        if (entry := book.read(digest_of(first, b"#%d" % earlier) if earlier else first)) is None:
            return
        note = book.read(digest_of(entry.value, b"deed"))
        if note is not None and book.read(entry.value) is not None:
            digests = note.value[_STAMP:]
            own, *keys = (digests[at : at + DIGEST] for at in range(0, len(digests), DIGEST))
            if not ledger.has(own):
                ledger.add(RecordedDeed(None, None, _stamp_in(note), book, note.site, own, keys))


async def undo_all(
    find: Callable[[], Awaitable[Sequence[Deed]]], error: BaseException | None
) -> None:
    """Undo the deeds that `find` gives, whatever is cancelled. `error` is as for `clean_up`."""

    async def shielded(tasks: FailFastGroup) -> None:
        with anyio.CancelScope(shield=True):
            await _undo_in_turn(await find(), tasks)

    try:
        # In a task, since a shield does not keep a `Task.cancel()` from the task that it is in.
        await clean_up(lambda tasks: tasks.start_soon(shielded, tasks, name="undo"), error)
    finally:
        del error


async def _undo_in_turn(deeds: Sequence[Deed], tasks: FailFastGroup) -> None:
    current_ledger.set(None)  # An outer saga must not undo what an undo does.
    _undoing.set(True)
    by_book: dict[Book, list[RecordedDeed]] = {}
    for deed in deeds:
        if isinstance(deed, RecordedDeed) and deed.keys:
            by_book.setdefault(deed.book, []).append(deed)
    async with AsyncExitStack() as books:
        for book, recorded in by_book.items():
            try:
                await books.enter_async_context(book.opened())  # The saga may be around its block.
                await book.commit([change for deed in recorded for change in deed.owing()])
            except JournalError as error:
                add_note(error, "so the saga's recorded calls stand, as they would after a crash")
                tasks.fail(error)
                standing = set(recorded)
                deeds = [deed for deed in deeds if deed not in standing]
        base = current_base.get()
        for deed in deeds:
            try:
                current_base.set(base)
                await deed.undo()
            except BaseException as error:
                tasks.fail(error)


async def finish_undos(book: Book, *, last_chance: bool = False) -> None:
    """Finish what an earlier run owes, as far as its sites have been defined."""
    if _undoing.get() or not (book.owed or book.paying.locked()):
        return

    async def find() -> list[Deed]:
        owed, book.owed = book.owed, []
        deeds: list[Deed] = []
        for key, record in owed:
            if record.site in undoable_sites or last_chance:
                stamp, value = _stamp_in(record), record.value[_STAMP:]
                deeds.append(RecordedDeed(None, None, stamp, book, record.site, key, (), value))
            else:
                book.owed.append((key, record))
        return sorted(deeds, key=lambda deed: -deed.stamp)

    async with book.paying:
        await undo_all(find, None)
