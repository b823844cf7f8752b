"""`definition`: a function that returns an expression, and is called only when it is reached."""

from __future__ import annotations

import functools
import inspect
from collections.abc import Callable
from typing import ParamSpec, TypeVar

from .._backend.interrupts import interruptible
from ._engine.book import Book
from ._engine.pacing import enters
from ._engine.places import identify
from ._engine.spelling import name_of, spell_call
from ._engine.tokens import Action, Token
from ._engine.variables import Args, Kwargs, awaits_variables
from ._expression import Expr, Spelling, hand_over, refuse, require_function

P = ParamSpec("P")
T = TypeVar("T")


class _Unfolding(Expr[T]):
    __slots__ = ("_args", "_fn", "_kwargs")

    def __init__(self, fn: Callable[..., Expr[T]], args: Args, kwargs: Kwargs) -> None:
        self._fn, self._args, self._kwargs = fn, args, kwargs

    def _start(self, token: Token) -> None:
        token.last(self._enter)

    def _enter(self, token: Token) -> Action | None:
        # By its code, since a definition within a function is a new object at each call.
        definition = getattr(self._fn, "__code__", type(self._fn))
        if not enters(token, definition, self._enter):
            return None
        if awaits_variables(token, self._args, self._kwargs, self._unfold):
            return None
        return self._unfold(token, self._args, self._kwargs)

    def _unfold(self, token: Token, args: Args, kwargs: Kwargs) -> Action:
        token.value = None  # It may have been an argument that a kill would have discarded.
        body = self._body(args, kwargs)
        if not isinstance(body, Expr):
            refuse(body, f"the definition {self!r} must return an expression, not")
        hand_over(body)
        return body._start

    @interruptible
    def _body(self, args: Args, kwargs: Kwargs) -> Expr[T]:
        return self._fn(*args, **kwargs)

    def _label(self, book: Book) -> bytes:
        return identify(book, (name_of(self._fn), self._args, self._kwargs))

    def _is_call_of(self, fn: object) -> bool:
        return getattr(fn, "__wrapped__", None) is self._fn

    def _spell(self) -> Spelling:
        return (spell_call(name_of(self._fn), self._args, self._kwargs),)


def definition(fn: Callable[P, Expr[T]], /) -> Callable[P, Expr[T]]:
    """Decorate a function that returns an expression, so that it is called only when reached.

    That lets it recurse, to any depth. A tail call takes no memory.
    """
    require_function(fn, "definition")
    if inspect.iscoroutinefunction(fn):
        raise TypeError(f"a definition cannot be async, and {name_of(fn)} is; make it a site")

    @functools.wraps(fn)
    def call(*args: P.args, **kwargs: P.kwargs) -> Expr[T]:
        for argument in (*args, *kwargs.values()):
            if isinstance(argument, Expr):
                hand_over(argument)
        return _Unfolding(fn, args, kwargs)

    return call
