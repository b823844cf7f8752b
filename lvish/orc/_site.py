"""Sites and definitions: the functions whose calls are expressions."""

from __future__ import annotations

import copy
import functools
import inspect
from collections.abc import Awaitable, Callable
from concurrent.futures import Executor
from typing import (
    Any,
    Concatenate,
    Generic,
    ParamSpec,
    Protocol,
    Self,
    TypeAlias,
    TypeVar,
    overload,
)

from .._backend.interrupts import interruptible
from .._checks import require_count
from .._messages import brief
from ._engine.calls import Callee, TokenCall
from ._engine.discards import Owned
from ._engine.executors import in_executor
from ._engine.pacing import enters
from ._engine.spelling import name_of, spell_call
from ._engine.tokens import Action, Token
from ._engine.variables import Args, Kwargs, awaits_variables
from ._expression import DirectStep, Expr, Spelling, refuse
from ._policies.limit import PlainLimit

P = ParamSpec("P")
Q = ParamSpec("Q")
T = TypeVar("T")
T_co = TypeVar("T_co", covariant=True)

HaltsOn: TypeAlias = type[Exception] | tuple[type[Exception], ...]
Discard: TypeAlias = Callable[[Any], object] | None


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
            TokenCall(self._callee, token, args, {})

    def _call(self, token: Token, args: Args, kwargs: Kwargs) -> None:
        TokenCall(self._callee, token, args, kwargs)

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

    def __repr__(self) -> str:
        return f"site({self.__name__})"


class _SiteCall(Expr[T]):
    __slots__ = ("_args", "_kwargs", "_site")

    def __init__(self, site: Site[..., T], args: Args, kwargs: Kwargs) -> None:
        self._site, self._args, self._kwargs = site, args, kwargs

    def _start(self, token: Token) -> None:
        if not awaits_variables(token, self._args, self._kwargs, self._site._call):
            TokenCall(self._site._callee, token, self._args, self._kwargs)

    def _is_call_of(self, fn: object) -> bool:
        return isinstance(fn, Site)

    def _spell(self) -> Spelling:
        return (spell_call(self._site.__name__, self._args, self._kwargs),)


class _AsyncDecorator(Protocol):
    def __call__(self, fn: Callable[P, Awaitable[T]], /) -> Site[P, T]: ...


class _PlainDecorator(Protocol):
    def __call__(self, fn: Callable[P, T], /) -> Site[P, T]: ...


@overload
def site(
    fn: Callable[P, Awaitable[T]],
    /,
    *,
    limit: int | None = None,
    halts_on: HaltsOn = (),
    discard: Callable[[T], object] | None = None,
) -> Site[P, T]: ...
@overload
def site(
    fn: Callable[P, T],
    /,
    *,
    executor: Executor,
    limit: int | None = None,
    halts_on: HaltsOn = (),
    discard: Callable[[T], object] | None = None,
) -> Site[P, T]: ...
@overload
def site(
    *, limit: int | None = None, halts_on: HaltsOn = (), discard: Discard = None
) -> _AsyncDecorator: ...
@overload
def site(
    *, executor: Executor, limit: int | None = None, halts_on: HaltsOn = (), discard: Discard = None
) -> _PlainDecorator: ...
def site(
    fn: Callable[..., Any] | None = None,
    /,
    *,
    limit: int | None = None,
    halts_on: HaltsOn = (),
    discard: Discard = None,
    executor: Executor | None = None,
) -> Any:
    """Make async `fn` a site: `site(fn)(*args)` is an expression that publishes its result.

    Also a decorator, with or without options.

    Args:
        fn: An async function, or with `executor` a plain one.
        limit: The most calls in flight, over all runs of an event loop. Others wait in turn.
        halts_on: Exceptions that make a call halt silently. Any other fails the run.
        discard: Gets each result that no step, `where` or caller will, to close it. It may be
            async, and is then shielded from cancellation.
        executor: Where to run a plain `fn`. A killed call is cancelled if it has not started.
            One that has runs on, and the run waits for it before it ends.
    """
    halting = halts_on if isinstance(halts_on, tuple) else (halts_on,)
    if not all(isinstance(kind, type) and issubclass(kind, Exception) for kind in halting):
        raise TypeError(f"halts_on takes an Exception class or a tuple of them, not {halts_on!r}")
    if limit is not None:
        require_count(limit, "limit", 1)
    if discard is not None and not callable(discard):
        raise TypeError(f"discard takes a function of the unused result, not {discard!r}")
    if executor is not None and not callable(getattr(executor, "submit", None)):
        raise TypeError(f"executor takes a concurrent.futures.Executor, not {executor!r}")

    def decorate(fn: Callable[..., Any]) -> Site[..., Any]:
        _require_function(fn, "site")
        name = name_of(fn)
        if inspect.isasyncgenfunction(fn):
            raise TypeError(f"a site has one result, but {name} yields; use each({name}(...))")
        if executor is not None and inspect.iscoroutinefunction(fn):
            raise TypeError(f"an executor runs plain functions, but {name} is async; drop one")
        call = fn if executor is None else in_executor(executor, fn)
        policies = () if limit is None else (PlainLimit(limit),)
        return Site(fn, Callee(name, call, policies, bool(policies), halting, discard))

    return decorate if fn is None else decorate(fn)


def _require_function(fn: object, role: str) -> None:
    if not callable(fn):
        if inspect.iscoroutine(fn):
            fn.close()
        raise TypeError(f"{role} takes a function, as in {role}(f)(x), not {brief(fn)}")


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
        return body._start

    @interruptible
    def _body(self, args: Args, kwargs: Kwargs) -> Expr[T]:
        return self._fn(*args, **kwargs)

    def _is_call_of(self, fn: object) -> bool:
        return getattr(fn, "__wrapped__", None) is self._fn

    def _spell(self) -> Spelling:
        return (spell_call(name_of(self._fn), self._args, self._kwargs),)


def definition(fn: Callable[P, Expr[T]], /) -> Callable[P, Expr[T]]:
    """Decorate a function that returns an expression, so that it is called only when reached.

    That lets it recurse, to any depth. A tail call takes no memory.
    """
    _require_function(fn, "definition")
    if inspect.iscoroutinefunction(fn):
        raise TypeError(f"a definition cannot be async, and {name_of(fn)} is; make it a site")

    @functools.wraps(fn)
    def call(*args: P.args, **kwargs: P.kwargs) -> Expr[T]:
        return _Unfolding(fn, args, kwargs)

    return call
