"""LVars whose states lie on a line, so that their waiters can be kept sorted."""

from __future__ import annotations

from collections.abc import Sequence
from threading import get_ident
from typing import NoReturn, cast

import attrs

from ..._checks import require_count
from ...lattices import BOTTOM, Chain, Max, Min, Prefix, Threshold
from ...lattices._containers import Item
from ...lattices._lattice import T
from ..tasks.failures import Failure
from ..tasks.waiter import Waiter
from .heap import Height
from .lvar import LVar


class _Linear(LVar[T]):
    __slots__ = ()

    def _height(self, state: T) -> Height:
        return cast("Height", state)

    def _file(self, waiter: Waiter) -> None:
        if isinstance(waiter.want, Threshold):
            super()._file(waiter)
            return
        low = self._lattice.coerce(waiter.want)
        if self._lattice.leq(low, self._state):
            waiter.wake(waiter.want)
        else:
            self._file_by_height(self._height(low), waiter)

    def _grew(self, update: object, members: Sequence[object] = ()) -> None:
        if self._heap is not None:
            try:
                self._heap.release(self._height(self._state))
            except TypeError as error:
                # Thresholds filed before the first put turn out to be of another type.
                for waiter in self._heap.drain():
                    waiter.abort(Failure(error).restored)
        if self._waiters or self._watchers or self._parent is not None:
            super()._grew(update)
        elif self._heap is None or not self._heap.waiting:
            self._go_quiet()


class _MaxVar(_Linear[T], serves=Max):
    __slots__ = ()

    # Most puts and thresholds are ints, which need none of the lattice's checks.

    def put(self, value: T, /) -> None:
        if (thread := get_ident()) == self._quiet:
            try:
                if value > self._state:
                    self._state = value
                    return
                if value <= self._state:
                    return
            except (TypeError, ArithmeticError):
                pass  # The slow path explains what is wrong with the value, as it does for NaN.
        plain = type(value) is type(self._state) is int and self._ending is None
        if not (plain and self._settled and thread == self._thread):
            super().put(value)
        elif value > self._state:
            self._state = value
            self._grew(value)

    def _file(self, waiter: Waiter) -> None:
        want, state = waiter.want, self._state
        unmet = type(want) is int and (state is BOTTOM or (type(state) is int and want > state))
        if unmet and self._heap is not None:
            self._heap.add(want, waiter)
        else:
            super()._file(waiter)


@attrs.frozen
class _Reversed:
    value: Height

    def __lt__(self, other: _Reversed) -> bool:
        return other.value < self.value


class _MinVar(_Linear[T], serves=Min):
    __slots__ = ()

    def _height(self, state: T) -> Height:
        return _Reversed(cast("Height", state))


class _ChainVar(_Linear[T], serves=Chain):
    __slots__ = ()

    _lattice: Chain[T]

    def _height(self, state: T) -> int:
        return self._lattice.rank(state)


class _PrefixVar(LVar[tuple[T, ...]], serves=Prefix):
    __slots__ = ()

    def _file(self, waiter: Waiter) -> None:
        if isinstance(waiter.want, Item) and waiter.want.index >= len(self._state):
            self._file_by_height(waiter.want.index, waiter)
        else:
            super()._file(waiter)

    def _grew(self, update: object, members: Sequence[object] = ()) -> None:
        if self._heap is not None:
            self._heap.release(len(self._state) - 1, self._state.__getitem__)
        super()._grew(update)


_FROM_ZERO = Max(bottom=0)


class Counter(_Linear[int]):
    """A count that only goes up. `await get(n)` waits until it is at least `n`.

    Args:
        name: What errors and deadlock reports call it.
    """

    __slots__ = ()

    def __init__(self, *, name: str | None = None) -> None:
        self._start(_FROM_ZERO, 0, name)

    def bump(self, n: int = 1) -> None:
        """Add `n`, a whole number that is not negative. Unlike a put, every bump counts."""
        if type(n) is int and n >= 0 and get_ident() == self._quiet:
            self._state += n
            return
        self._here(self._bump, require_count(n, "a bump"))

    def _bump(self, n: int) -> None:
        if self._ending is None:
            self._join(self._state + n)
        else:
            self._put_late(self._state + n, f"bump {{1}} by {n}")

    def put(self, value: int, /) -> NoReturn:
        """Refused: a put and a bump give different results in different orders."""
        raise TypeError(f"{self._label} grows by bump(n); for a high-water mark use LVar(Max())")

    def _file(self, waiter: Waiter) -> None:
        if not isinstance(waiter.want, Threshold) and waiter.want is not BOTTOM:
            require_count(waiter.want, "a Counter's threshold")
        super()._file(waiter)
