"""`memo` and `tail`: the calls that a trace records."""

from __future__ import annotations

import functools
import inspect
from collections.abc import Callable
from types import MethodType
from typing import Any, ParamSpec, TypeVar

from ._active import active
from ._calls import Arguments, Failure, Function, TailCall, name_of, with_keywords

P = ParamSpec("P")
R = TypeVar("R")


def require_plain_function(fn: object, user: str) -> None:
    """Refuse a function whose body would run after it returns, where no trace can see it."""
    if not callable(fn):
        raise TypeError(f"{user} takes a function, not {fn!r}; pass it without calling it")
    for body in (fn, type(fn).__call__):
        if inspect.iscoroutinefunction(body) or inspect.isasyncgenfunction(body):
            raise TypeError(
                f"{user} cannot trace {name_of(fn)}, which is async; make it a plain function, "
                "and do the waiting outside: set a Cell with the result, or follow() an LVar"
            )
        if inspect.isgeneratorfunction(body):
            raise TypeError(
                f"{user} cannot trace {name_of(fn)}, which is a generator; return a tuple instead"
            )


def memo(fn: Callable[P, R], /) -> Callable[P, R]:
    """Make each call of `fn` a unit that a run can redo alone, or reuse.

    `fn` must depend only on its arguments, which must be hashable, on cells, and on things that
    never change. Outside a run it is an ordinary function.

    Raises:
        TypeError: `fn` is async or a generator.
    """
    require_plain_function(fn, "memo")

    def traced(*args: Any, **keywords: Any) -> Any:
        body: Function = fn
        if keywords:
            body, args = with_keywords, (fn, args, tuple(keywords.items()))
        if (trace := active.trace) is None:
            outcome = body(*args)
            while type(outcome) is TailCall:
                outcome = outcome.fn(*outcome.args)
            return outcome
        try:
            outcome = trace.call(body, args)
        except BaseException as error:
            trace.fault = error
            raise
        if type(outcome) is Failure:
            outcome.throw()
        return outcome

    return functools.wraps(fn)(traced)


_TRACED = memo(memo).__code__


def unwrap(fn: Any, args: Arguments, keywords: dict[str, Any]) -> TailCall | None:
    """Return the call as a trace would record it, or None if `fn` is not a memo function."""
    if type(fn) is MethodType:
        fn, args = fn.__func__, (fn.__self__, *args)
    # Not by an attribute, which `functools.wraps` would copy to any decorator stacked on top.
    if getattr(fn, "__code__", None) is not _TRACED:
        return None
    call = TailCall()
    if keywords:
        call.fn, call.args = with_keywords, (fn.__wrapped__, args, tuple(keywords.items()))
    else:
        call.fn = fn.__wrapped__
        call.args = args
    return call


def tail(fn: Callable[P, R], /, *args: P.args, **keywords: P.kwargs) -> R:
    """Call the memo function `fn` in place of the current one: `return tail(fn, ...)`.

    It uses no stack, so a loop written this way can run for any number of steps, and each step
    can be redone alone.

    Raises:
        TypeError: `fn` is not a memo function.
        UsageError: In a run, the result was not returned at once.
    """
    request = unwrap(fn, args, keywords)
    if request is None:
        raise TypeError(f"tail takes a memo function, not {fn!r}; decorate it with @memo")
    if (trace := active.trace) is not None:
        if trace.tail is not None:
            raise trace.tail.unreturned()
        trace.tail = request
    return request  # type: ignore[return-value]
