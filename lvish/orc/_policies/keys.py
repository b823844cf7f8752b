"""The `key=` and `cost=` functions of a site's options."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Hashable
from typing import TypeAlias

from ..._backend.interrupts import interruptible
from ..._messages import brief
from .._engine.calls import Call

Key: TypeAlias = Callable[..., object] | None


def require_plain_function(fn: object, role: str) -> None:
    if fn is not None and (not callable(fn) or inspect.iscoroutinefunction(fn)):
        raise TypeError(f"{role} takes a plain function of the site's arguments, not {brief(fn)}")


@interruptible
def key_of(call: Call, key: Key) -> Hashable:
    if key is None:
        return None
    value = key(*call.args, **call.kwargs)
    try:
        hash(value)
    except TypeError:
        raise TypeError(
            f"a key= of {call.name} returned a {type(value).__name__}, which cannot be hashed; "
            "return a string, a number or a tuple of them"
        ) from None
    return value
