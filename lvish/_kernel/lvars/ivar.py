"""`IVar`: the write-once LVar."""

from __future__ import annotations

from collections.abc import Callable
from threading import get_ident

from ...lattices import BOTTOM, Flat
from ...lattices._lattice import T
from ...lattices._threshold import ANY_VALUE
from ..tasks.waiter import Waiter
from .lvar import LVar

_FLAT = Flat[object]()


def _itself(state: object) -> object:
    return state


class IVar(LVar[T]):
    """A value that is written once and read with `await get()`. An equal repeat is fine.

    Args:
        eq: Compares values that have no plain `==`, as for `Flat`.
        name: What errors and deadlock reports call it.
    """

    __slots__ = ()

    def __init__(
        self, *, eq: Callable[[T, T], object] | None = None, name: str | None = None
    ) -> None:
        self._start(_FLAT if eq is None else Flat(eq=eq), BOTTOM, name)

    def put(self, value: T, /) -> None:
        """Set the value. A different value later is a `ConflictError`."""
        waiters = self._waiters
        if len(waiters) == 1 and get_ident() == self._thread and self._state is BOTTOM:
            # The usual case. Having a reader, it is settled and has not ended.
            (waiter,) = waiters
            if waiter.want is ANY_VALUE and value is not BOTTOM:
                self._state = value
                del waiters[waiter]
                waiter.wake(value)
                if self._watchers or self._parent is not None:
                    self._grew(value)
                return
        self._here(self._join, value)

    def _join(self, value: T) -> None:
        if self._state is BOTTOM and self._ending is None and value is not BOTTOM:
            self._state = value
            self._grew(value)
        else:
            super()._join(value)

    def _file(self, waiter: Waiter) -> None:
        if waiter.want is not ANY_VALUE:
            super()._file(waiter)
        elif self._state is not BOTTOM:
            waiter.wake(self._state)
        else:
            self._waiters[waiter] = _itself
            waiter.leave = self._waiters.pop


class _FlatVar(IVar[T], serves=Flat):
    __slots__ = ()

    def __init__(self, lattice: Flat[T], *, name: str | None = None) -> None:
        self._start(lattice, BOTTOM, name)
