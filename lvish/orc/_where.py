"""`where`: running a body while the value that it needs is still on its way."""

from __future__ import annotations

import inspect
from collections.abc import Awaitable, Callable
from typing import TypeVar, overload

from .._checks import require_count
from .._messages import brief
from ._engine.backlogs import BUFFER
from ._engine.discards import plain
from ._engine.spelling import parameters_of
from ._engine.tokens import Action, Subgroup, Token
from ._engine.variables import Pending, Variable
from ._expression import (
    Expr,
    Spelling,
    Watched,
    apply,
    hand_over,
    label_of,
    refuse,
    require_expr,
    spell,
)
from ._options import site
from ._replay.races import Race

T = TypeVar("T")
U = TypeVar("U")


class _Binding(Subgroup):
    __slots__ = ("_variable",)

    def __init__(self, anchor: Token, variable: Variable) -> None:
        super().__init__(anchor)
        self._variable = variable

    def take(self, token: Token) -> None:
        self._variable.bind(plain(token.value))
        self.halted()

    def closed(self) -> None:
        self._variable.give_up()


class _Where(Watched[T]):
    __slots__ = ("_body", "_buffer", "_ordered", "_source")

    def __init__(
        self, body: Callable[..., object], source: Expr[object], ordered: bool, buffer: int | None
    ) -> None:
        self._body, self._source, self._ordered, self._buffer = body, source, ordered, buffer

    def _start(self, token: Token) -> None:
        variable = Variable((parameters_of(self._body) or "x")[0], token, self._buffer)
        token.value = Pending(variable)
        token.later(self._start_body)
        # The source publishes nothing outwards, so its anchor needs no place in program order.
        binding = _Binding(token.offshoot(token.group), variable)
        first = binding.anchor.offshoot(binding)
        if self._ordered:
            binding.keep_order(first, BUFFER)
        if token.place is None:
            first.next(self._source._start)
        else:
            token.place = token.place.beside_others(b"body")
            first.next(self._start_race)

    def _start_race(self, token: Token) -> None:
        assert token.place is not None
        race = Race(token, label_of(self._source, token.place.book), 1, self._ordered, always=True)
        # If the race around this was won while the variable had no value, the source is a loser.
        needed = race.decided or token.place.route is None
        race.first.next(self._source._start if needed else Token.halt)

    def _start_body(self, token: Token) -> Action:
        variable, token.value = token.value, None
        body = apply(self._body, variable)
        if not isinstance(body, Expr):
            refuse(body, f"the body of {self!r} must return an expression, not")
        hand_over(body)
        return body._start

    def _spell(self) -> Spelling:
        buffer = None if self._buffer == BUFFER else str(self._buffer)
        return spell("where", self._body, self._source, ordered=self._ordered, buffer=buffer)


# The first form lets a type checker see `x` as its value, so that `quote(x)` is checked.
@overload
def where(
    body: Callable[[T], Awaitable[U]],
    g: Expr[T],
    /,
    *,
    ordered: bool = False,
    buffer: int | None = BUFFER,
) -> Expr[U]: ...
@overload
def where(
    body: Callable[[Pending[T]], Expr[U]],
    g: Expr[T],
    /,
    *,
    ordered: bool = False,
    buffer: int | None = BUFFER,
) -> Expr[U]: ...
def where(
    body: Callable[..., Awaitable[object]],
    g: Expr[object],
    /,
    *,
    ordered: bool = False,
    buffer: int | None = BUFFER,
) -> Expr[object]:
    """Run `body(x)` and `g` at once. The first publication of `g` binds `x` and kills `g`.

    `x` is a `Pending`: only the parts of the body that are given it wait for it, and they halt if
    `g` halts silently.

    Args:
        body: A function from `x` to an expression.
        g: The source of `x`.
        ordered: Bind the first in program order, not the first to arrive.
        buffer: How many items of an `each` or a recursive definition in the body may wait for `x`
            before it is paused. If `g` waits for what the body does with all of them, pass `None`,
            or neither would ever go on.
    """
    require_expr(g, "where")
    if not callable(body):
        raise TypeError(
            f"where takes a function, as in where(lambda x: f(x), g), not {brief(body)}"
        )
    if inspect.iscoroutinefunction(body):
        body = site(body, journal=False)
    if buffer is not None:
        buffer = require_count(buffer, "buffer", 1)
    return _Where(body, g, ordered, buffer)
