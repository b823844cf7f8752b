"""The canonical order: one total order on values, whatever the insertion order or hash seed.

Values sort by kind first and within a kind by content. Values that are `==` get equal keys, so
`1`, `1.0` and `True` land in the same place, whichever of them a set happened to keep.
"""

from __future__ import annotations

import dataclasses
import enum
import numbers
import re
from collections.abc import Callable, Collection, Mapping
from decimal import Decimal
from fractions import Fraction
from itertools import pairwise
from operator import itemgetter
from types import BuiltinFunctionType, FunctionType
from typing import Any, TypeVar

import attrs

from .._messages import brief

T = TypeVar("T")

_NONE, _NUMBER, _NAN, _STR, _BYTES, _TUPLE, _SET, _MAP, _RANGE, _NAMED, _ENUM, _RECORD, _OTHER = (
    range(13)
)


def canonical_key(value: Any) -> tuple[Any, ...]:
    """Return a sort key that puts values in the order in which snapshots iterate."""
    if value is None:
        return (_NONE,)
    if isinstance(value, str):
        return (_STR, str.__str__(value))
    if isinstance(value, numbers.Complex | Decimal):
        return (_NAN,) if value != value else (_NUMBER, _plain(value.real), _plain(value.imag))
    if isinstance(value, bytes):
        return (_BYTES, bytes(value))
    if isinstance(value, tuple):
        return (_TUPLE, *map(canonical_key, value))
    if isinstance(value, frozenset):
        return (_SET, *sorted(map(canonical_key, frozenset.__iter__(value))))
    if isinstance(value, Mapping):
        return (_MAP, *sorted(map(canonical_key, value.items())))
    if isinstance(value, range):
        return (_RANGE, len(value), *value[:2])
    if isinstance(value, type | FunctionType | BuiltinFunctionType):
        return (_NAMED, _name(value))
    kind: Any = type(value)
    if isinstance(value, enum.Enum):
        place = value.value if isinstance(value, enum.Flag) else list(kind).index(value)
        return (_ENUM, _name(kind), place)
    # Group by the class that defines `<`, so that its subclasses sort together.
    ordered = next(base for base in kind.__mro__ if "__lt__" in vars(base))
    if (fields := _compared_fields(value)) is not None:
        return (_RECORD, _name(kind), *map(canonical_key, fields))
    return (_OTHER, _name(kind if ordered is object else ordered), value)


def _plain(number: Any) -> Any:
    try:
        return int(number) if number == int(number) else number
    except OverflowError:
        return float(number)


def _name(named: Any) -> str:
    return f"{named.__module__}.{named.__qualname__}"


def _compared_fields(record: Any) -> list[Any] | None:
    """The values that decide `==` for a dataclass or attrs instance."""
    kind: Any = type(record)
    if kind.__eq__ is object.__eq__:
        return None
    if dataclasses.is_dataclass(kind):
        return [getattr(record, field.name) for field in dataclasses.fields(kind) if field.compare]
    if attrs.has(kind):
        pairs = [(field, getattr(record, field.name)) for field in attrs.fields(kind) if field.eq]
        return [field.eq_key(item) if field.eq_key else item for field, item in pairs]
    return None


def spell(value: object) -> str:
    """Return a name for `value` that is the same on every run, and for equal built-in values."""
    return _spell_key(canonical_key(value))


def _spell_key(key: tuple[Any, ...]) -> str:
    kind, *parts = key
    if kind in (_NONE, _NAN):
        return "None" if kind == _NONE else "nan"
    if kind == _NUMBER:
        real, imaginary = map(_spell_real, parts)
        return real if imaginary == "0" else f"complex({real}, {imaginary})"
    if kind in (_TUPLE, _SET, _MAP):
        form = {_TUPLE: "({})", _SET: "{{{}}}", _MAP: "dict({})"}[kind]
        return form.format(", ".join(map(_spell_key, parts)))
    if kind == _RANGE:
        return f"range(length={parts[0]}, first={parts[1:]})"
    if kind == _NAMED:
        return str(parts[0])
    if kind == _ENUM:
        return f"{parts[0]}[{parts[1]}]"
    if kind == _RECORD:
        return f"{parts[0]}({', '.join(map(_spell_key, parts[1:]))})"
    text = repr(parts[-1])
    if kind == _OTHER and re.search(r" at 0x[0-9a-fA-F]+", text):
        raise TypeError(
            f"a handler's pedigree is named by its element, and {text} has no name that lasts "
            "from run to run; give its class a __repr__ that shows no address"
        )
    return text


def _spell_real(number: Any) -> str:
    if isinstance(number, int):
        return str(number)
    return repr(float(number)) if float(number) == number else str(Fraction(number))


def in_canonical_order(values: Collection[T], key: Callable[[T], object] | None) -> list[T]:
    """Sort distinct `values`, or raise `TypeError` if any two have no definite order."""
    if key is None and set(map(type, values)) in ({int}, {str}, {bytes}):
        return sorted(values)  # type: ignore[type-var]
    keyed = [
        (canonical_key(v) if key is None else (canonical_key(key(v)), canonical_key(v)), v)
        for v in values
    ]
    remedy = "give their class a total `<`, or pass a key= that tells them apart"
    try:
        keyed.sort(key=itemgetter(0))
        ties = [(a, b) for (low, a), (high, b) in pairwise(keyed) if not low < high and a == a]
    except TypeError as error:
        raise TypeError(f"cannot put these in a repeatable order ({error}); {remedy}") from None
    if ties:
        a, b = map(brief, ties[0])
        raise TypeError(f"cannot put {a} and {b} in a repeatable order; {remedy}")
    return [value for _, value in keyed]
