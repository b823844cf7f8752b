"""Showing functions and calls as the user wrote them."""

from __future__ import annotations

import functools
import inspect
from collections.abc import Mapping, Sequence
from traceback import walk_tb

from ..._messages import brief


def name_of(fn: object) -> str:
    while isinstance(fn, functools.partial):
        fn = fn.func
    name: str = getattr(fn, "__name__", type(fn).__name__)
    return name


def parameters_of(fn: object) -> tuple[str, ...] | None:
    """The names of a plain function's positional parameters."""
    code = getattr(fn, "__code__", None)
    return None if code is None else code.co_varnames[: code.co_argcount]


def spell_function(fn: object) -> str:
    name = name_of(fn)
    if name != "<lambda>" or (parameters := parameters_of(fn)) is None:
        return name
    return f"lambda {', '.join(parameters)}".rstrip() + ": ..."


def spell_call(name: str, args: Sequence[object], kwargs: Mapping[str, object]) -> str:
    shown = [*map(brief, args), *(f"{key}={brief(value)}" for key, value in kwargs.items())]
    return f"{name}({', '.join(shown)})"


def explain_unpacking(error: TypeError, fn: object, value: object) -> None:
    """Raise a better error, if `error` came from giving the tuple `value` to a step of several."""
    names = parameters_of(fn) or ()
    names = names[1:] if inspect.ismethod(fn) else names
    entered = error.__traceback__ is not None and any(
        frame.f_code is getattr(fn, "__code__", None) for frame, _ in walk_tb(error.__traceback__)
    )
    if isinstance(value, tuple) and len(names) > 1 and not entered:
        call = f"{name_of(fn)}(*both)" if name_of(fn) != "<lambda>" else "both[0] ... both[1]"
        raise TypeError(
            f"{spell_function(fn)} takes {len(names)} arguments, but a step gets one, and a tuple "
            f"such as a join's is not unpacked; take it whole, as in (lambda both: {call})"
        ) from None
