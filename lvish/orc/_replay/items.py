"""Placing the items of a source by their values."""

from __future__ import annotations

from collections.abc import Callable

from .._engine.discards import plain
from .._engine.places import Place, digest_of
from .._engine.sources import Emit
from .._engine.tokens import Token


class Placing:
    """An `Emit` that gives each item its place, and drops those that lost a recorded race."""

    __slots__ = ("_emit", "_identify", "_left", "_place", "_seen")

    def __init__(self, place: Place, emit: Emit, identify: Callable[[object], bytes]) -> None:
        self._place, self._emit, self._identify = place, emit, identify
        self._seen: dict[bytes, int] = {}
        self._left = -1 if place.route is None else place.route[place.digest]

    def __call__(self, token: Token, value: object) -> bool:
        name = digest_of(b"", self._identify(plain(value)))
        earlier = self._seen.get(name, 0)
        self._seen[name] = earlier + 1
        token.place = self._place.branch(b"i%b%d" % (name, earlier))
        if token.place is None:
            token.value = value
            token.drop()
        else:
            self._left -= 1
            self._emit(token, value)
        return not self._left
