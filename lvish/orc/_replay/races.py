"""A race in a journal's block: a group that lets the same values through on every run."""

from __future__ import annotations

from collections import deque
from typing import NamedTuple

from ..._journal.errors import JournalError
from .._engine.backlogs import BUFFER, Backlog
from .._engine.places import Place
from .._engine.tokens import Subgroup, Token
from .choices import AfterCommit, Choice, Paths


class _Arrival(NamedTuple):
    value: object
    backlogs: tuple[Backlog, ...]
    place: Place


class Race(Subgroup):
    """Passes on its first `count` values, each once its win is on disk, and kills the rest.

    Recorded winners go first, in their order, and any other value waits for them. If all are
    recorded, nothing else is started. The group around it keeps doing what it does with no journal.

    A winner may take another way this time, as when a call that had failed succeeds. What comes of
    that **stands in** for it, and is recorded in its stead.

    Attributes:
        decided: All its winners are recorded.
        first: The first token inside.
    """

    __slots__ = (
        "_always",
        "_arrived",
        "_choice",
        "_count",
        "_expected",
        "_passed",
        "_paths",
        "_records",
        "_route",
        "_winners",
        "_wrote",
        "decided",
        "first",
    )

    def __init__(
        self, anchor: Token, label: bytes, count: int, ordered: bool = False, always: bool = False
    ) -> None:
        """A lone winner that had no rival is recorded only with `always`."""
        self._choice = choice = Choice(anchor, b"race" + label)
        self._records: list[bytes] = []
        while len(self._records) < count and (record := choice.read(len(self._records))):
            self._records.append(record)
        self._paths = paths = Paths()
        winners = [paths.read(record)[-1] for record in self._records]
        inside = choice.inside
        if inside.route is not None:  # A race around this one has been decided, and knows best.
            winners = [winner for winner in winners if winner in inside.route]
        self.decided = inside.route is None and len(winners) == count
        Subgroup.__init__(self, anchor)
        self._count, self._always = count, always or count > 1 or self.decided
        self._passed, self._wrote = 0, False
        self._route, self._winners = paths.route_to(winners), frozenset(winners)
        self._expected = deque(winners)
        self._arrived: dict[bytes, _Arrival] = {}
        self.first = anchor.offshoot(self)
        self.first.value, anchor.value = anchor.value, None  # It may have to be discarded.
        self.first.place = inside.with_route(self._route) if self.decided else inside
        if ordered:
            self.keep_order(self.first, BUFFER)

    def take(self, token: Token) -> None:
        assert token.place is not None
        arrival = _Arrival(token.value, token.backlogs, token.place)
        if not self._expected:
            self._pass_on(arrival)
            return
        name = self._name_of(token.place)
        if self.order is not None and name in self._winners:  # Those before it have lost to it.
            for loser in [other for other in self._arrived if other not in self._winners]:
                self.run.discard(self._arrived.pop(loser).value)
        if (stand_in := self._arrived.get(name)) is not None:
            self._arrived[stand_in.place.digest] = stand_in
        self._arrived[name] = arrival
        while self._expected and self._expected[0] in self._arrived:
            winner = self._expected.popleft()
            self._pass_on(self._arrived.pop(winner), winner)
        if not self._expected:
            self._pass_on_the_others()

    def _name_of(self, place: Place) -> bytes:
        """The recorded winner that a value from `place` stands in for, or else its own digest."""
        if place.digest in self._winners:
            return place.digest
        forks = place.forks
        for around in place.outwards():
            if around.digest in self._route:
                break
            forks = around.forks
        if forks == around.forks:  # Otherwise it left the route as a rival.
            for winner in self._expected:
                if winner not in self._arrived and around.digest in self._paths.outwards(winner):
                    return winner
        return place.digest

    def _pass_on_the_others(self) -> None:
        for name in [*self._expected, *self._arrived]:
            if name in self._arrived:
                self._pass_on(self._arrived.pop(name))

    def _pass_on(self, winner: _Arrival, recorded: bytes | None = None) -> None:
        value, backlogs, place = winner
        inside = self._choice.inside
        chosen = self._always or place.forks > inside.forks
        if chosen and place.digest != recorded and inside.route is None:
            # Later records may share the start of the path that this replaces.
            before = b"" if recorded is None else self._records[self._passed]
            self._choice.write(before + self._choice.path_to(place), self._passed)
            self._wrote = True
        self._passed += 1
        if self._passed == self._count:
            onwards = self.conclude(value)
        else:
            onwards = self.anchor.fork()
            onwards.value, onwards.backlogs = value, backlogs
        if self._count > 1:
            onwards.place = place.with_route(None) if self.decided else place
        if self._wrote:
            AfterCommit(onwards)
        else:
            onwards.later(Token.publish)

    def halted(self) -> None:
        if self._expected and self._choice.inside.route is None:
            self._choice.forget(range(self._passed, len(self._records)))
        self._pass_on_the_others()
        if not self.dead:
            if self.decided:
                self.anchor.group.fail(
                    JournalError(
                        "the recorded winner of a race gave no value this time, because its "
                        "input, its code or an unrecorded site has changed; that choice is now "
                        "dropped, so run again to hold the race anew, or forget the journal's "
                        "name to start over"
                    )
                )
            if not self.dead:
                Subgroup.halted(self)

    def closed(self) -> None:
        while self._arrived:
            self.run.discard(self._arrived.popitem()[1].value)
