"""SNESL's types, and the streams that carry a value of each.

An `int` or a `bool` is one stream. A tuple is the streams of its parts, from left to right. A
sequence is a stream of flags, F for each element and then T, followed by its elements' streams.

A vector is one item of a stream, so it is passed around as cheaply as a number. A vector of tuples
is carried as a tuple of vectors: `[(int,[bool])]` is a stream of `[int]` and one of `[[bool]]`.
"""

from __future__ import annotations

from collections.abc import Iterator
from enum import Enum
from typing import TypeAlias

import attrs


class Scalar(Enum):
    """SNESL itself has only `INT` and `BOOL`."""

    INT = "int"
    BOOL = "bool"
    UNIT = "unit"
    FLAGS = "flags"  # Booleans that mark out segments. They differ only in how they are stored.

    @property
    def size(self) -> int:
        return 1

    def __str__(self) -> str:
        return self.value


INT, BOOL, UNIT, FLAGS = Scalar.INT, Scalar.BOOL, Scalar.UNIT, Scalar.FLAGS


@attrs.frozen
class TupleType:
    parts: tuple[Type, ...]

    @property
    def size(self) -> int:
        return 1 + sum(part.size for part in self.parts)

    def __str__(self) -> str:
        return f"({','.join(map(str, self.parts))})"


@attrs.frozen
class CollectionType:
    """A sequence or a vector. Python gives and gets both in the same way."""

    element: Type

    @property
    def size(self) -> int:
        return 1 + self.element.size


class SequenceType(CollectionType):
    def __str__(self) -> str:
        return f"{{{self.element}}}"


class VectorType(CollectionType):
    def __str__(self) -> str:
        return f"[{self.element}]"


Type: TypeAlias = Scalar | TupleType | CollectionType


def streams_of(kind: Type) -> Iterator[Type]:
    """What each stream of a value carries inside a program: a scalar, or vectors of one."""
    match kind:
        case TupleType(parts):
            for part in parts:
                yield from streams_of(part)
        case SequenceType(element):
            yield FLAGS
            yield from streams_of(element)
        case VectorType(element):
            yield from map(VectorType, streams_of(element))
        case _:
            yield kind


def unrolled(kind: Type) -> Type:
    """`kind` with sequences for its vectors, which is how a value enters and leaves a program."""
    match kind:
        case TupleType(parts):
            return TupleType(tuple(map(unrolled, parts)))
        case CollectionType(element):
            return SequenceType(unrolled(element))
    return kind
