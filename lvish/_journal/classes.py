"""Taking apart, and making again, the instances of classes that need no codec.

A record is restored attribute by attribute, as it stood. Its constructor is not called, since
converters, validators and `__post_init__` have had their turn, and a second might change it.
"""

from __future__ import annotations

import dataclasses
import enum
import functools
import inspect
import types
from collections.abc import Callable, Iterable
from typing import Any, Protocol

import attrs

_CACHED_HASH = "_attrs_cached_hash"  # It differs from process to process.


class Layout(Protocol):
    """How the instances of one class are stored."""

    tag: str

    def identity(self, value: Any) -> Iterable[object]:
        """The parts that tell `value` from other instances."""

    def parts(self, value: Any) -> Iterable[object]:
        """The parts from which `build` makes it again."""

    def build(self, *parts: Any) -> object: ...


def layout_of(cls: type) -> Layout | None:
    if issubclass(cls, enum.Enum):
        return _Enum(cls)
    if (fields := field_names(cls)) is not None:
        return _Record(cls, fields)
    for base in _pydantic_bases(cls):
        if base in _CONTENTS:
            return _Wrapper(cls, _CONTENTS[base])
    return None


def field_names(cls: Any) -> list[str] | None:
    """Return the fields of a dataclass, an attrs class, a named tuple or a pydantic model."""
    if issubclass(cls, tuple) and hasattr(cls, "_fields"):
        return list(cls._fields)
    if any(inspect.isbuiltin(vars(base).get("__new__")) for base in cls.__mro__[:-1]):
        return None  # A type written in C, such as a list, holds more than its attributes.
    if dataclasses.is_dataclass(cls):
        return [field.name for field in dataclasses.fields(cls)]
    if attrs.has(cls):
        return [field.name for field in attrs.fields(cls)]
    return list(cls.model_fields) if is_model(cls) else None


def is_model(cls: type) -> bool:
    return "BaseModel" in _pydantic_bases(cls) and hasattr(cls, "__pydantic_generic_metadata__")


def _pydantic_bases(cls: type) -> list[str]:
    return [
        base.__name__
        for base in cls.__mro__
        if base.__module__.partition(".")[0] in ("pydantic", "pydantic_core")
    ]


class _Enum:
    tag = "enum"

    def __init__(self, cls: type[enum.Enum]) -> None:
        self._cls = cls

    def parts(self, value: enum.Enum) -> Iterable[object]:
        # The name outlasts a renumbering, but a combination of flags has none of its own.
        if self._cls.__members__.get(value._name_) is value:
            return (value._name_,)
        return (None, value._value_)

    identity = parts

    def build(self, *parts: Any) -> object:
        if parts[0] is None:
            return self._cls(parts[1])
        if parts[0] not in self._cls.__members__:
            raise ValueError(f"{self._cls.__qualname__} no longer has the member {parts[0]}")
        return self._cls[parts[0]]


class _Record:
    tag = "record"

    def __init__(self, cls: type, fields: list[str]) -> None:
        self._cls = cls
        self._fields = fields
        self._listed = " ".join(sorted(fields))
        self._compared = sorted(fields)
        if is_model(cls):
            self._compared += ["__pydantic_extra__", "__pydantic_private__"]
        members = [pair for base in reversed(cls.__mro__) for pair in vars(base).items()]
        self._slots = {
            name: member
            for name, member in members
            if isinstance(member, types.MemberDescriptorType) and name != "__weakref__"
        }
        cached = {name for name, member in members if isinstance(member, functools.cached_property)}
        self._left_out = {"__orig_class__", *cached} - set(fields)

    def identity(self, value: object) -> Iterable[object]:
        for name in self._compared:
            yield name
            yield getattr(value, name, None)

    def parts(self, value: Any) -> Iterable[object]:
        state = dict(zip(self._fields, value, strict=True)) if isinstance(value, tuple) else {}
        state.update(getattr(value, "__dict__", ()))
        for name, slot in self._slots.items():
            try:
                state[name] = slot.__get__(value)
            except AttributeError:
                continue
        yield self._listed
        for name, attribute in state.items():
            if name not in self._left_out:
                yield name
                yield None if name == _CACHED_HASH else attribute

    def build(self, *parts: Any) -> object:
        if parts[0] != self._listed:
            raise ValueError(
                f"the fields of {self._cls.__qualname__} were ({parts[0]}), "
                f"and are now ({self._listed})"
            )
        state = dict(zip(parts[1::2], parts[2::2], strict=True))
        value: object
        if issubclass(self._cls, tuple):
            value = tuple.__new__(self._cls, [state.pop(name) for name in self._fields])
        else:
            value = object.__new__(self._cls)
        for name, attribute in state.items():
            if name in self._slots:
                self._slots[name].__set__(value, attribute)
            else:
                vars(value)[name] = attribute
        return value


def _secret(value: Any) -> tuple[object]:
    return (value.get_secret_value(),)


# What pydantic's own field types are made from, by the name of a base class.
_CONTENTS: dict[str, Callable[[Any], Iterable[object]]] = {
    **dict.fromkeys(["Secret", "SecretStr", "SecretBytes"], _secret),
    **dict.fromkeys(
        ["AnyUrl", "Url", "MultiHostUrl", "_BaseMultiHostUrl"], lambda url: (str(url),)
    ),
    "ByteSize": lambda size: (int(size),),
    "NameEmail": lambda address: (address.name, address.email),
}


class _Wrapper:
    tag = "wrapper"

    def __init__(self, cls: type, contents: Callable[[Any], Iterable[object]]) -> None:
        self._cls = cls
        self._contents = contents

    def parts(self, value: object) -> Iterable[object]:
        return self._contents(value)

    identity = parts

    def build(self, *parts: Any) -> object:
        return self._cls(*parts)
