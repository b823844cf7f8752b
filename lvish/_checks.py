"""Checks of the arguments that several packages take."""

from __future__ import annotations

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
