"""A race in a journal's block: a group that lets the same values through on every run."""

from __future__ import annotations

from collections import deque
from typing import NamedTuple

from ..._journal.errors import JournalError
from .._engine.backlogs import BUFFER, Backlog
from .._engine.places import Place
from .._engine.tokens import Subgroup, Token
from .choices import AfterCommit, Choice, read_paths


class _Arrival(NamedTuple):
    value: object
    backlogs: tuple[Backlog, ...]
    place: Place


class Race(Subgroup):
    """Passes on its first `count` values, each once its win is on disk, and kills the rest.

    Recorded winners go first, in their order, and any other value waits for them. If all are
    recorded, nothing else is started. The group around it keeps doing what it does with no journal.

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
        "_recorded",
        "decided",
        "first",
    )

    def __init__(
        self, anchor: Token, label: bytes, count: int, ordered: bool = False, always: bool = False
    ) -> None:
        """A lone winner that had no rival is recorded only with `always`."""
        self._choice = choice = Choice(anchor, b"race" + label)
        paths: list[bytes] = []
        while len(paths) < count and (path := choice.read(len(paths))) is not None:
            paths.append(path)
        winners, route = read_paths(b"".join(paths)) if paths else ([], {})
        inside = choice.inside
        if inside.route is not None:  # A race around this one has been decided, and knows best.
            winners = [winner for winner in winners if winner in inside.route]
        self.decided = inside.route is None and len(winners) == count
        Subgroup.__init__(self, anchor)
        self._count, self._always = count, always or count > 1
        self._passed, self._recorded = 0, len(paths)
        self._expected = deque(winners)
        self._arrived: dict[bytes, _Arrival] = {}
        self.first = anchor.offshoot(self)
        self.first.place = inside.with_route(route) if self.decided else inside
        if ordered:
            self.keep_order(self.first, BUFFER)

    def take(self, token: Token) -> None:
        assert token.place is not None
        arrival = _Arrival(token.value, token.backlogs, token.place)
        if self._count == 1 or not self._expected:
            self._pass_on(arrival, recorded=bool(self._expected))
            return
        self._arrived[token.place.digest] = arrival
        while self._expected and self._expected[0] in self._arrived:
            self._pass_on(self._arrived.pop(self._expected.popleft()), recorded=True)
        if not self._expected:
            self._pass_on_the_others()

    def _pass_on_the_others(self) -> None:
        while self._arrived and not self.dead:
            self._pass_on(self._arrived.pop(next(iter(self._arrived))), recorded=False)

    def _pass_on(self, winner: _Arrival, recorded: bool) -> None:
        value, backlogs, place = winner
        inside = self._choice.inside
        chosen = self._always or place.forks > inside.forks
        record = chosen and not recorded and inside.route is None
        if record:
            self._choice.write(self._choice.path_to(place), self._passed)
        self._passed += 1
        if self._passed == self._count:
            onwards = self.conclude(value)
        else:
            onwards = self.anchor.fork()
            onwards.value, onwards.backlogs = value, backlogs
        if self._count > 1:
            onwards.place = place.with_route(None) if self.decided else place
        if record:
            AfterCommit(onwards)
        else:
            onwards.later(Token.publish)

    def halted(self) -> None:
        if self._expected and self._choice.inside.route is None:
            self._choice.forget(range(self._passed, self._recorded))
        self._pass_on_the_others()
        if not self.dead:
            if self.decided:
                self.anchor.group.fail(
                    JournalError(
                        "the recorded winner of a race gave no value this time, because its "
                        "input, its code or an unrecorded site has changed; that choice is now "
                        "forgotten, so run again to hold the race anew"
                    )
                )
            if not self.dead:
                Subgroup.halted(self)

    def closed(self) -> None:
        while self._arrived:
            self.run.discard(self._arrived.popitem()[1].value)
