"""State of which each event loop has its own, since a wait can only be ended within a loop."""

from __future__ import annotations

from collections.abc import Callable
from typing import Generic, TypeVar
from weakref import WeakKeyDictionary

T = TypeVar("T")


class PerLoop(Generic[T]):
    __slots__ = ("_make", "_states")

    def __init__(self, make: Callable[[], T]) -> None:
        self._make = make
        self._states: WeakKeyDictionary[object, T] = WeakKeyDictionary()

    def of(self, loop: object) -> T:
        try:
            return self._states[loop]
        except KeyError:
            state = self._states[loop] = self._make()
            return state
