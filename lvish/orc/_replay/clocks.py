"""Time that has passed in an earlier run, and does not pass again."""

from __future__ import annotations

from functools import partial

from ..._journal.records import Kind, Record
from .._engine.tokens import Delay, PassThrough, Token
from .choices import AfterCommit, Paths


def wait_once(token: Token, seconds: float) -> None:
    assert token.place is not None
    key = token.place.next_key(b"wait")
    if token.place.book.read(key) is None:
        Delay(token, seconds, partial(_record_wait, key))
    else:
        token.publish()


def _record_wait(key: bytes, token: Token) -> None:
    assert token.place is not None
    token.place.book.submit([(key, Record(Kind.CHOICE, "", b""))])
    AfterCommit(token)


class Replaying(PassThrough):
    """A part that was cut short. Only the values that it had published by then are made."""

    __slots__ = ("_left",)

    def __init__(self, token: Token, record: bytes) -> None:
        assert token.place is not None
        paths = Paths()
        winners = paths.read(record)
        PassThrough.__init__(self, token)
        token.place = token.place.with_route(paths.route_to(winners))
        self._left = len(winners)

    def accept(self, token: Token) -> Token:
        assert token.place is not None
        token.place = token.place.with_route(None)
        PassThrough.accept(self, token)
        self._left -= 1
        if not self._left and not self.dead:
            self.halted()
        return token
