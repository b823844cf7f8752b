"""A state as cells: the parts of it that can grow separately.

A map has cells for each key, a product for each field, and a set has one for each element. Any
other lattice is a single cell. A put sends only the cells that it touches, which is why its cost
does not depend on the size of the LVar.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple, TypeAlias

from .._values.encoding import Encoding
from ..lattices import BOTTOM, Chain, Flat, Lattice, MapOf, Max, Min, Or, Prefix, Product, SetOf

Path: TypeAlias = tuple[Any, ...]

_MEMBERSHIP = Or()


class Cell(NamedTuple):
    """`state`, at the end of a `path` of keys, fields and elements."""

    path: Path
    lattice: Lattice[Any]
    state: Any
    field: bytes
    """The cell's name in the server's hash, which is the same for equal paths."""
    stored: bytes


def make_cell(encoding: Encoding, path: Path, lattice: Lattice[Any], state: Any) -> Cell:
    field, exact = encoding.encode_path(path)
    stored = encoding.encode(state)
    return Cell(path, lattice, state, field, stored if exact == field else stored + b"\n" + exact)


def read_cell(encoding: Encoding, field: bytes, stored: bytes) -> tuple[Path, Any]:
    """Return the path and the state of a stored cell."""
    state, _, exact = stored.partition(b"\n")
    return encoding.decode_path(exact or field), state == b"true" or encoding.decode(state)


# These compare types exactly: a subclass may join in its own way, so it is a single cell.


def split(encoding: Encoding, lattice: Any, state: Any, path: Path) -> Iterator[Cell]:
    """Yield the cells of `state` that are above bottom."""
    kind = type(lattice)
    if kind is SetOf:
        for element in state:
            yield make_cell(encoding, (*path, element), _MEMBERSHIP, True)
    elif kind is MapOf or kind is Product:
        for key, item in state.items():
            yield from split(encoding, _part(lattice, key), item, (*path, key))
    elif not lattice.leq(state, lattice.bottom):
        yield make_cell(encoding, path, lattice, state)


def assemble(lattice: Any, cells: Iterable[tuple[Path, Any]], depth: int = 0) -> Any:
    """Return a value to put that holds `cells`. Their first `depth` steps lead to `lattice`."""
    kind = type(lattice)
    if kind is SetOf:
        return [path[depth] for path, _ in cells]
    if kind is MapOf or kind is Product:
        groups: dict[Any, list[tuple[Path, Any]]] = {}
        for cell in cells:
            groups.setdefault(cell[0][depth], []).append(cell)
        return {key: assemble(_part(lattice, key), at, depth + 1) for key, at in groups.items()}
    states = [state for _, state in cells]
    if len(states) > 1:
        raise Overlap
    return states[0] if states else lattice.bottom


class Overlap(Exception):
    """Two cells have equal paths, so no one value holds both."""


def _part(lattice: Any, key: Any) -> Any:
    return lattice.values if type(lattice) is MapOf else lattice.fields[key]


def signature(encoding: Encoding, lattice: Any) -> bytes:
    """Name `lattice`, so that every process can check that it means the same one."""
    kind = type(lattice)
    parts: list[bytes] = []
    if kind is MapOf:
        parts = [signature(encoding, lattice.values)]
        # A map whose keys cannot be sorted cannot be frozen, and all must agree on whether it is.
        if lattice.key is not None:
            parts.append(b"key")
    elif kind is Product:
        parts = sorted(
            encoding.encode(name) + b":" + signature(encoding, field)
            for name, field in lattice.fields.items()
        )
    elif kind is Chain:
        parts = [encoding.encode(level) for level in lattice.levels]
    elif kind is Max or kind is Min:
        parts = [] if lattice.bottom is BOTTOM else [encoding.encode(lattice.bottom)]
    elif kind not in (Flat, Or, Prefix, SetOf):
        # No module, which is `__main__` in one process and something else in the next.
        return b"Custom(%b)" % encoding.encode(kind.__name__)
    return b"%b(%b)" % (kind.__name__.encode(), b",".join(parts))
