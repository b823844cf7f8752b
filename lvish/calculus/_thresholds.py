"""The two infinite threshold sets that the paper's examples use."""

from collections.abc import Callable, Hashable, Sized
from typing import Any

import attrs

from ..lattices import BOTTOM, Flat, Lattice, MapOf, Product, SetOf, Threshold
from ..lowlevel import require_count
from ._data import spell


@attrs.frozen(init=False, repr=False)
class AnyAt(Threshold[object]):
    """The states that hold one value at a path of fields or keys, and nothing else.

    `AnyAt("snd")` is the set of section 3.2's `getSnd`, and `AnyAt()` is every value of a `Flat`.
    Unlike a lattice's `at`, it answers with a whole state, which can be put.
    """

    path: tuple[Hashable, ...]

    def __init__(self, *path: Hashable) -> None:
        hash(path)
        self.__attrs_init__(path)

    def bind(self, lattice: Lattice[Any], /) -> Callable[[Any], object]:
        if not self.path and isinstance(lattice, Flat):
            return lambda state: state
        if self.path and isinstance(lattice, MapOf):
            part = lattice.values
        elif self.path and isinstance(lattice, Product) and self.path[0] in lattice.fields:
            part = lattice.fields[str(self.path[0])]
        else:
            raise TypeError(f"{{{self}}} must lead to a Flat, and in {lattice!r} it does not")
        key, test = self.path[0], AnyAt(*self.path[1:]).bind(part)

        def member_below(state: Any) -> object:
            found = test(state.get(key, part.bottom))
            return BOTTOM if found is BOTTOM else {key: found}

        return member_below

    def __repr__(self) -> str:
        return f"_ at {', '.join(map(spell, self.path))}" if self.path else "_"


@attrs.frozen(repr=False)
class Size(Threshold[int]):
    """The sets or maps of `count` members, as in section 6.1. It answers with the count."""

    count: int

    def __attrs_post_init__(self) -> None:
        require_count(self.count, "a size")

    def bind(self, lattice: Lattice[Any], /) -> Callable[[Sized], int]:
        if not isinstance(lattice, SetOf | MapOf):
            raise TypeError(f"{{{self}}} reads a SetOf or a MapOf, not {lattice!r}")
        return lambda state: self.count if len(state) >= self.count else BOTTOM

    def __repr__(self) -> str:
        return f"size {self.count}"
