"""Mirrors: copies of LVars, made of cells, that traced code can read as if they were frozen."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping, Set
from typing import Any, TypeAlias
from weakref import WeakSet, WeakValueDictionary

from ..lattices import Lattice, MapOf, SetOf
from ._cell import Cell, input_cell
from ._treap import Node, build, insert, walk

# Once a batch is this large a fraction of the whole, one sort beats a search for each member.
_REBUILD_AT = 1 / 16


class StateMirror:
    """The mirror of an LVar whose every update is its whole state."""

    def __init__(self, lattice: Lattice[Any]) -> None:
        self._lattice = lattice
        self._state = input_cell(lattice.snapshot(lattice.bottom))

    def _absorb(self, state: Any) -> None:
        self._state.set(self._lattice.snapshot(state))

    def _read(self) -> Any:
        return self._state.get()


class ContainerMirror:
    """The members of a set or the keys of a map.

    Members never leave, so finding one present needs no record in the trace. Finding one absent
    reads a cell that is set when it arrives, and whatever concerns them all reads the size.
    """

    def __init__(self, lattice: SetOf[Any] | MapOf[Any, Any]) -> None:
        self._sort = SetOf[Any](key=lattice.key).snapshot
        self._keyed = lattice.key is not None
        self._members: dict[Any, Any] = {}
        self._size = input_cell(0)
        self._awaited: WeakValueDictionary[Any, Cell[bool]] = WeakValueDictionary()
        self._root: Node | None = None
        self._unplaced: list[Any] = []
        self._folds: WeakSet[Any] = WeakSet()

    def _admit(self, member: Any, value: object = None) -> None:
        self._members[member] = value
        self._unplaced.append(member)
        self._size.set(len(self._members))
        if (arrived := self._awaited.pop(member, None)) is not None:
            arrived.set(True)

    def _read(self) -> Any:
        return self

    def _tree(self) -> Node | None:
        # Only on demand, so that members with no order can still be counted and looked up.
        if len(self._unplaced) > len(self) * _REBUILD_AT:
            self._root = build(self._sort(self._members))
        else:
            root = self._root
            for member in self._unplaced:
                root = insert(root, member, self._precedes)
            self._root = root
        self._unplaced = []
        return self._root

    def _precedes(self, a: Any, b: Any) -> bool:
        if self._keyed or (before := _plainly_precedes(a, b)) is None:
            return next(iter(self._sort((a, b)))) is a
        return before

    def __len__(self) -> int:
        return self._size.get()

    def __contains__(self, member: object) -> bool:
        return member in self._members or self._awaited.setdefault(member, input_cell(False)).get()

    def __iter__(self) -> Iterator[Any]:
        return walk(self._tree())

    # As an argument of a memo function a mirror stands for its LVar, whatever it holds just now.
    # If two could be equal, a call on one would be reused for the other.
    __hash__ = object.__hash__

    def __eq__(self, other: object) -> bool:
        if other is self:
            return True
        if isinstance(other, ContainerMirror):
            raise TypeError("cannot compare two followed LVars; copy one with set() or dict()")
        return super().__eq__(other)


def _plainly_precedes(a: Any, b: Any) -> bool | None:
    """Snapshot order where `<` gives it, which is far quicker than making a snapshot."""
    if type(a) is type(b) and type(a) in (int, float, str, bytes):
        return True if a < b else False if b < a else None  # Neither holds of a NaN.
    if isinstance(a, tuple) and isinstance(b, tuple):
        for x, y in zip(a, b, strict=False):
            if x != y:
                return _plainly_precedes(x, y)
    return None


class SetMirror(ContainerMirror, Set[Any]):
    def _absorb(self, elements: Iterable[Any]) -> None:
        for element in elements:
            self._admit(element)

    @classmethod
    def _from_iterable(cls, elements: Iterable[Any]) -> frozenset[Any]:
        return frozenset(elements)

    def __repr__(self) -> str:
        return f"<followed set of {len(self)}>"


class MapMirror(ContainerMirror, Mapping[Any, Any]):
    def __init__(self, lattice: MapOf[Any, Any]) -> None:
        super().__init__(lattice)
        self._values = lattice.values

    def _absorb(self, updates: Mapping[Any, Any]) -> None:
        for key, update in updates.items():
            if key not in self._members:
                self._admit(key, mirror_of(self._values))
            self._members[key]._absorb(update)

    def __getitem__(self, key: Any) -> Any:
        if key not in self:
            raise KeyError(key)
        return self._members[key]._read()

    def __repr__(self) -> str:
        return f"<followed map of {len(self)}>"


Mirror: TypeAlias = StateMirror | SetMirror | MapMirror


def mirror_of(lattice: Lattice[Any]) -> Mirror:
    """Return an empty mirror for an LVar of `lattice`."""
    # By exact type, as the kernel decides which LVars report their growth piece by piece.
    if type(lattice) is SetOf:
        return SetMirror(lattice)
    if type(lattice) is MapOf:
        return MapMirror(lattice)
    return StateMirror(lattice)
