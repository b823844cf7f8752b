"""Checks of the arguments that several packages take."""

from __future__ import annotations

import math
import numbers

from ._messages import brief


def require_count(n: object, role: str, least: int = 0) -> int:
    """Return `n` if it is a whole number of at least `least`."""
    if type(n) is int and n >= least:
        return n
    if isinstance(n, bool) or not hasattr(n, "__index__"):
        raise TypeError(f"{role} must be a whole number, not {brief(n)}")
    count: int = n.__index__()
    if count < least:
        raise ValueError(f"{role} must be at least {least}, not {brief(n)}")
    return count


def require_seconds(seconds: float, role: str) -> float:
    if (type(seconds) is int or type(seconds) is float) and seconds >= 0:
        return seconds
    if isinstance(seconds, bool) or not isinstance(seconds, numbers.Real):
        if hasattr(seconds, "__float__"):
            float(seconds)  # The variable of a `where` refuses this, and gives its own remedy.
        raise TypeError(f"{role} is a number of seconds, not {brief(seconds)}")
    if seconds < 0 or math.isnan(seconds):
        raise ValueError(f"{role} must be 0 seconds or more, not {seconds}")
    return seconds
