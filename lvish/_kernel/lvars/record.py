"""The LVar of a `Product`: a record with an LVar for each field."""

from __future__ import annotations

from collections.abc import Hashable, Mapping

from ...lattices import Product
from .composite import _Composite
from .lvar import LVar


class _RecordVar(_Composite[str, object], serves=Product):
    __slots__ = ()

    def __init__(self, lattice: Product, *, name: str | None = None) -> None:
        self._start(lattice, {}, name)
        for field, values in lattice.fields.items():
            self._state[field] = part = LVar(values)
            self._hold(field, part)

    def _part(self, key: Hashable) -> LVar[object]:
        return self._state[key]

    def _label_of(self, key: Hashable) -> str:
        return f"field {key!r} of {self._label}"

    def _join(self, value: Mapping[str, object]) -> None:
        if self._ending is not None:
            self._put_late(value)
            return
        bottom = self._lattice.bottom
        super()._join({field: item for field, item in value.items() if item is not bottom[field]})

    def _vet(self, value: Mapping[str, object]) -> None:
        if self._ending is not None:
            self._put_late(value)
            return
        for field, item in value.items():
            self._state[field]._vet(item)
