"""`timeout`: giving up on a part that is too slow."""

from __future__ import annotations

from typing import TypeVar
from weakref import WeakSet

from .._checks import require_seconds
from ._engine.calls import Call, Callee
from ._engine.events import logger
from ._engine.tokens import Action, Group, PassThrough, Token
from ._expression import Expr, Spelling, Watched, label_of, require_expr, spell
from ._replay.choices import AfterCommit, Choice
from ._replay.clocks import Replaying

T = TypeVar("T")


class _Timing(PassThrough):
    __slots__ = ("_seconds", "_source", "_timer")

    def __init__(self, token: Token, source: Expr[object], seconds: float) -> None:
        PassThrough.__init__(self, token)
        self._source, self._seconds = source, seconds
        self._timer = self.run.call_at(self.run.now() + seconds, self._expire)

    def _expire(self) -> None:
        if not self.published:
            self.account.add(self._source, f"timed out after {self._seconds} s")
        _warn_of_queued_calls(self)
        self.expired()

    def expired(self) -> None:
        self.halted()

    def closed(self) -> None:
        self.run.timers.cancel(self._timer)


class _RecordedTiming(_Timing):
    """If it expires, the journal keeps the paths of the values that had passed."""

    __slots__ = ("_choice", "_paths")

    def __init__(self, token: Token, source: Expr[object], seconds: float, choice: Choice) -> None:
        _Timing.__init__(self, token, source, seconds)
        self._choice = choice
        self._paths: list[bytes] = []

    def accept(self, token: Token) -> Token:
        assert token.place is not None
        self._paths.append(self._choice.path_to(token.place))
        return _Timing.accept(self, token)

    def expired(self) -> None:
        self.close()
        self._choice.write(b"".join(self._paths))
        AfterCommit(self.anchor, Token.halt)


_warned: WeakSet[Callee] = WeakSet()


def _warn_of_queued_calls(timing: Group) -> None:
    groups = [timing]
    for member in (member for group in groups for member in group.members):
        if isinstance(member, Group):
            groups.append(member)
        elif isinstance(member, Call) and member.never_left_queue and member.callee not in _warned:
            _warned.add(member.callee)
            logger.warning(
                "timeout() killed a call of %s that never left its queue, since the wait counts "
                "too; to time each call from its start, use site(timeout=)",
                member.name,
            )


class _Timeout(Watched[T]):
    __slots__ = ("_seconds", "_source")

    def __init__(self, source: Expr[T], seconds: float) -> None:
        self._source, self._seconds = source, seconds

    def _start(self, token: Token) -> Action | None:
        if token.place is None:
            _Timing(token, self._source, self._seconds)
            return self._source._start
        choice = Choice(token, b"timeout" + label_of(self._source, token.place.book))
        token.place = choice.inside
        if choice.inside.route is not None:
            pass  # The winners of a race around this came through in time.
        elif (paths := choice.read()) is None:
            _RecordedTiming(token, self._source, self._seconds, choice)
        elif paths:
            Replaying(token, paths)
        else:
            token.group.account.add(self._source, "timed out in an earlier run")
            token.later(Token.halt)  # What had started before it expired must start, to be counted.
            return None
        return self._source._start

    def _spell(self) -> Spelling:
        return spell("timeout", self._source, str(self._seconds))


def timeout(f: Expr[T], /, seconds: float) -> Expr[T]:
    """Publish what `f` does within `seconds`, and then kill it and halt. Nothing is raised.

    The time includes any wait in a site's queue. To time only the call, use `site(timeout=)`.
    """
    return _Timeout(require_expr(f, "timeout"), require_seconds(seconds, "a timeout"))
