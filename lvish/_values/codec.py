"""`Codec`: how a user's own type is stored."""

from __future__ import annotations

import builtins
import dataclasses
import enum
from collections.abc import Callable
from typing import Any, Generic, TypeVar

import attrs
from attrs import validators

T = TypeVar("T")


@attrs.frozen
class Codec(Generic[T]):
    """Stores the instances of one type. Every writer and reader needs it in its `codecs=`.

    Args:
        name: Stored beside each value, to find the codec again. It must never change.
        type: The class whose instances, and whose subclasses' instances, this stores.
        encode: Turns an instance into any value that can be stored. For set elements and map
            keys, equal instances must give equal values.
        decode: Turns that value back into an instance.
    """

    name: str = attrs.field(validator=validators.instance_of(str))
    type: builtins.type[T] = attrs.field(validator=validators.instance_of(builtins.type))
    encode: Callable[[T], Any] = attrs.field(validator=validators.is_callable())
    decode: Callable[[Any], T] = attrs.field(validator=validators.is_callable())

    @staticmethod
    def of(cls: builtins.type[T], /, *, name: str | None = None) -> Codec[T]:
        """Make the codec of an enum, a dataclass, an attrs class or a named tuple.

        An enum is stored as its value, and a record as a dict of its constructor's arguments.
        `name` defaults to the name of the class.
        """
        if not isinstance(cls, type):
            raise TypeError(f"Codec.of takes a class, not {cls!r}")
        kind: Any = cls
        name = cls.__name__ if name is None else name
        if issubclass(kind, enum.Enum):
            return Codec(name, cls, lambda member: member.value, kind)  # type: ignore[attr-defined]
        arguments = _arguments(kind)

        def encode(record: T) -> dict[str, Any]:
            if type(record) is not cls:
                raise TypeError(
                    f"a {type(record).__name__} would come back as a {cls.__name__}; "
                    f"add Codec.of({type(record).__name__}) too"
                )
            return {argument: getattr(record, field) for argument, field in arguments.items()}

        return Codec(name, cls, encode, lambda values: kind(**values))


def _arguments(kind: Any) -> dict[str, str]:
    """The constructor's arguments, each with the attribute that keeps it."""
    if dataclasses.is_dataclass(kind):
        return {field.name: field.name for field in dataclasses.fields(kind) if field.init}
    if attrs.has(kind):
        return {field.alias: field.name for field in attrs.fields(kind) if field.init}
    if issubclass(kind, tuple) and hasattr(kind, "_fields"):
        return {field: field for field in kind._fields}
    raise TypeError(
        f"{kind.__name__} is not an enum, a dataclass, an attrs class or a named tuple; "
        f"write Codec({kind.__name__!r}, {kind.__name__}, encode, decode)"
    )
