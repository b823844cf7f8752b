"""The combinators for a part that is too slow or halts silently."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from typing import TypeVar, overload
from weakref import WeakSet

from .._checks import require_count, require_seconds
from ._boundary import Boundary, logger, spell_on
from ._engine.calls import Call, Callee
from ._engine.matching import On, matcher
from ._engine.spelling import spell_function
from ._engine.tokens import Action, Delay, Group, PassThrough, Token
from ._expression import Expr, Spelling, Watched, require_expr, require_exprs, spell

T = TypeVar("T")
T_co = TypeVar("T_co", covariant=True)
U = TypeVar("U")


class _Fallible(Watched[T_co]):
    __slots__ = ()

    def _after(self, token: Token, failed: int) -> Action | None:
        """Go on from attempt number `failed`, out of which nothing came."""
        raise NotImplementedError

    def _catches(self, error: Exception) -> bool:
        return False


class _Attempt(PassThrough, Boundary):
    __slots__ = ("_expression", "_number")

    def __init__(self, token: Token, expression: _Fallible[object], number: int) -> None:
        PassThrough.__init__(self, token)
        self._expression, self._number = expression, number

    def halted(self) -> None:
        self.close()
        if self.published:
            self.anchor.halt()
        else:
            self.caught(None)

    def matches(self, error: Exception) -> bool:
        return self._expression._catches(error)

    def caught(self, error: Exception | None) -> None:
        self.anchor.later(partial(self._expression._after, failed=self._number))


class _Otherwise(_Fallible[T]):
    __slots__ = ("_choices",)

    def __init__(self, choices: tuple[Expr[T], ...]) -> None:
        self._choices = choices

    def _start(self, token: Token) -> Action | None:
        return self._after(token, 0) if self._choices else Token.halt

    def _after(self, token: Token, failed: int) -> Action:
        # The last choice needs no group, which makes it a tail call.
        if failed + 1 < len(self._choices):
            _Attempt(token, self, failed + 1)
        return self._choices[failed]._start

    def _spell(self) -> Spelling:
        return spell("otherwise", *self._choices)


@overload
def otherwise(f: Expr[T], g: Expr[U], /) -> Expr[T | U]: ...
@overload
def otherwise(*choices: Expr[T]) -> Expr[T]: ...
def otherwise(*choices: Expr[object]) -> Expr[object]:
    """Run the first choice, and each next one only if those before it halt without publishing."""
    return _Otherwise(require_exprs(choices, "otherwise"))


class _Retry(_Fallible[T]):
    __slots__ = ("_attempts", "_backoff", "_matches", "_on", "_source")

    def __init__(
        self, source: Expr[T], attempts: int, backoff: float | Callable[[int], float], on: On
    ) -> None:
        self._matches = matcher(on)
        self._source, self._attempts, self._backoff, self._on = source, attempts, backoff, on

    def _catches(self, error: Exception) -> bool:
        return self._matches(error)

    def _start(self, token: Token, attempt: int = 1) -> Action:
        if attempt < self._attempts:
            _Attempt(token, self, attempt)
        return self._source._start

    def _after(self, token: Token, failed: int) -> Action | None:
        if callable(self._backoff):
            seconds = require_seconds(self._backoff(failed), "the result of backoff")
        else:
            seconds = math.ldexp(self._backoff, min(failed - 1, 64))
        if not seconds:
            return self._start(token, failed + 1)
        Delay(token, seconds, partial(self._start, attempt=failed + 1))
        return None

    def _spell(self) -> Spelling:
        backoff = spell_function(self._backoff) if callable(self._backoff) else self._backoff
        on = None if self._on == () else spell_on(self._on)
        return spell("retry", self._source, attempts=self._attempts, backoff=backoff or None, on=on)


def retry(
    f: Expr[T], /, *, attempts: int = 3, backoff: float | Callable[[int], float] = 0, on: On = ()
) -> Expr[T]:
    """Run `f` again when it halts without publishing, or raises one of `on`.

    Args:
        f: What to run.
        attempts: The most times to run it, the first included.
        backoff: The seconds to wait before the second attempt, doubled for each later one. Or a
            function from the number of attempts so far to the seconds, for a cap or jitter.
        on: Exception classes, or a function of the exception. Such a failure kills the rest of
            `f`, and what `f` has published stands. That of the last attempt is raised.
    """
    require_expr(f, "retry")
    if not callable(backoff):
        require_seconds(backoff, "backoff")
    return _Retry(f, require_count(attempts, "attempts", 1), backoff, on)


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
        self.halted()

    def closed(self) -> None:
        self.run.timers.cancel(self._timer)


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

    def _start(self, token: Token) -> Action:
        _Timing(token, self._source, self._seconds)
        return self._source._start

    def _spell(self) -> Spelling:
        return spell("timeout", self._source, str(self._seconds))


def timeout(f: Expr[T], /, seconds: float) -> Expr[T]:
    """Publish what `f` does within `seconds`, and then kill it and halt. Nothing is raised.

    The time includes any wait in a site's queue. To time only the call, use `site(timeout=)`.
    """
    return _Timeout(require_expr(f, "timeout"), require_seconds(seconds, "a timeout"))
