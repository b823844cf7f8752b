"""Values as bytes: format version 1, as docs/redis.md specifies it.

A value is JSON. What JSON lacks is an array that starts with a tag. Stored data outlives the
release that wrote it, so nothing written here may change, and new types need new tags.

A value also has an *identity*: bytes that are the same for values that are `==`, such as `1`,
`1.0` and `True`. It lets the server, which compares only bytes, tell which keys are the same key.
"""

from __future__ import annotations

import base64
import json
import math
from collections.abc import Callable, Iterable
from datetime import UTC, date, datetime, time, timedelta, timezone
from decimal import Decimal
from fractions import Fraction
from typing import Any
from uuid import UUID
from zoneinfo import ZoneInfo

from .._messages import brief
from ..lattices import BOTTOM, MapOf, SetOf
from .codec import Codec

_PLAIN_INTS = range(-(2**64) + 1, 2**64)
DEEPEST = 100
_LARGEST_EXPONENT = 10_000

_FrozenSet = type(SetOf[Any]().snapshot(()))
_FrozenMap: Any = type(MapOf[Any, Any]().bottom)

_dump = json.JSONEncoder(ensure_ascii=False, separators=(",", ":"), check_circular=False).encode
_parse = json.JSONDecoder().raw_decode


def _base64(data: bytes | bytearray) -> tuple[str]:
    return (base64.b64encode(data).decode(),)


def _clock(value: time | datetime) -> tuple[Any, ...]:
    return value.replace(tzinfo=None).isoformat(), value.tzinfo, value.fold


def _unclock(kind: type[time | datetime]) -> Callable[..., Any]:
    return lambda text, zone, fold: kind.fromisoformat(text).replace(tzinfo=zone, fold=fold)


def _zone_key(zone: ZoneInfo) -> tuple[str]:
    if zone.key is None:
        raise ValueError(f"cannot store {zone!r}, which has no key; make it with ZoneInfo(key)")
    return (zone.key,)


def _flatten(mapping: dict[Any, Any]) -> list[Any]:
    return [item for pair in mapping.items() for item in pair]


def _pair_up(*items: Any) -> dict[Any, Any]:
    return dict(zip(items[::2], items[1::2], strict=True))


# Each type's tag, its parts, and how the parts make a value again.
_TAGGED: dict[type, tuple[str, Callable[[Any], Iterable[Any]], Callable[..., Any]]] = {
    int: ("int", lambda n: (f"{n:x}",), lambda digits: int(digits, 16)),
    float: ("float", lambda x: (repr(x),), float),
    complex: ("complex", lambda z: (z.real, z.imag), complex),
    Decimal: ("decimal", lambda d: (str(d).upper(),), Decimal),
    Fraction: ("fraction", Fraction.as_integer_ratio, Fraction),
    bytes: ("bytes", _base64, base64.b64decode),
    bytearray: ("bytearray", _base64, lambda text: bytearray(base64.b64decode(text))),
    list: ("list", iter, lambda *items: list(items)),
    tuple: ("tuple", iter, lambda *items: items),
    set: ("set", iter, lambda *items: set(items)),
    frozenset: ("frozenset", frozenset.__iter__, lambda *items: frozenset(items)),
    dict: ("dict", _flatten, _pair_up),
    _FrozenMap: ("frozenmap", _flatten, lambda *items: _FrozenMap(_pair_up(*items))),
    date: ("date", lambda day: (day.isoformat(),), date.fromisoformat),
    time: ("time", _clock, _unclock(time)),
    datetime: ("datetime", _clock, _unclock(datetime)),
    timedelta: ("timedelta", lambda span: (span.days, span.seconds, span.microseconds), timedelta),
    timezone: ("timezone", lambda zone: (zone.utcoffset(None),), timezone),
    ZoneInfo: ("zoneinfo", _zone_key, ZoneInfo),
    UUID: ("uuid", lambda uuid: (str(uuid),), UUID),
    type(BOTTOM): ("bottom", lambda _: (), lambda: BOTTOM),
}
_TAGGED[_FrozenSet] = _TAGGED[frozenset]
_BUILDERS = {tag: build for tag, _, build in _TAGGED.values()}


def _representative(value: Any) -> Any:
    """The one value that stands for all those equal to `value`, looking one level deep."""
    if isinstance(value, int | float | complex | Decimal | Fraction):
        return _simplest(value)
    if isinstance(value, str):
        return str.__str__(value)
    if isinstance(value, tuple):
        return tuple(value)
    if isinstance(value, datetime) and value.utcoffset() is not None:
        return value.astimezone(UTC)
    return value


def _simplest(number: Any) -> Any:
    if number != number:
        raise ValueError(
            f"{number!r} is not equal to itself, so no process could find it again in a set or a "
            "map; use None, or filter it out"
        )
    if isinstance(number, complex):
        if number.imag:
            return complex(number.real + 0.0, number.imag)  # Adding 0.0 turns -0.0 into 0.0.
        number = number.real
    if isinstance(number, Decimal) and abs(number.adjusted()) > _LARGEST_EXPONENT:
        raise ValueError(f"{number!r} has too large an exponent for a set element or a map key")
    try:
        ratio = Fraction(*number.as_integer_ratio())
    except OverflowError:
        return float(number)
    if ratio.denominator == 1:
        return ratio.numerator
    return float(ratio) if abs(ratio) < 2**53 and float(ratio) == ratio else ratio


def _to_bytes(tree: Any) -> bytes:
    return _dump(tree).encode("utf-8", "surrogatepass")


def too_deep() -> ValueError:
    return ValueError(f"cannot store a value nested more than {DEEPEST} deep, or a cycle")


class UnknownTypeError(ValueError):
    """A stored value has a tag or a codec that this process does not know."""


class Encoding:
    """The built-in types, and those of `codecs`.

    `given_to` names the function that takes `codecs=`, for errors to point to. A subclass adds
    types through `_take_apart_other` and `_other_builder`.
    """

    def __init__(self, codecs: Iterable[Codec[Any]] = (), given_to: str = "...") -> None:
        self._given_to = given_to
        self._by_name: dict[str, Codec[Any]] = {}
        self._by_type: dict[type, Codec[Any]] = {}
        for codec in codecs:
            if not isinstance(codec, Codec):
                raise TypeError(f"codecs must be Codec objects, not {codec!r}; try Codec.of(...)")
            if codec.type in _TAGGED or codec.type in (str, bool, type(None)):
                raise ValueError(f"{codec.type.__name__} is built in, and takes no codec")
            if codec.name in self._by_name or codec.type in self._by_type:
                raise ValueError(f"two codecs share the name or the type of {codec.name!r}")
            self._by_name[codec.name] = self._by_type[codec.type] = codec

    def encode(self, value: Any) -> bytes:
        if value is True:
            return b"true"
        if type(value) is int and value in _PLAIN_INTS:
            return b"%d" % value
        return _to_bytes(self._tree(value, False, 0))

    def encode_path(self, path: tuple[Any, ...]) -> tuple[bytes, bytes]:
        """Return `path` as a JSON array of identities, and as one of exact values."""
        for step in path:
            if type(step) is not str and not (type(step) is int and step in _PLAIN_INTS):
                exact = _to_bytes([self._tree(step, False, 0) for step in path])
                return _to_bytes([self._tree(step, True, 0) for step in path]), exact
        plain = b"[%b]" % b",".join(map(self.encode, path))
        return plain, plain

    def _tree(self, value: Any, identity: bool, depth: int) -> Any:
        if identity:
            value = _representative(value)
        kind = type(value)
        if (
            kind is str
            or kind is bool
            or value is None
            or (kind is int and value in _PLAIN_INTS)
            or (kind is float and math.isfinite(value))
        ):
            return value
        if depth == DEEPEST:
            raise too_deep()
        tag, inside = self._take_apart(value)
        # The floats inside a complex number are already in their one form.
        identity = identity and kind is not complex
        parts = [self._tree(part, identity, depth + 1) for part in inside]
        if tag in ("set", "frozenset"):
            parts.sort(key=_to_bytes)
        elif identity and tag in ("dict", "frozenmap"):
            pairs = sorted(zip(parts[::2], parts[1::2], strict=True), key=_to_bytes)
            parts = [part for pair in pairs for part in pair]
        return [tag, *parts]

    def _take_apart(self, value: Any) -> tuple[str, Iterable[Any]]:
        """Return the tag and the parts of a value that JSON lacks."""
        kind = type(value)
        if kind in _TAGGED:
            tag, take_apart, _ = _TAGGED[kind]
            return tag, take_apart(value)
        for base in kind.__mro__:
            if codec := self._by_type.get(base):
                return "codec", (codec.name, codec.encode(value))
        return self._take_apart_other(value)

    def _take_apart_other(self, value: Any) -> tuple[str, Iterable[Any]]:
        """Like `_take_apart`, for a type that is not built in and has no codec."""
        kind = type(value)
        raise TypeError(
            f"cannot store {brief(value)}: no codec handles {kind.__qualname__}; pass "
            f"{self._given_to}(codecs=[Codec.of({kind.__name__})]) for an enum or a record, "
            "or else a Codec(name, type, encode, decode)"
        )

    def decode(self, data: bytes) -> Any:
        return self._value(_from_bytes(data))

    def decode_path(self, data: bytes) -> tuple[Any, ...]:
        return tuple(map(self._value, _from_bytes(data)))

    def _value(self, tree: Any) -> Any:
        if type(tree) is not list:
            return tree
        tag, *parts = tree
        if tag == "codec":
            name, inner = parts
            if name not in self._by_name:
                raise UnknownTypeError(
                    f"a value needs the codec {name!r}; pass it to {self._given_to}(codecs=)"
                )
            return self._by_name[name].decode(self._value(inner))
        build = _BUILDERS.get(tag) or self._other_builder(tag)
        return build(*map(self._value, parts))

    def _other_builder(self, tag: str) -> Callable[..., Any]:
        """Return what undoes `_take_apart_other`."""
        raise UnknownTypeError(f"a value has the unknown tag {brief(tag)}; upgrade lvish")


def _from_bytes(data: bytes) -> Any:
    text = data.decode("utf-8", "surrogatepass")
    tree, end = _parse(text)
    if end != len(text) or type(tree) is dict:
        raise ValueError(f"{brief(data)} is not an encoded value")
    return tree
