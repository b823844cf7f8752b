"""When a new value may stand in for an old one, so that what used the old one need not be redone.

Saying "different" is always safe and only costs work. So this is stricter than `==`, under which
`1`, `1.0` and `True` are one value although a program can tell them apart.
"""

from __future__ import annotations

from math import copysign
from operator import eq
from typing import Any

from ._active import NeedsTrace, untraced


def same(a: Any, b: Any) -> bool:
    """Return whether `a` and `b` are equal and of one type, through tuples, lists and dicts."""
    if a is b:
        return True
    kind = type(a)
    if kind is not type(b):
        return False
    if kind is int or kind is str:
        return a == b  # type: ignore[no-any-return]
    if kind is float:
        return bool(a == b) and copysign(1, a) == copysign(1, b)
    try:
        if isinstance(a, tuple | list):
            return len(a) == len(b) and all(map(same, a, b))
        if isinstance(a, dict):
            return len(a) == len(b) and all(map(same, a.items(), b.items()))
        # Values that are equal only by what their cells hold may part.
        equal = untraced(eq, a, b)
        # Arrays answer element by element, which says nothing of their shapes or types.
        return equal is True or (getattr(equal, "shape", None) == () and bool(equal))
    except (Exception, NeedsTrace):
        return False


def same_arguments(old: tuple[Any, ...], new: tuple[Any, ...]) -> bool:
    """`same`, for two tuples. Every reused call comes here, so the common cases are inline."""
    if len(old) != len(new):
        return False
    for index, a in enumerate(old):
        b = new[index]
        if a is not b and not (a == b if type(a) is int is type(b) else same(a, b)):
            return False
    return True
