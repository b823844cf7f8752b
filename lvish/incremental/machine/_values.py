"""Machine values, stores and primitive operations: the part of Figure 10 that is data."""

import operator
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from itertools import count
from typing import TypeAlias

Value: TypeAlias = int | str
"""A number, or the name of a location."""

Store: TypeAlias = Mapping[str, Sequence[Value | None]]
"""The entries at each location. None is an entry that has not been written."""

WORD = range(-(2**63), 2**63)

ARITHMETIC: dict[str, Callable[[int, int], int]] = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": operator.floordiv,
    "%": operator.mod,
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
}
BINARY = (*ARITHMETIC, "==", "!=")


class StuckError(ValueError):
    """No rule applies, as at a read of an entry that is out of bounds or was never written."""


def primapp(symbol: str, a: object, b: object) -> int:
    if symbol in ("==", "!="):
        return int((a == b) == (symbol == "=="))
    if not (isinstance(a, int) and isinstance(b, int)):
        raise StuckError(f"{symbol} takes numbers, and was given a location")
    if (b == 0 and symbol in "/%") or (result := int(ARITHMETIC[symbol](a, b))) not in WORD:
        raise StuckError(f"{a} {symbol} {b} is not a 64-bit number")
    return result


def checked_size(size: object) -> int:
    if not isinstance(size, int) or size < 0:
        raise StuckError(f"alloc takes a number from 0, not {size!r}")
    return size


def checked_offset(entries: Sequence[object], offset: object) -> int:
    """A number that is used as a location has no entries."""
    if not isinstance(offset, int) or not 0 <= offset < len(entries):
        raise StuckError(f"there is no entry at offset {offset!r}, among {len(entries)}")
    return offset


def unwritten(offset: object) -> StuckError:
    return StuckError(f"the entry at offset {offset} is read before it is written")


def checked_store(store: Store | None) -> Store:
    """A copy that no one can change, with no dangling location."""
    if not isinstance(store := {} if store is None else store, Mapping):
        raise TypeError(f"a store is a dict such as {{'array': [1, 2]}}, not {store!r}")
    for name, entries in store.items():
        if not isinstance(name, str) or not isinstance(entries, list | tuple):
            raise TypeError(f"a store maps a name to a list, not {name!r} to {entries!r}")
        check_values((entry for entry in entries if entry is not None), store)
    return {name: tuple(entries) for name, entries in store.items()}


def check_values(values: Iterable[Value], store: Store) -> None:
    for value in values:
        if not (value in WORD if type(value) is int else type(value) is str and value in store):
            raise ValueError(f"{value!r} is neither a 64-bit int nor a location in the store")


def fresh_locations(taken: Iterable[str]) -> Iterator[str]:
    taken = set(taken)
    return (name for number in count() if (name := f"#{number}") not in taken)
