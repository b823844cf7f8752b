"""Lattices whose states have no parts."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import attrs

from .._messages import brief
from ._lattice import BOTTOM, TOP, Lattice, T, Top


@attrs.frozen(repr=False)
class _Extreme(Lattice[T]):
    bottom: T = BOTTOM

    def __attrs_post_init__(self) -> None:
        self.coerce(self.bottom)

    def coerce(self, value: Any, /) -> T:
        if value != value:
            raise ValueError(
                f"{self!r} cannot hold {value!r}, which is neither above nor below anything; "
                "filter it out before the put"
            )
        state: T = value
        return state

    def join(self, a: T, b: T, /) -> T:
        return a if self.leq(b, a) else b

    def _in_order(self, a: Any, b: Any) -> bool:
        try:
            if a < b or a == b:
                return True
            if b < a:
                return False
        except TypeError:
            pass
        raise TypeError(
            f"{self!r} cannot order {brief(a)} and {brief(b)}; "
            "use values of one totally ordered type"
        )

    def __repr__(self) -> str:
        bottom = "" if self.bottom is BOTTOM else f"bottom={self.bottom!r}"
        return f"{type(self).__name__}({bottom})"


class Max(_Extreme[T]):
    """The greatest value put so far, for any totally ordered type. NaN is refused.

    Args:
        bottom: The state before any put. The default, `BOTTOM`, is below everything.
    """

    __slots__ = ()

    def leq(self, a: T, b: T, /) -> bool:
        return a is BOTTOM or (b is not BOTTOM and self._in_order(a, b))


class Min(_Extreme[T]):
    """The least value put so far. `get(10)` waits for a value of 10 or less. NaN is refused.

    Args:
        bottom: The state before any put. Any value improves on the default, `BOTTOM`.
    """

    __slots__ = ()

    def leq(self, a: T, b: T, /) -> bool:
        return a is BOTTOM or (b is not BOTTOM and self._in_order(b, a))


@attrs.frozen(repr=False)
class Or(Lattice[bool]):
    """A flag that goes from `False` to `True` and stays there."""

    bottom: bool = attrs.field(default=False, init=False)

    def coerce(self, value: Any, /) -> bool:
        if value not in (False, True):
            raise TypeError(f"Or() holds True or False, not {value!r}; convert it with bool()")
        return bool(value)

    def join(self, a: bool, b: bool, /) -> bool:
        return a or b


@attrs.frozen(repr=False)
class Flat(Lattice[T]):
    """Write once: an equal repeat is fine, and a different value is a conflict.

    Args:
        eq: Compares two values that have no plain `==`, such as `numpy.array_equal`.
    """

    eq: Callable[[Any, Any], Any] | None = attrs.field(default=None, kw_only=True)
    bottom: T = attrs.field(default=BOTTOM, init=False)

    def join(self, a: T, b: T, /) -> T | Top:
        if a is BOTTOM:
            return b
        return a if self.leq(b, a) else TOP

    def leq(self, a: T, b: T, /) -> bool:
        if a is BOTTOM or a is b:
            return True
        if b is BOTTOM:
            return False
        if self.eq is not None:
            return bool(self.eq(a, b))
        try:
            return bool(a == b)
        except (TypeError, ValueError) as error:
            raise TypeError(
                f"cannot tell whether two {type(a).__name__} values are equal; "
                "pass a comparison, as in Flat(eq=numpy.array_equal)"
            ) from error

    def __repr__(self) -> str:
        return "Flat()" if self.eq is None else f"Flat(eq={getattr(self.eq, '__name__', self.eq)})"


@attrs.frozen(init=False, repr=False)
class Chain(Lattice[T]):
    """A state machine that only advances through `levels`. It starts at the first."""

    levels: tuple[T, ...]
    bottom: T
    _ranks: dict[T, int] = attrs.field(eq=False)

    def __init__(self, *levels: T) -> None:
        ranks = {level: rank for rank, level in enumerate(levels)}
        if not levels or len(ranks) != len(levels):
            raise ValueError(f"Chain needs one or more distinct levels, not {levels!r}")
        self.__attrs_init__(levels, levels[0], ranks)

    def rank(self, level: T, /) -> int:
        """Return the position of `level`, from 0."""
        try:
            return self._ranks[level]
        except (KeyError, TypeError):
            raise ValueError(f"{level!r} is not one of the levels of {self!r}") from None

    def coerce(self, value: Any, /) -> T:
        return self.levels[self.rank(value)]

    def join(self, a: T, b: T, /) -> T:
        return a if self.leq(b, a) else b

    def leq(self, a: T, b: T, /) -> bool:
        return self.rank(a) <= self.rank(b)

    def __repr__(self) -> str:
        return f"Chain({', '.join(map(repr, self.levels))})"
