"""`LMap`: a map that grows in place, with an LVar at every key.

A key's LVar is in exactly one of two places. Once it is above bottom it is in `_state`. Until then
it is in `_empty`, weakly, so it lasts only as long as a reader or a variable refers to it. (One
that is frozen or failed at bottom has something to remember, and `_pinned` keeps it alive.)

`_ending` says whether the map can be read as a whole, which one key's ending can spoil.
`_inherited` is the ending of the map itself, which every key shares.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable, Mapping, Sequence
from threading import get_ident
from typing import TYPE_CHECKING, NoReturn
from weakref import WeakValueDictionary

from ..._messages import brief
from ...lattices import Flat, Lattice, MapOf
from ...lattices._lattice import K, T
from .composite import _Composite
from .container import _Container
from .ending import Ending
from .ivar import IVar
from .lvar import LVar


class LMap(_Composite[K, T], _Container[Mapping[K, T]]):
    """A map that only grows. `m[key]` is the LVar at that key.

    Args:
        values: The lattice at every key. By default each key is written once.
        key: Sorts the snapshot, if the keys have no order of their own.
        name: What errors and deadlock reports call it.
    """

    __slots__ = ("_empty", "_inherited", "_pinned")

    _lattice: MapOf[K, T]

    def __init__(
        self,
        values: Lattice[T] | None = None,
        *,
        key: Callable[[K], object] | None = None,
        name: str | None = None,
    ) -> None:
        self._start_map(MapOf(Flat() if values is None else values, key=key), name)

    def _start_map(self, lattice: MapOf[K, T], name: str | None) -> None:
        self._start(lattice, {}, name)
        self._empty: WeakValueDictionary[Hashable, LVar[T]] = WeakValueDictionary()
        self._pinned: set[LVar[T]] = set()
        self._inherited: Ending | None = None

    def __getitem__(self, key: K) -> LVar[T]:
        """Return the LVar at `key`. Looking does not add the key."""
        if get_ident() == self._thread and key in self._state:
            return self._state[key]
        return self._here(self._part, key)

    if not TYPE_CHECKING:  # A type checker should go on reporting these.

        def __setitem__(self, key: object, value: object) -> NoReturn:
            raise TypeError(
                f"{self._label} only grows, so a key cannot be assigned; "
                f"write lmap[{brief(key)}].put(value), or lmap.put({{{brief(key)}: value}})"
            )

        def __delitem__(self, key: object) -> NoReturn:
            raise TypeError(
                f"{self._label} only grows, so a key cannot be deleted; "
                "freeze() it, and change a dict(...) of the snapshot"
            )

    def _by_member(self, handler: Callable[..., object]) -> Callable[[object], object]:
        def call(key: object) -> object:
            part = self._state[key]
            return handler(key, part._peek() if isinstance(part, IVar) else part)

        return call

    def _part(self, key: Hashable) -> LVar[T]:
        part = self._state.get(key)
        if part is None and (part := self._empty.get(key)) is None:
            self._empty[key] = part = LVar(self._lattice.values)
            self._hold(key, part)
            if self._inherited is not None:
                part._end(self._inherited)
        return part

    def _parts(self) -> list[LVar[T]]:
        return [*self._state.values(), *self._empty.values()]

    def _label_of(self, key: Hashable) -> str:
        return f"key {brief(key)} of {self._label}"

    def put(self, mapping: Mapping[K, T], /) -> None:
        """Put each value of `mapping` into the LVar at its key. If one is refused, all are."""
        super().put(mapping)

    def _join(self, value: Mapping[K, T]) -> None:
        if self._inherited is None:
            super()._join(value)
        else:
            self._put_late(value)

    def _vet(self, value: Mapping[K, T]) -> None:
        if self._inherited is not None:
            self._put_late(value)
            return
        for key, item in value.items():
            part = self._state.get(key)
            if part is None and self._pinned:
                part = self._empty.get(key)
            if part is not None:
                part._vet(item)

    def _part_grew(self, key: Hashable, update: object, members: Sequence[object] = ()) -> None:
        if key not in self._state:
            self._state[key] = self._empty.pop(key)
            members = (key,)
        super()._part_grew(key, update, members)

    def _part_ended(self, key: Hashable, ending: Ending) -> None:
        if key not in self._state:
            self._pinned.add(self._empty[key])
        super()._part_ended(key, ending)

    def _fail(self, error: BaseException) -> None:
        if self._inherited is None and self._ending is not None and self._ending.how == "failed":
            self._stop(Ending("failed", error))  # So far, only some of the keys have failed.
        else:
            super()._fail(error)

    def _end(self, ending: Ending) -> None:
        if ending.overrides(self._inherited):
            self._inherited = ending
            super()._end(ending)


class _MapVar(LMap[K, T], serves=MapOf):
    __slots__ = ()

    def __init__(self, lattice: MapOf[K, T], *, name: str | None = None) -> None:
        self._start_map(lattice, name)
