"""Snapshots: a set and a dict that cannot change and that iterate in canonical order."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import NoReturn, Self, TypeVar

from ._order import in_canonical_order

T = TypeVar("T")
K = TypeVar("K")


class FrozenSet(frozenset[T]):
    """A frozenset that sorts itself the first time it is iterated."""

    __slots__ = ("_key", "_sorted")

    _key: Callable[[T], object] | None
    _sorted: list[T] | None

    def __new__(cls, items: Iterable[T] = (), key: Callable[[T], object] | None = None) -> Self:
        self = super().__new__(cls, items)
        self._key = key
        self._sorted = None
        return self

    def __iter__(self) -> Iterator[T]:
        if self._sorted is None:
            self._sorted = in_canonical_order(list(super().__iter__()), self._key)
        return iter(self._sorted)

    def __reduce__(self) -> tuple[object, ...]:
        return FrozenSet, (list(super().__iter__()), self._key)

    def __repr__(self) -> str:
        try:
            items = list(self)
        except TypeError:
            items = list(super().__iter__())
        return f"frozenset({{{', '.join(map(repr, items))}}})" if items else "frozenset()"


class FrozenMap(dict[K, T]):
    """A real dict, so that `json.dumps` and web frameworks accept it, with its writers removed."""

    __slots__ = ()

    def __init__(
        self, items: Mapping[K, T] | None = None, key: Callable[[K], object] | None = None
    ) -> None:
        if items:
            super().__init__((k, items[k]) for k in in_canonical_order(items.keys(), key))

    def _refuse(self, *args: object, **kwargs: object) -> NoReturn:
        raise TypeError("a frozen map cannot be changed; copy it with dict(...)")

    __setitem__ = __delitem__ = __ior__ = _refuse
    clear = pop = popitem = setdefault = update = _refuse

    def __hash__(self) -> int:  # type: ignore[override]
        return hash(frozenset(self.items()))

    def __reduce__(self) -> tuple[object, ...]:
        return _restore, (list(self.items()),)


def _restore(pairs: list[tuple[K, T]]) -> FrozenMap[K, T]:
    restored = FrozenMap[K, T]()
    dict.update(restored, pairs)
    return restored
