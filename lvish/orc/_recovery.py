"""The combinators for a part that is too slow or halts silently."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from typing import TypeVar, overload

from .._checks import require_count
from ._engine.spelling import spell_function
from ._engine.tokens import Action, Delay, PassThrough, Token
from ._expression import Expr, Spelling, require_expr, require_exprs, spell
from ._primitives import require_seconds

T = TypeVar("T")
T_co = TypeVar("T_co", covariant=True)
U = TypeVar("U")


class _Fallible(Expr[T_co]):
    __slots__ = ()

    def _after(self, token: Token, failed: int) -> Action | None:
        """Go on from attempt number `failed`, out of which nothing came."""
        raise NotImplementedError


class _Attempt(PassThrough):
    __slots__ = ("_expression", "_number")

    def __init__(self, token: Token, expression: _Fallible[object], number: int) -> None:
        PassThrough.__init__(self, token)
        self._expression, self._number = expression, number

    def halted(self) -> None:
        self.close()
        if self.published:
            self.anchor.halt()
        else:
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
    __slots__ = ("_attempts", "_backoff", "_source")

    def __init__(
        self, source: Expr[T], attempts: int, backoff: float | Callable[[int], float]
    ) -> None:
        self._source, self._attempts, self._backoff = source, attempts, backoff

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
        return spell("retry", self._source, attempts=self._attempts, backoff=backoff or None)


def retry(
    f: Expr[T], /, *, attempts: int = 3, backoff: float | Callable[[int], float] = 0
) -> Expr[T]:
    """Run `f` again when it halts without publishing.

    Args:
        f: What to run. An exception is retried only if its site `halts_on` it.
        attempts: The most times to run it, the first included.
        backoff: The seconds to wait before the second attempt, doubled for each later one. Or a
            function from the number of attempts so far to the seconds, for a cap or jitter.
    """
    if not callable(backoff):
        require_seconds(backoff, "backoff")
    return _Retry(require_expr(f, "retry"), require_count(attempts, "attempts", 1), backoff)


class _Timing(PassThrough):
    __slots__ = ("_seconds", "_source", "_timer")

    def __init__(self, token: Token, source: Expr[object], seconds: float) -> None:
        PassThrough.__init__(self, token)
        self._source, self._seconds = source, seconds
        self._timer = self.run.call_at(self.run.now() + seconds, self._expire)

    def _expire(self) -> None:
        if not self.published:
            self.account.add(self._source, f"timed out after {self._seconds} s")
        self.halted()

    def closed(self) -> None:
        self.run.timers.cancel(self._timer)


class _Timeout(Expr[T]):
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

    The time includes any wait for a site's `limit`.
    """
    return _Timeout(require_expr(f, "timeout"), require_seconds(seconds, "a timeout"))
