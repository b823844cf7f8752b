"""Calling a function of the user's, which may be plain or async."""

from __future__ import annotations

import inspect
from collections.abc import Awaitable, Callable
from functools import partial
from typing import TypeVar, TypeVarTuple

T = TypeVar("T")
Args = TypeVarTuple("Args")


def name_of(fn: object) -> str:
    while isinstance(fn, partial):
        fn = fn.func
    return getattr(fn, "__qualname__", None) or type(fn).__qualname__


async def call(fn: Callable[[*Args], Awaitable[T] | T], *args: *Args) -> T:
    result = fn(*args)
    return await result if inspect.isawaitable(result) else result
