"""Stores, their order and their join: Definitions 1 to 3, with section 6's probation."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any

import attrs

from ..lattices import TOP, Lattice, Top
from ._data import spell
from ._terms import Location


@attrs.frozen
class Probation:
    """The state of an LVar that was consumed at `state`. It is above only what `state` is."""

    state: object


class Store(Mapping[Location, object]):
    """The state of each LVar. The top store is `lvish.lattices.TOP`.

    Two stores are equal if each is at or below the other.

    Args:
        lattice: The states of every LVar.
        states: Each location's state, in the form that `lattice.coerce` gives.
    """

    __slots__ = ("_states", "lattice")

    def __init__(
        self, lattice: Lattice[Any], states: Mapping[Location, object] | None = None
    ) -> None:
        if not isinstance(lattice, Lattice):
            raise TypeError(f"expected a lattice such as Max(), not {lattice!r}")
        self.lattice = lattice
        self._states = dict(states or {})

    def leq(self, other: Store) -> bool:
        """Return whether this store is at or below `other` (Definition 2)."""
        return all(at in other and self._leq(state, other[at]) for at, state in self.items())

    def join(self, other: Store) -> Store | Top:
        """Return the least store at or above both (Definition 3)."""
        states = dict(self._states)
        for at, state in other.items():
            states[at] = self._join(states[at], state) if at in states else state
            if states[at] is TOP:
                return TOP
        return Store(self.lattice, states)

    def _leq(self, a: object, b: object) -> bool:
        if isinstance(a, Probation):
            return isinstance(b, Probation) and self._leq(a.state, b) and self._leq(b.state, a)
        return a is b or self.lattice.leq(a, b.state if isinstance(b, Probation) else b)

    def _join(self, a: object, b: object) -> object:
        if isinstance(a, Probation) or isinstance(b, Probation):
            return b if self._leq(a, b) else a if self._leq(b, a) else TOP
        return self.lattice.join(a, b)

    def __getitem__(self, location: Location) -> object:
        return self._states[location]

    def __iter__(self) -> Iterator[Location]:
        return iter(self._states)

    def __len__(self) -> int:
        return len(self._states)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Store) and self.leq(other) and other.leq(self)

    def __hash__(self) -> int:
        return len(self)  # A state need not be hashable.

    def __repr__(self) -> str:
        ordered = sorted(self.items(), key=lambda pair: pair[0].number)
        return f"[{', '.join(f'{at} ↦ {spell(state)}' for at, state in ordered)}]"


def updated(store: Store, location: Location, state: object) -> Store:
    """`S[l ↦ d]`."""
    return Store(store.lattice, {**store, location: state})


def fresh_number(*stores: Store) -> int:
    """The number of a location that, like all after it, is in none of `stores`."""
    return max((at.number for store in stores for at in store), default=-1) + 1
