"""Choices: the things that timing decides, and that a journal must therefore keep.

A choice holds no value. That of a race is the path to each winner, who is then replayed.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from itertools import pairwise

from ..._journal.errors import JournalError
from ..._journal.records import Kind, Record
from .._engine.ledger import ledger_of
from .._engine.places import DIGEST, Place, Route, digest_of
from .._engine.tokens import Action, Token
from .deeds import adopt_within


class Choice:
    """One choice that `token` has come to. It has a place of its own, and numbered records."""

    __slots__ = ("_written", "inside")

    def __init__(self, token: Token, label: bytes) -> None:
        assert token.place is not None
        self.inside = token.place.at(token.place.next_key(b"c" + label))
        self.inside.keeps = b""
        self._written = {self.inside.digest}
        if (ledger := ledger_of(token.group.run)) is not None:
            adopt_within(ledger, self.inside, used=False)

    def _key(self, number: int) -> bytes:
        return digest_of(self.inside.digest, b"r%d" % number)

    def read(self, number: int = 0) -> bytes | None:
        record = self.inside.book.read(self._key(number))
        return None if record is None else record.value

    def write(self, value: bytes, number: int = 0) -> None:
        self.inside.book.submit([(self._key(number), Record(Kind.CHOICE, "", value))])

    def forget(self, numbers: Iterable[int]) -> None:
        self.inside.book.submit([(self._key(number), None) for number in numbers])

    def path_to(self, winner: Place) -> bytes:
        """Its digests from `winner` outwards, as far as the first that an earlier path has."""
        digests = []
        for place in winner.outwards():
            digests.append(place.digest)
            if place.digest in self._written:
                break
            self._written.add(place.digest)
        return len(digests).to_bytes(4) + b"".join(digests)


class Paths:
    """The paths in some records of one choice."""

    __slots__ = ("_parents",)

    def __init__(self) -> None:
        self._parents: dict[bytes, bytes] = {}

    def read(self, record: bytes) -> list[bytes]:
        """Take in the paths of `record`, and return their winners."""
        winners, start = [], 0
        while start < len(record):
            end = start + 4 + DIGEST * int.from_bytes(record[start : start + 4])
            digests = [record[at : at + DIGEST] for at in range(start + 4, end, DIGEST)]
            winners.append(digests[0])
            self._parents.update(pairwise(digests))
            start = end
        return winners

    def outwards(self, digest: bytes | None) -> Iterator[bytes]:
        while digest is not None:
            yield digest
            digest = self._parents.get(digest)

    def route_to(self, winners: Iterable[bytes]) -> Route:
        route: dict[bytes, int] = {}
        for winner in winners:
            for distance, digest in enumerate(self.outwards(winner)):
                known = digest in route
                route[digest] = route.get(digest, 0) + (distance > 0)
                if known:
                    break
        return route


class AfterCommit:
    """Parks `token` until all that has been recorded is on disk, and then takes `action`."""

    __slots__ = ("_action", "_token")

    def __init__(self, token: Token, action: Action = Token.publish) -> None:
        assert token.place is not None
        self._token: Token | None = token
        self._action = action
        token.group.members[self] = None
        token.group.run.outside += 1
        token.place.book.submit((), self._committed)

    def _committed(self, error: JournalError | None) -> None:
        if (token := self._token) is None:
            return
        if error is not None:
            token.group.fail(error)  # Whatever takes that kills this.
            return
        self._token = None
        del token.group.members[self]
        token.later(self._action)
        token.group.run.one_less_outside()

    def kill(self) -> None:
        token, self._token = self._token, None
        assert token is not None
        token.drop()
        token.group.run.one_less_outside()
