"""Threshold sets: the only questions that may be asked of a live LVar."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from itertools import combinations, product
from typing import Any, Generic, TypeVar

import attrs

from ._lattice import BOTTOM, TOP, Lattice
from ._scalars import Flat

R = TypeVar("R")
R_co = TypeVar("R_co", covariant=True)


class Threshold(ABC, Generic[R_co]):
    """A set of states, possibly infinite, of which a growing LVar can only ever pass one."""

    __slots__ = ()

    @abstractmethod
    def bind(self, lattice: Lattice[Any], /) -> Callable[[Any], R_co]:
        """Check that this suits `lattice`, and return the function that tests a state.

        That function returns `BOTTOM` while the threshold is unmet. Once it returns something
        else for a state, it must return the same for every state above that one.
        """


@attrs.frozen(repr=False)
class OneOf(Threshold[R]):
    members: tuple[R, ...]

    def groups(self, lattice: Lattice[Any]) -> list[tuple[R, list[object]]]:
        """Each member with its states, checked to conflict with every other member's."""
        groups = [
            (member, [lattice.coerce(state) for state in _states(member)])
            for member in self.members
        ]
        for (_, left), (_, right) in combinations(groups, 2):
            for a, b in product(left, right):
                if (both := lattice.join(a, b)) is not TOP:
                    raise ValueError(
                        f"one_of needs incompatible members, but in {lattice!r} the state "
                        f"{both!r} passes both {a!r} and {b!r}, so the answer would depend on "
                        "timing; wait for one of them, or put both in one group (a list)"
                    )
        return groups

    def bind(self, lattice: Lattice[Any], /) -> Callable[[object], R]:
        groups = self.groups(lattice)

        def test(state: object) -> Any:
            for member, group in groups:
                if any(lattice.leq(low, state) for low in group):
                    return member
            return BOTTOM

        return test

    def __repr__(self) -> str:
        return f"one_of({', '.join(map(repr, self.members))})"


def _states(member: object) -> list[object]:
    return member if isinstance(member, list) else [member]


def one_of(*members: R) -> Threshold[R]:
    """Wait for whichever of `members` the state passes, and return that member.

    A `list` is a group of states: passing any of them returns the whole list. Every two states
    from different members must conflict; `get` checks this and raises `ValueError` otherwise.
    """
    if not members or not all(map(_states, members)):
        raise ValueError("one_of needs at least one member, and no group may be empty")
    return OneOf(members)


@attrs.frozen(repr=False)
class AtLeast(Threshold[R]):
    """The threshold that a plain element stands for."""

    element: R

    def bind(self, lattice: Lattice[Any], /) -> Callable[[object], R]:
        low = lattice.coerce(self.element)
        return lambda state: self.element if lattice.leq(low, state) else BOTTOM

    def __repr__(self) -> str:
        return repr(self.element)


class _AnyValue(Threshold[object]):
    __slots__ = ()

    def bind(self, lattice: Lattice[Any], /) -> Callable[[object], object]:
        if not isinstance(lattice, Flat):
            raise TypeError(
                f"a read of {lattice!r} needs a threshold, because the state may still grow: "
                "use get(threshold), or freeze() once the writers are done"
            )
        return lambda state: state

    def __repr__(self) -> str:
        return "a value"


ANY_VALUE: Threshold[object] = _AnyValue()
"""Every value of a `Flat`: the threshold of a read that gives none."""


def as_threshold(threshold: object) -> Threshold[object]:
    """Return `threshold` itself, or the threshold that a plain element stands for."""
    return threshold if isinstance(threshold, Threshold) else AtLeast(threshold)
