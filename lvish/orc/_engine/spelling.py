"""Showing functions and calls as the user wrote them."""

from __future__ import annotations

import functools
from collections.abc import Mapping, Sequence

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
