"""A block in which a context variable has another value."""

from __future__ import annotations

from collections.abc import Callable
from contextvars import ContextVar
from functools import wraps
from typing import Generic, ParamSpec, TypeVar

T = TypeVar("T")
R = TypeVar("R")
P = ParamSpec("P")


class Setting(Generic[T]):
    """Sets `variable` to `value()` for a `with` block, or for each call of a decorated function.

    Not `contextlib.contextmanager`, which assigns to the traceback of an exception that passes
    through it, and so replaces one whose class is frozen.
    """

    def __init__(self, variable: ContextVar[T], value: Callable[[], T]) -> None:
        self._variable = variable
        self._value = value

    def __enter__(self) -> None:
        self._token = self._variable.set(self._value())

    def __exit__(self, *exception: object) -> None:
        self._variable.reset(self._token)

    def __call__(self, fn: Callable[P, R]) -> Callable[P, R]:
        @wraps(fn)
        def within(*args: P.args, **kwargs: P.kwargs) -> R:
            with Setting(self._variable, self._value):
                return fn(*args, **kwargs)

        return within
