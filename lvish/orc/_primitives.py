"""The expressions that have no parts: `let`, `stop`, `when`, `wait` and `each`."""

from __future__ import annotations

import math
import numbers
from collections.abc import AsyncIterable, AsyncIterator, Iterable, Iterator
from typing import Never, TypeVar, overload

from .. import Channel, UsageError
from .._messages import brief
from ._engine.sources import AsyncSource, Source
from ._engine.tokens import Delay, Token
from ._engine.variables import Pending, misused, publish_resolved
from ._expression import Expr, Spelling, spell

T = TypeVar("T")


def require_seconds(seconds: float, role: str) -> float:
    if (type(seconds) is int or type(seconds) is float) and seconds >= 0:
        return seconds
    if isinstance(variable := seconds, Pending):
        misused(variable)
    if isinstance(seconds, bool) or not isinstance(seconds, numbers.Real):
        raise TypeError(f"{role} is a number of seconds, not {brief(seconds)}")
    if seconds < 0 or math.isnan(seconds):
        raise ValueError(f"{role} must be 0 seconds or more, not {seconds}")
    return seconds


class _Let(Expr[T]):
    __slots__ = ("_value",)

    def __init__(self, value: object) -> None:
        self._value = value

    def _start(self, token: Token) -> None:
        publish_resolved(token, self._value)

    def _spell(self) -> Spelling:
        return spell("let", brief(self._value))


@overload
def let(value: Pending[T], /) -> Expr[T]: ...
@overload
def let(value: T, /) -> Expr[T]: ...
def let(value: object, /) -> Expr[object]:
    """Publish `value`."""
    return _Let(value)


class _Stop(Expr[Never]):
    __slots__ = ()

    def _start(self, token: Token) -> None:
        token.halt()

    def _spell(self) -> Spelling:
        return ("stop",)


stop: Expr[Never] = _Stop()
"""Halts at once, and publishes nothing."""


class _When(Expr[None]):
    __slots__ = ("_holds",)

    def __init__(self, holds: bool) -> None:
        self._holds = holds

    def _start(self, token: Token) -> None:
        if self._holds:
            token.publish()
        else:
            token.halt()

    def _spell(self) -> Spelling:
        return (f"when({self._holds})",)


def when(condition: object, /) -> Expr[None]:
    """Publish `None` if `condition` is true, and otherwise halt."""
    if type(condition) is Pending:
        return let(condition) >> when
    return _When(bool(condition))


class _Wait(Expr[None]):
    __slots__ = ("_seconds",)

    def __init__(self, seconds: float) -> None:
        self._seconds = seconds

    def _start(self, token: Token) -> None:
        Delay(token, self._seconds, Token.publish)

    def _spell(self) -> Spelling:
        return (f"wait({self._seconds})",)


def wait(seconds: float, /) -> Expr[None]:
    """Publish `None` after `seconds`."""
    if isinstance(variable := seconds, Pending):
        return let(variable) >> wait
    return _Wait(require_seconds(seconds, "the time to wait"))


class _Each(Expr[T]):
    __slots__ = ("_items", "_spent")

    def __init__(self, items: Iterable[T] | AsyncIterable[T] | Channel[T]) -> None:
        self._items = items
        self._spent = False

    def _start(self, token: Token) -> None:
        items = self._items
        if isinstance(items, Iterator | AsyncIterator):
            if self._spent:
                raise UsageError(
                    f"{self!r} has run before, and an iterator can be read only once; pass a "
                    "collection, or make the iterator in a @definition"
                )
            self._spent = True
        if isinstance(items, Channel):
            AsyncSource(token, items.reader())
        elif isinstance(items, AsyncIterable):
            AsyncSource(token, aiter(items))
        else:
            Source(token, iter(items))

    def _spell(self) -> Spelling:
        return spell("each", brief(self._items))


def each(items: Iterable[T] | AsyncIterable[T] | Channel[T], /) -> Expr[T]:
    """Publish each of `items`, reading only a bounded way ahead of what has to wait.

    One task advances the iterator, and closes it when it ends or is killed. For a `Channel`,
    each run takes a reader.
    """
    if isinstance(variable := items, Pending):
        return let(variable) >> each
    if not (isinstance(items, Iterable | AsyncIterable) or hasattr(items, "__getitem__")):
        raise TypeError(f"each takes an iterable, not {brief(items)}; let() publishes one value")
    return _Each(items)
