"""Which exceptions `halts_on=` and `on=` mean."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from functools import partial
from typing import Any, TypeAlias, cast

from ..._journal.errors import JournalError
from ..._messages import brief

Classes: TypeAlias = type[Exception] | tuple[type[Exception], ...]
On: TypeAlias = Classes | Callable[[Any], object]
Matcher: TypeAlias = Callable[[Exception], bool]


class Misuse(Exception):
    """Stands for a `TypeError` that `halts_on=Exception` must not hide."""


def is_instance(error: Exception, classes: tuple[type[Exception], ...]) -> bool:
    """Whether `error` is one of `classes`, or a group whose leaves all are.

    A journal's failure is no failure of one call, so only its own class matches it.
    """
    if isinstance(error, JournalError):
        return JournalError in classes
    if isinstance(error, ExceptionGroup):
        if error.subgroup(JournalError) is None and isinstance(error, classes):
            return True
        return all(is_instance(inner, classes) for inner in error.exceptions)
    return isinstance(error, classes) and type(error) is not Misuse


def leaves(error: Exception) -> list[Exception]:
    if isinstance(error, ExceptionGroup):
        return [leaf for inner in error.exceptions for leaf in leaves(inner)]
    return [error]


def require_classes(classes: object, role: str, or_else: str = "") -> tuple[type[Exception], ...]:
    every = classes if isinstance(classes, tuple) else (classes,)
    if not all(isinstance(kind, type) and issubclass(kind, Exception) for kind in every):
        raise TypeError(
            f"{role} takes an Exception class or a tuple of them{or_else}, not {brief(classes)}"
        )
    return cast("tuple[type[Exception], ...]", every)


def _never(error: Exception) -> bool:
    return False


def matcher(on: On) -> Matcher:
    """Check an `on=` option, and return its test."""
    if on == ():
        return _never
    if isinstance(on, type) or not callable(on) or inspect.iscoroutinefunction(on):
        classes = require_classes(on, "on", ", or a function of the exception")
        return partial(is_instance, classes=classes)
    test = on
    return lambda error: is_instance(error, (Exception,)) and all(map(test, leaves(error)))
