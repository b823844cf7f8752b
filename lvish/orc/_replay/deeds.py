"""What a journal keeps of the calls that a saga may have to undo.

Such a call is recorded with a mark, which says how many sagas around it are still **open**. A saga
that ends well lowers its marks. One that fails first turns them into undos that are **owed**, in
one commit that also drops the records of its calls and of those around them. Each undo then deletes
its own. So an undone call is never replayed, and a crash leaves a list of what is still to do.

A resumed saga must also know of the calls that it does not meet again: those inside a replayed
call, and the losers of a race. So each is listed under every call and choice around it.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from itertools import count
from weakref import WeakKeyDictionary

import attrs

from ..._journal.errors import JournalError
from ..._journal.records import Change, Kind, Record
from .._engine.book import Book
from .._engine.calls import Callee, current_id
from .._engine.ledger import Deed, Ledger, next_stamp
from .._engine.places import DIGEST, Place, base_at, current_base, digest_of

undoable_sites: WeakKeyDictionary[Callee, str] = WeakKeyDictionary()
"""With their qualified names, since stored data never causes an import."""

_STAMP = 8
_HEAD = _STAMP + DIGEST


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


def _tag(book: Book, callee: Callee) -> bytes:
    assert callee.identity is not None and callee.undo is not None
    return callee.identity.with_undo(book, callee.undo)


@attrs.define(eq=False)
class RecordedDeed(Deed):
    """
    Attributes:
        tag: Tells its site from others of that name.
        mark: The key of its mark, and later of its owed undo.
        keys: That of its record, and then those of the calls around it. None once it is owed.
        marked: The mark is there.
        value: Its encoded result, once the undo is owed.
        kept: Its site's results are recorded. If not, only this run can undo it.
    """

    book: Book
    site: str
    tag: bytes
    mark: bytes
    keys: Sequence[bytes] = ()
    marked: bool = False
    value: bytes = b""
    kept: bool = True

    @classmethod
    def made(cls, callee: Callee, result: object, inside: Place) -> RecordedDeed:
        assert callee.identity is not None
        book, mark = inside.book, digest_of(inside.digest, b"owed")
        keys = [place.keeps for place in inside.insides_around() if place.keeps]
        site, tag, kept = callee.identity.name, _tag(book, callee), callee.identity.recorded
        return cls(callee, result, next_stamp(), book, site, tag, mark, keys, kept=kept)

    @classmethod
    def replayed(cls, callee: Callee, result: object, inside: Place) -> RecordedDeed:
        deed = cls.made(callee, result, inside)
        if (earlier := cls.noted(inside.book, deed.keys[0])) is not None:
            deed.stamp = earlier.stamp
        return deed

    @classmethod
    def noted(cls, book: Book, key: bytes) -> RecordedDeed | None:
        """That of the call with this key, if it was made in a saga and still stands."""
        note = book.read(digest_of(key, b"deed"))
        if note is None:
            return None
        mark, *keys = (note.value[at : at + DIGEST] for at in range(_HEAD, len(note.value), DIGEST))
        return cls._stored(book, note, mark, keys)

    @classmethod
    def owed(cls, book: Book, mark: bytes, record: Record) -> RecordedDeed:
        deed = cls._stored(book, record, mark, ())
        deed.value = record.value[_HEAD:]
        return deed

    @classmethod
    def _stored(
        cls, book: Book, record: Record, mark: bytes, keys: Sequence[bytes]
    ) -> RecordedDeed:
        stamp = int.from_bytes(record.value[:_STAMP])
        next_stamp(after=stamp)
        return cls(None, None, stamp, book, record.site, record.value[_STAMP:_HEAD], mark, keys)

    @property
    def identity(self) -> object:
        return self.mark

    def _record(self, kind: Kind, *rest: bytes) -> Record:
        return Record(kind, self.site, b"".join([self.stamp.to_bytes(_STAMP), self.tag, *rest]))

    def held_by(self, ledger: Ledger | None) -> Change:
        """Mark it with the innermost saga that could still undo it."""
        self.marked = ledger is not None
        if ledger is None:
            return self.mark, None
        return self.mark, Record(Kind.UNDO, "", self.keys[0] + b"%d" % ledger.depth)

    def making(self, ledger: Ledger, inside: Place) -> Iterator[Change]:
        """What a resumed saga needs in order to adopt this."""
        key = self.keys[0]
        yield self.held_by(ledger)
        yield digest_of(key, b"deed"), self._record(Kind.DEED, self.mark, *self.keys)
        for around in inside.insides_around():
            if around is not inside:
                entry = around.next_key(b"holds")
                while self.book.read(entry) is not None:
                    entry = around.next_key(b"holds")
                yield entry, Record(Kind.DEED, "", key)

    def owing(self) -> Iterator[Change]:
        key, self.marked = self.keys[0], False
        if self.kept and (record := self.book.read(key)) is not None:
            self.value = record.value
            yield self.mark, self._record(Kind.UNDO, self.value)
        undone = self.book.read(counter := digest_of(key, b"undone"))
        times = 1 if undone is None else int(undone.value) + 1
        yield counter, Record(Kind.UNDONE, self.site, b"%d" % times)
        yield digest_of(key, b"deed"), None
        yield from ((around, None) for around in self.keys)

    def find_site(self) -> Callee | None:
        """The latest of its name and tag, or if the tag has changed, the only one it can be."""
        named = [callee for callee, name in undoable_sites.items() if name == self.site]
        by_tag = {_tag(self.book, callee): callee for callee in named}
        return named[-1] if len(by_tag) == 1 else by_tag.get(self.tag)

    async def undo(self) -> None:
        if self.callee is None:
            if (callee := self.find_site()) is None:
                raise JournalError(
                    f"the journal owes an undo of a call of {self.site}, but that site, with its "
                    "undo=, does not exist; define it before the journal's block, or forget the "
                    "journal's name"
                )
            self.callee, self.result = callee, decode(self.book, callee, self.value)
        current_id.set([self.mark.hex()])
        current_base.set(base_at(Place(self.book, self.mark, None), shared=True))
        await Deed.undo(self)
        await self.book.commit([(self.mark, None)])


def strays(book: Book) -> list[RecordedDeed]:
    """The calls in sagas that an earlier run left open, and that this one has not taken up."""
    noted = (RecordedDeed.noted(book, mark[:DIGEST]) for mark in book.strays.values())
    return [deed for deed in noted if deed is not None]


def adopt(ledger: Ledger | None, deed: RecordedDeed, *, used: bool) -> None:
    """Give `ledger` a call that an earlier run made, if that run left its saga open.

    `used` says that its result is replayed. Otherwise one that is in a saga of its own further in
    stays a stray, until that takes it up.
    """
    book, mark = deed.book, deed.book.strays.get(deed.mark)
    if mark is not None and (used or (ledger is not None and int(mark[DIGEST:]) <= ledger.depth)):
        del book.strays[deed.mark]
        deed.marked = True
    if ledger is None or book.offline:
        if deed.marked:  # Its saga is gone from the program.
            book.submit([deed.held_by(None)])
        return
    # Its saga ended well. A replay that is cut short would undo some of its calls and not the rest.
    if book.read(deed.mark) is None:
        return
    if isinstance(held := ledger.find(deed.identity), RecordedDeed):  # By a choice around it.
        deed.marked = held.marked = deed.marked or held.marked
        if deed.callee is None:
            deed = held
    ledger.add(deed)


def adopt_within(ledger: Ledger | None, inside: Place, *, used: bool) -> None:
    """Adopt the calls that an earlier run made in a call or a choice."""
    book, first = inside.book, digest_of(inside.digest, b"holds")
    for earlier in count():
        if (entry := book.read(digest_of(first, b"#%d" % earlier) if earlier else first)) is None:
            return
        if (deed := RecordedDeed.noted(book, entry.value)) is not None:
            adopt(ledger, deed, used=used)
