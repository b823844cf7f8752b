"""`otherwise` and `retry`: what to do when a part comes to nothing."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple, TypeVar, overload

from .._checks import require_count, require_seconds
from ._boundary import Boundary, spell_on
from ._engine.matching import On, matcher
from ._engine.spelling import spell_function
from ._engine.tokens import Action, Delay, PassThrough, Token
from ._expression import Expr, Spelling, Watched, label_of, require_expr, require_exprs, spell
from ._primitives import stop
from ._replay.choices import AfterCommit, Choice
from ._replay.clocks import Replaying

T = TypeVar("T")
T_co = TypeVar("T_co", covariant=True)
U = TypeVar("U")


class _Fallible(Watched[T_co]):
    """Something that makes numbered attempts.

    A journal keeps the number of the latest, and the paths of what earlier ones had published.
    """

    __slots__ = ()

    _kind: bytes

    def _start(self, token: Token) -> Action | None:
        if token.place is None:
            return self._attempt(token, _UNRECORDED)
        choice = Choice(token, self._kind + label_of(self, token.place.book))
        progress = _Progress(int(choice.read() or 0), 0, choice)
        for number in range(progress.number):
            if paths := choice.read(number + 1):
                progress = progress._replace(published=True)
                if (place := choice.inside.branch(b"%d" % number)) is not None:
                    earlier = token.fork()
                    earlier.place = place
                    if place.route is None:
                        Replaying(earlier, paths)
                    earlier.later(self._source_at(progress)[0]._start)
        return self._attempt(token, progress)

    def _attempt(self, token: Token, progress: _Progress) -> Action | None:
        source, last = self._source_at(progress)
        if (choice := progress.choice) is not None:
            enter = choice.inside.branch if progress.published else choice.inside.within
            token.place = enter(b"%d" % progress.number)
            if token.place is None:
                return Token.halt
        if not last:  # The last needs no group, which makes it a tail call.
            (_Attempt if choice is None else _RecordedAttempt)(token, self, progress)
        return source._start

    def _source_at(self, progress: _Progress) -> tuple[Expr[object], bool]:
        """What to attempt, and whether that is the last."""
        raise NotImplementedError

    def _again(self, token: Token, progress: _Progress) -> Action | None:
        return self._attempt(token, progress)

    def _catches(self, error: Exception) -> bool:
        return False


class _Progress(NamedTuple):
    number: int
    failed: int  # In this process.
    choice: Choice | None
    published: bool = False  # By an earlier attempt, whose values are rivals of this one's.


_UNRECORDED = _Progress(0, 0, None)


class _Attempt(PassThrough, Boundary):
    __slots__ = ("_expression", "_progress")

    def __init__(self, token: Token, expression: _Fallible[object], progress: _Progress) -> None:
        PassThrough.__init__(self, token)
        self._expression, self._progress = expression, progress

    def halted(self) -> None:
        self.close()
        if self.published:
            self.anchor.halt()
        else:
            self.caught(None)

    def matches(self, error: Exception) -> bool:
        return self._expression._catches(error)

    def caught(self, error: Exception | None) -> None:
        self.anchor.later(self._next_attempt())

    def _next_attempt(self) -> Action:
        number, failed, choice, published = self._progress
        progress = _Progress(number + 1, failed + 1, choice, published or self.published)
        return partial(self._expression._again, progress=progress)


class _RecordedAttempt(_Attempt):
    __slots__ = ("_paths",)

    def __init__(self, token: Token, expression: _Fallible[object], progress: _Progress) -> None:
        _Attempt.__init__(self, token, expression, progress)
        self._paths: list[bytes] = []

    def accept(self, token: Token) -> Token:
        if isinstance(self._expression, _Retry):  # Nothing else goes on once it has published.
            assert self._progress.choice is not None and token.place is not None
            self._paths.append(self._progress.choice.path_to(token.place))
        return _Attempt.accept(self, token)

    def caught(self, error: Exception | None) -> None:
        number, _, choice, _ = self._progress
        assert choice is not None
        choice.write(b"%d" % (number + 1))
        if self._paths:
            choice.write(b"".join(self._paths), number + 1)
        AfterCommit(self.anchor, self._next_attempt())


class _Otherwise(_Fallible[T]):
    __slots__ = ("_choices",)

    _kind = b"otherwise"

    def __init__(self, choices: tuple[Expr[T], ...]) -> None:
        self._choices = choices

    def _source_at(self, progress: _Progress) -> tuple[Expr[object], bool]:
        left = len(self._choices) - progress.number
        return self._choices[progress.number] if left > 0 else stop, left <= 1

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

    _kind = b"retry"

    def __init__(
        self, source: Expr[T], attempts: int, backoff: float | Callable[[int], float], on: On
    ) -> None:
        self._matches = matcher(on)
        self._source, self._attempts, self._backoff, self._on = source, attempts, backoff, on

    def _catches(self, error: Exception) -> bool:
        return self._matches(error)

    def _source_at(self, progress: _Progress) -> tuple[Expr[object], bool]:
        return self._source, progress.failed + 1 >= self._attempts

    def _again(self, token: Token, progress: _Progress) -> Action | None:
        if callable(self._backoff):
            seconds = require_seconds(self._backoff(progress.failed), "the result of backoff")
        else:
            seconds = math.ldexp(self._backoff, min(progress.failed - 1, 64))
        if not seconds:
            return self._attempt(token, progress)
        Delay(token, seconds, partial(self._attempt, progress=progress))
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
