"""Lattices whose states have parts, and the thresholds that read one part."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import attrs

from .._messages import brief
from ._frozen import FrozenMap, FrozenSet
from ._lattice import BOTTOM, TOP, K, Lattice, T, Top, require_lattice
from ._scalars import Flat
from ._threshold import ANY_VALUE, AtLeast, OneOf, Threshold, as_threshold


@attrs.frozen(repr=False)
class SetOf(Lattice[frozenset[T]]):
    """A growing set of hashable elements.

    Args:
        key: Sorts a snapshot whose elements have no order of their own.
    """

    key: Callable[[T], object] | None = attrs.field(default=None, kw_only=True)
    bottom: frozenset[T] = attrs.field(default=frozenset(), init=False)

    def coerce(self, value: Any, /) -> frozenset[T]:
        if isinstance(value, str | bytes) or not isinstance(value, Iterable):
            shown = brief(value)
            raise TypeError(
                f"expected a collection of elements, not {shown}; "
                f"for one element write {{{shown}}}, or use add() or wait_for()"
            )
        return frozenset(value)

    def join(self, a: frozenset[T], b: frozenset[T], /) -> frozenset[T]:
        return a if b <= a else a | b

    def leq(self, a: frozenset[T], b: frozenset[T], /) -> bool:
        return a <= b

    def snapshot(self, state: Iterable[T], /) -> frozenset[T]:
        return FrozenSet(state, self.key)


def _require_mapping(lattice: Lattice[T], value: object) -> None:
    if not isinstance(value, Mapping):
        raise TypeError(f"{lattice!r} takes a mapping such as a dict, not {brief(value)}")


@attrs.frozen(repr=False)
class MapOf(Lattice[Mapping[K, T]]):
    """A growing map, joined key by key. A key whose value is at bottom is absent.

    Args:
        values: The lattice at every key.
        key: Sorts a snapshot whose keys have no order of their own.
    """

    values: Lattice[T] = attrs.field(factory=Flat)
    key: Callable[[K], object] | None = attrs.field(default=None, kw_only=True)
    bottom: Mapping[K, T] = attrs.field(default=FrozenMap(), init=False)

    def __attrs_post_init__(self) -> None:
        require_lattice(self.values, "a map's values")

    def coerce(self, value: Any, /) -> Mapping[K, T]:
        _require_mapping(self, value)
        values = self.values
        pairs = ((key, values.coerce(item)) for key, item in value.items())
        return {key: item for key, item in pairs if not values.leq(item, values.bottom)}

    def join(self, a: Mapping[K, T], b: Mapping[K, T], /) -> Mapping[K, T] | Top:
        merged = dict(a)
        for key, item in b.items():
            joined = self.values.join(a[key], item) if key in a else item
            if joined is TOP:
                return TOP
            merged[key] = joined
        return merged

    def leq(self, a: Mapping[K, T], b: Mapping[K, T], /) -> bool:
        values = self.values
        return all(values.leq(item, b.get(key, values.bottom)) for key, item in a.items())

    def snapshot(self, state: Mapping[K, T], /) -> Mapping[K, T]:
        return FrozenMap({key: self.values.snapshot(item) for key, item in state.items()}, self.key)

    def at(self, key: K, threshold: object = ANY_VALUE, /) -> Threshold[T]:
        """Wait for `threshold` at `key`; with none, for the value of a write-once key."""
        return _Part(key, as_threshold(threshold))

    def __repr__(self) -> str:
        return f"MapOf({self.values!r})"


@attrs.frozen(init=False, repr=False)
class Product(Lattice[Mapping[str, Any]]):
    """A record with a lattice for each field. A put is a dict of any of the fields."""

    fields: Mapping[str, Lattice[Any]]
    bottom: Mapping[str, Any] = attrs.field(eq=False)

    def __init__(self, /, **fields: Lattice[Any]) -> None:
        for name, lattice in fields.items():
            require_lattice(lattice, f"field {name!r}")
        bottom = FrozenMap({name: lattice.bottom for name, lattice in fields.items()})
        self.__attrs_init__(FrozenMap(fields), bottom)

    def _field(self, name: str) -> Lattice[Any]:
        if name not in self.fields:
            raise ValueError(f"{self!r} has no field {name!r}")
        return self.fields[name]

    def coerce(self, value: Any, /) -> Mapping[str, Any]:
        _require_mapping(self, value)
        return {**self.bottom, **{name: self._field(name).coerce(v) for name, v in value.items()}}

    def join(self, a: Mapping[str, Any], b: Mapping[str, Any], /) -> Mapping[str, Any] | Top:
        merged = {name: field.join(a[name], b[name]) for name, field in self.fields.items()}
        return TOP if any(item is TOP for item in merged.values()) else merged

    def leq(self, a: Mapping[str, Any], b: Mapping[str, Any], /) -> bool:
        return all(field.leq(a[name], b[name]) for name, field in self.fields.items())

    def snapshot(self, state: Mapping[str, Any], /) -> Mapping[str, Any]:
        return FrozenMap({name: field.snapshot(state[name]) for name, field in self.fields.items()})

    def at(self, field: str, threshold: object = ANY_VALUE, /) -> Threshold[Any]:
        """Wait for `threshold` in `field`; with none, for the value of a write-once field."""
        part = _Part(field, as_threshold(threshold))
        part.bind(self)
        return part

    def __repr__(self) -> str:
        return f"Product({', '.join(f'{name}={field!r}' for name, field in self.fields.items())})"


@attrs.frozen(repr=False)
class Prefix(Lattice[tuple[T, ...]]):
    """A growing sequence. Of two puts one must start with the other, or they conflict."""

    bottom: tuple[T, ...] = attrs.field(default=(), init=False)

    def coerce(self, value: Any, /) -> tuple[T, ...]:
        if not isinstance(value, Sequence):
            raise TypeError(f"Prefix() takes the whole sequence so far, not {brief(value)}")
        return tuple(value)

    def join(self, a: tuple[T, ...], b: tuple[T, ...], /) -> tuple[T, ...] | Top:
        if self.leq(b, a):
            return a
        return b if self.leq(a, b) else TOP

    def leq(self, a: tuple[T, ...], b: tuple[T, ...], /) -> bool:
        return len(a) <= len(b) and a == b[: len(a)]

    def at(self, index: int, /) -> Threshold[T]:
        """Wait for the item at `index`, counted from 0."""
        if not isinstance(index, int) or index < 0:
            raise ValueError(f"an index must be a whole number from 0, not {index!r}")
        return Item(index)


@attrs.frozen(repr=False)
class _Part(Threshold[Any]):
    key: Any
    inner: Threshold[object]

    def bind(self, lattice: Lattice[Any], /) -> Callable[[Any], Any]:
        if isinstance(lattice, Product):
            part = lattice._field(self.key)
        elif isinstance(lattice, MapOf):
            part = lattice.values
        else:
            raise TypeError(f"{self!r} reads a Product or a MapOf, not {lattice!r}")
        test = self.inner.bind(part)
        return lambda state: test(state.get(self.key, part.bottom))

    def __repr__(self) -> str:
        return f"{self.inner!r} at {self.key!r}"


@attrs.frozen(repr=False)
class Item(Threshold[Any]):
    index: int

    def bind(self, lattice: Lattice[Any], /) -> Callable[[Any], Any]:
        if not isinstance(lattice, Prefix):
            raise TypeError(f"{self!r} reads a Prefix, not {lattice!r}")
        return lambda state: state[self.index] if self.index < len(state) else BOTTOM

    def __repr__(self) -> str:
        return f"item {self.index}"


class Clause(NamedTuple):
    """One way to meet a threshold of a map or a product: a threshold at each of some parts."""

    needs: list[tuple[Hashable, object]]
    answer: Callable[[object], object]  # Given what the last of `needs` to be met returned.


def clauses_of(threshold: object, lattice: Lattice[Any]) -> list[Clause] | None:
    """Take a built-in threshold apart, or return None for one that needs the whole state."""
    threshold = as_threshold(threshold)
    if isinstance(threshold, _Part):
        if isinstance(lattice, Product):
            lattice._field(threshold.key)
        inner = threshold.inner
        if isinstance(inner, AtLeast):
            return [Clause([(threshold.key, inner.element)], _always(inner.element))]
        return [Clause([(threshold.key, inner)], lambda found: found)]
    if isinstance(threshold, AtLeast):
        groups = [(threshold.element, [lattice.coerce(threshold.element)])]
    elif isinstance(threshold, OneOf):
        groups = threshold.groups(lattice)
    else:
        return None
    return [
        Clause(list(state.items()), _always(member)) for member, group in groups for state in group
    ]


def _always(answer: object) -> Callable[[object], object]:
    return lambda _: answer
