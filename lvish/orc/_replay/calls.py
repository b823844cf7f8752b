"""A site call in a journal's block: replayed if it is recorded, and otherwise recorded."""

from __future__ import annotations

from functools import partial

from ..._journal.errors import JournalError
from ..._journal.records import Change, Kind, Record
from .._engine.calls import NOTHING, Call, Callee, Hold, TokenCall
from .._engine.ledger import ledger_of
from .._engine.places import Place
from .._engine.spelling import spell_call
from .._engine.tokens import Delay, Token
from .._engine.variables import Args, Kwargs
from .deeds import RecordedDeed, adopt, adopt_within, decode, place_of_call


def call_or_replay(callee: Callee, token: Token, args: Args, kwargs: Kwargs, bound: bool) -> None:
    place, identity, run = token.place, callee.identity, token.group.run
    assert place is not None and identity is not None
    book = place.book
    key = place.next_key(identity.label(book, args, kwargs, bound))
    record = book.read(key)
    inside = place_of_call(place, key, callee.undo is not None)
    ledger = ledger_of(run)
    if ledger is not None or (record is not None and book.strays):
        adopt_within(ledger, inside, used=record is not None)
    if not identity.recorded:
        _PlacedCall(callee, token, args, kwargs, inside)
    elif record is not None:
        token.value = result = decode(book, callee, record.value)
        if callee.undo is not None:
            adopt(ledger, RecordedDeed.replayed(callee, result, inside), used=True)
        if run.reporter is not None:
            run.reporter.replay(callee.name, args, spell_call(callee.name, args, kwargs), result)
        token.publish()
    elif book.offline:
        # Once all that can be replayed has been, since that may kill this as it did before.
        Delay(token, 0, partial(_refuse, identity.name))
    else:
        _RecordedCall(callee, token, args, kwargs, inside)


def _refuse(site: str, token: Token) -> None:
    raise JournalError(
        f"this call of {site} is not in the journal, which is offline; record it by a run "
        "without offline=True, with the same arguments in the same place"
    )


class _PlacedCall(TokenCall):
    """Recorded or not, the journal must hear of its undo, which voids the calls around it."""

    __slots__ = ()

    place: Place

    def deed(self, result: object) -> RecordedDeed:
        return RecordedDeed.made(self.callee, result, self.place)


class _RecordedCall(_PlacedCall):
    __slots__ = ("_deed",)

    def __init__(
        self, callee: Callee, token: Token, args: Args, kwargs: Kwargs, inside: Place
    ) -> None:
        self._deed: RecordedDeed | None = None
        TokenCall.__init__(self, callee, token, args, kwargs, inside)

    def began(self) -> None:
        self.place.book.check()  # A commit may have failed while this was waiting.
        TokenCall.began(self)

    def fails(self, error: Exception) -> bool:
        if isinstance(error, JournalError):  # Whatever the site halts on.
            self.group.fail(error)
            return True
        return TokenCall.fails(self, error)

    def deed(self, result: object) -> RecordedDeed:
        self._deed = _PlacedCall.deed(self, result)
        return self._deed

    def conclude(
        self, result: object, error: Exception | None, holds: tuple[Hold, ...]
    ) -> tuple[Hold, ...]:
        if result is NOTHING:
            return Call.conclude(self, result, error, holds)
        book, key, identity = self.place.book, self.place.keeps, self.callee.identity
        assert identity is not None and key is not None
        try:
            value = identity.encoding(book).encode(result)
            changes: list[Change] = [(key, Record(Kind.CALL, identity.name, value))]
            # Not `self.run`: a call that outlives its run ends in that of its batch.
            if self._deed is not None and (ledger := ledger_of(self.group.run)) is not None:
                changes += self._deed.making(ledger, self.place)
        except JournalError as unwritten:
            return Call.conclude(self, NOTHING, self._made_but(unwritten), holds)
        book.submit(changes, partial(self._committed, result, holds))
        return ()

    def _made_but(self, unwritten: JournalError) -> JournalError:
        self._owed = None
        error = JournalError(
            f"a call of {self.name} was made, but is not recorded and will be made again: "
            f"{unwritten}"
        )
        error.__cause__ = unwritten.__cause__
        return error

    def _committed(
        self, result: object, holds: tuple[Hold, ...], error: JournalError | None
    ) -> None:
        if self.run.over:
            self.release(holds, here=False)
        else:
            self.run.chore(partial(self._go_on, result, holds, error))

    def _go_on(self, result: object, holds: tuple[Hold, ...], error: JournalError | None) -> None:
        if error is None or self.run is not self.group.run:  # Another's run is not to fail for it.
            Call.conclude(self, result, None, holds)
        else:
            # Past any boundary, since nothing more can be recorded.
            self.run.fail(self._made_but(error))
            Call.conclude(self, NOTHING, None, holds)
        self.release(holds, here=True)
