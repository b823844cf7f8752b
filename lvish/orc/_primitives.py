"""The expressions that have no parts: `let`, `stop`, `when`, `wait` and `each`."""

from __future__ import annotations

from collections.abc import AsyncIterable, AsyncIterator, Callable, Iterable, Iterator
from typing import Never, TypeAlias, TypeVar, overload

from .. import Channel, UsageError
from .._checks import require_seconds
from .._messages import brief
from ._engine.book import Book
from ._engine.discards import Discard
from ._engine.places import identify
from ._engine.sources import AsyncSource, Emit, Source
from ._engine.spelling import spell_function
from ._engine.tokens import Action, Delay, Token
from ._engine.variables import Pending, publish_resolved
from ._expression import Expr, Spelling, hand_over, item_namer, spell
from ._replay.clocks import wait_once
from ._replay.items import Placing

T = TypeVar("T")
Items: TypeAlias = Iterable[T] | AsyncIterable[T] | Channel[T]


class _Let(Expr[T]):
    __slots__ = ("_value",)

    def __init__(self, value: object) -> None:
        self._value = value

    def _start(self, token: Token) -> None:
        publish_resolved(token, self._value)

    def _label(self, book: Book) -> bytes:
        return identify(book, self._value)

    def _spell(self) -> Spelling:
        return spell("let", brief(self._value))


@overload
def let(value: Pending[T], /) -> Expr[T]: ...
@overload
def let(value: T, /) -> Expr[T]: ...
def let(value: object, /) -> Expr[object]:
    """Publish `value`."""
    if isinstance(value, Expr):
        hand_over(value)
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
        if token.place is None:
            Delay(token, self._seconds, Token.publish)
        else:
            wait_once(token, self._seconds)

    def _spell(self) -> Spelling:
        return (f"wait({self._seconds})",)


def wait(seconds: float, /) -> Expr[None]:
    """Publish `None` after `seconds`."""
    if isinstance(variable := seconds, Pending):
        return let(variable) >> wait
    return _Wait(require_seconds(seconds, "the time to wait"))


class Reading:
    """The items of an `each`, or of one of its forms."""

    __slots__ = ("_role", "_spent", "items")

    def __init__(self, items: Items[object], role: str) -> None:
        if isinstance(expression := items, Expr):
            hand_over(expression)
            raise TypeError(
                f"{role} takes an iterable, not the expression {brief(items)}; to go through a "
                f"list that it publishes, write f >> (lambda items: {role}(...))"
            )
        if not (isinstance(items, Iterable | AsyncIterable) or hasattr(items, "__getitem__")):
            raise TypeError(
                f"{role} takes an iterable, not {brief(items)}; let() publishes one value"
            )
        self.items, self._role = items, role
        self._spent = False

    def start(self, token: Token, emit: Emit, step: Action | None, discard: Discard = None) -> None:
        """`step` is what each item is taken to next."""
        if token.place is not None:
            emit = Placing(token.place, emit, item_namer(token.place.book, step))
        items = self.items
        if isinstance(items, Iterator | AsyncIterator):
            if self._spent:
                raise UsageError(
                    f"{self._role}({brief(items)}) has run before, and an iterator can be read "
                    "only once; pass a collection, or make the iterator in a @definition"
                )
            self._spent = True
        if isinstance(items, Channel):
            AsyncSource(token, items.reader(), emit, discard)
        elif isinstance(items, AsyncIterable):
            AsyncSource(token, aiter(items), emit, discard)
        else:
            Source(token, iter(items), emit, discard)


class _Each(Expr[T]):
    __slots__ = ("_reading", "discard")

    def __init__(self, items: Items[T], discard: Discard) -> None:
        self._reading = Reading(items, "each")
        self.discard = discard

    def _start(self, token: Token) -> None:
        step = None if token.then is None else token.then[0]
        self._reading.start(token, publish_resolved, step, self.discard)

    def _label(self, book: Book) -> bytes:
        return b"each"  # Its items may change between runs.

    def _spell(self) -> Spelling:
        discard = self.discard and spell_function(self.discard)
        return spell("each", brief(self._reading.items), discard=discard)


def each(items: Items[T], /, *, discard: Callable[[T], object] | None = None) -> Expr[T]:
    """Publish each of `items`, reading only a bounded way ahead of what has to wait.

    One task advances the iterator, and closes it when it ends or is killed.

    Args:
        items: An iterable, an async iterable, or a `Channel`, of which each run takes a reader.
        discard: Gets each item that was read and never used, as a site's `discard` does.
    """
    if discard is not None and not callable(discard):
        raise TypeError(f"discard takes a function of the unused item, not {brief(discard)}")
    if isinstance(variable := items, Pending):
        return let(variable) >> (lambda items: each(items, discard=discard))
    return _Each(items, discard)
