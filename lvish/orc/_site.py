"""`Site`: a function whose call is an expression."""

from __future__ import annotations

import copy
import functools
import inspect
from collections.abc import Callable
from contextlib import suppress
from typing import Any, Concatenate, Generic, ParamSpec, Self, TypeVar, overload

from anyio.lowlevel import checkpoint

from ._engine.book import Book
from ._engine.calls import NOTHING, Callee, TokenCall
from ._engine.discards import Owned
from ._engine.events import observed
from ._engine.places import current_base, identify
from ._engine.roots import First
from ._engine.spelling import spell_call
from ._engine.tokens import Token
from ._engine.variables import Args, Kwargs, awaits_variables
from ._expression import DirectStep, Expr, Spelling, Watched
from ._replay.calls import call_or_replay

P = ParamSpec("P")
Q = ParamSpec("Q")
T = TypeVar("T")
T_co = TypeVar("T_co", covariant=True)


class Site(DirectStep, Generic[P, T_co]):
    """A function whose call is an expression that publishes its result. Make one with `site`."""

    def __init__(self, fn: Callable[..., Any], callee: Callee) -> None:
        functools.update_wrapper(self, fn, updated=())
        self.__name__ = callee.name
        self._callee = callee
        self._instance: tuple[object, ...] = ()

    def __call__(self, /, *args: P.args, **kwargs: P.kwargs) -> Expr[T_co]:
        return _SiteCall(self, self._instance + args, kwargs)

    def _take_from(self, token: Token) -> None:
        value = token.value
        if type(value) is Owned:
            value = value.value  # The token keeps its debts, until the site's code has it.
        else:
            token.value = None
        args = (*self._instance, value)
        if not awaits_variables(token, args, {}, self._call):
            self._call(token, args, {})

    def _call(self, token: Token, args: Args, kwargs: Kwargs) -> None:
        if token.place is None:
            TokenCall(self._callee, token, args, kwargs)
        else:
            call_or_replay(self._callee, token, args, kwargs, bool(self._instance))

    def _label(self, book: Book, args: Args = (), kwargs: Kwargs | None = None) -> bytes:
        identity = self._callee.identity
        assert identity is not None
        if kwargs is not None:
            with suppress(Exception):  # The call itself will say what is wrong.
                return identity.label(book, args, kwargs, bool(self._instance))
        return identity.name.encode(errors="replace")

    def _identify(self, book: Book, item: object) -> bytes:
        if self._callee.identity is not None and (key := self._callee.identity.key) is not None:
            with suppress(Exception):
                item = key(*self._instance, item)
        return identify(book, item)

    @overload
    def __get__(self, instance: None, owner: type | None = None) -> Self: ...
    @overload
    def __get__(
        self: Site[Concatenate[Any, Q], T], instance: object, owner: type | None = None
    ) -> Site[Q, T]: ...
    def __get__(self, instance: object, owner: type | None = None) -> Site[..., Any]:
        # What is not a plain function, such as a bound method, does not become a method either.
        if instance is None or self._instance or not inspect.isfunction(inspect.unwrap(self)):
            return self
        method = copy.copy(self)
        method._instance = (instance,)
        return method

    def _site_name(self) -> str:
        return self.__name__

    def __repr__(self) -> str:
        return f"site({self.__name__})"


class _SiteCall(Watched[T]):
    __slots__ = ("_args", "_kwargs", "_site")

    _single = True

    def __init__(self, site: Site[..., T], args: Args, kwargs: Kwargs) -> None:
        self._site, self._args, self._kwargs = site, args, kwargs

    def _start(self, token: Token) -> None:
        if not awaits_variables(token, self._args, self._kwargs, self._site._call):
            self._site._call(token, self._args, self._kwargs)

    async def _first(self) -> object:
        # A run costs many times what a cache hit does, and only a journal or an observer needs one.
        kept = self._site._callee.kept
        if (
            kept is not None
            and current_base.get() is None
            and not observed()
            and (result := kept(self._args, self._kwargs)) is not NOTHING
        ):
            await checkpoint()
            return result
        return await First(self).result(self._start)

    def _label(self, book: Book) -> bytes:
        return self._site._label(book, self._args, self._kwargs)

    def _is_call_of(self, fn: object) -> bool:
        return isinstance(fn, Site)

    def _site_name(self) -> str:
        return self._site.__name__

    def _spell(self) -> Spelling:
        return (spell_call(self._site.__name__, self._args, self._kwargs),)
