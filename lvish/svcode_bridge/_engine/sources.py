"""Processes that turn Python values into streams, checking them against their types."""

from __future__ import annotations

import reprlib
from collections.abc import Awaitable, Callable, Iterable, Iterator, Mapping, Sequence
from itertools import chain, islice
from typing import Any, NamedTuple

import numpy as np

from .._errors import ArgumentError, brief
from .._limits import DEFAULT_CHUNK, Limits, require_size
from .._types import BOOL, INT, UNIT, PairType, Scalar, SequenceType, Type, streams_of
from .chunks import NOTHING, Chunk, measure
from .processes import Errand, Process
from .streams import Cursor, Run, Stream

BATCH = 1 << 13  # Python objects converted in one step.
OBJECT_EFFORT = 100

_ACCEPTED: dict[Scalar, tuple[type, ...]] = {INT: (int, np.integer), BOOL: (bool, np.bool_)}
_BUFFERS = (bytes, bytearray, memoryview, np.ndarray)
_FLAT = {list, tuple, bytes}
_ONE_T = np.zeros(1, np.int64)


class Feed(NamedTuple):
    """A sequence that arrives in pieces, each an iterable of its elements.

    `pieces` is an iterable of them, or an async function that returns a list of the next ones.
    That returns an empty list at the end, and returns any exception instead of raising it.
    """

    pieces: Iterable[Any] | Callable[[], Awaitable[Any]]


class _Repr(reprlib.Repr):
    def repr_int(self, x: int, level: int) -> str:
        return brief(x)


def _fits(kind: Scalar, cls: type) -> bool:
    return issubclass(cls, _ACCEPTED[kind]) and not (
        kind is INT and issubclass(cls, bool | np.timedelta64)
    )


def _count_good(values: Sequence[Any], good: Callable[[Any], bool]) -> int:
    return next((index for index, value in enumerate(values) if not good(value)), len(values))


def is_pair(value: object) -> bool:
    if isinstance(value, np.ndarray):
        return value.ndim > 0 and len(value) == 2
    return isinstance(value, tuple | list) and len(value) == 2


class Feeder:
    """Writes values to streams. Whatever comes before a wrong value is written before it fails."""

    def __init__(self, run: Run, label: str) -> None:
        self._run = run
        self._label = label
        self._batch = min(run.chunk, BATCH)

    def refuse(self, kind: Type, value: object) -> ArgumentError:
        if isinstance(value, str) and isinstance(kind, SequenceType):
            hint = "encode text to bytes first"
        elif isinstance(value, Mapping) and isinstance(kind, SequenceType):
            hint = "pass its keys(), values() or items()"
        elif isinstance(kind, SequenceType):
            hint = "pass an iterable, bytes or an array, or a channel as a whole argument"
        else:
            hint = "pass a tuple of two" if isinstance(kind, PairType) else "convert it first"
        found = f"{_Repr().repr(value)} ({type(value).__name__})"
        return ArgumentError(f"{self._label} has {found} where {kind} is needed; {hint}")

    def values(self, kind: Type, values: Sequence[Any], out: Sequence[Stream]) -> Process:
        """Write each of `values`, which are at most a batch."""
        self._run.effort += OBJECT_EFFORT * len(values) * (not isinstance(values, np.ndarray))
        if isinstance(kind, SequenceType):
            yield from self._sequences(kind, values, out)
            return
        if isinstance(kind, PairType):
            good = _count_good(values, is_pair)
            yield from self._pairs(kind, values[:good], out)
        else:
            good = self._scalars(kind, values, out[0])
        if good < len(values):
            raise self.refuse(kind, values[good])

    def _scalars(self, kind: Scalar, values: Any, out: Stream) -> int:
        flat = isinstance(values, np.ndarray) and values.ndim == 1 and values.dtype != object
        if kind is UNIT:
            good = _count_good(values, lambda value: type(value) is tuple and not value)
            out.write(Chunk(np.zeros(good, bool), 1))
            return good
        classes = {values.dtype.type} if flat else set(map(type, values))
        if not all(_fits(kind, cls) for cls in classes):
            values = list(values[: _count_good(values, lambda value: _fits(kind, type(value)))])
        if kind is BOOL:
            out.write(Chunk(np.array(values, bool), 1))
        elif isinstance(values, np.ndarray) and flat:
            out.write(measure(values.copy()))
        else:
            exact = values if classes == {int} else list(map(int, values))
            try:
                out.write(measure(np.array(exact, np.int64)))
            except OverflowError:
                out.write(measure(np.array(exact, object)))
        return len(values)

    def _pairs(self, kind: PairType, values: Sequence[Any], out: Sequence[Stream]) -> Process:
        split = sum(1 for _ in streams_of(kind.left))
        lefts, rights = [value[0] for value in values], [value[1] for value in values]
        try:
            yield from self.values(kind.left, lefts, out[:split])
        except ArgumentError:
            yield from self.values(kind.right, rights, out[split:])  # Finish the pairs before it.
            raise
        yield from self.values(kind.right, rights, out[split:])

    def _sequences(self, kind: SequenceType, values: Any, out: Sequence[Stream]) -> Process:
        if type(values) is np.ndarray and values.ndim > 1:
            rows, length, *rest = values.shape
            out[0].write_lengths(np.full(rows, length))
            yield from self.elements(kind, values.reshape(rows * length, *rest), out[1:])
            return
        if len(values) > 1 and _FLAT.issuperset(map(type, values)):
            out[0].write_lengths(np.fromiter(map(len, values), np.int64, len(values)))
            yield from self.elements(kind, chain.from_iterable(values), out[1:])
            return
        for value in values:
            yield from self.elements(kind, value, out[1:], out[0])
            out[0].write_flags(_ONE_T, 0)
            yield None

    def elements(
        self, kind: SequenceType, value: Any, out: Sequence[Stream], flags: Stream | None = None
    ) -> Process:
        """Write the elements of one sequence, and an F for each to `flags`."""
        if not isinstance(value, Feed):
            yield from self._piece(kind, value, out, flags)
        elif isinstance(value.pieces, Iterable):
            for piece in value.pieces:
                yield from self._piece(kind, piece, out, flags)
                yield None
        else:
            while not isinstance(pieces := (yield Errand(value.pieces)), Exception):
                if not pieces:
                    return
                yield from self.elements(kind, Feed(pieces), out, flags)
            raise pieces

    def _piece(
        self, kind: SequenceType, piece: Any, out: Sequence[Stream], flags: Stream | None
    ) -> Process:
        for batch in self._batches(kind, piece):
            if flags is not None:
                flags.write_flags(NOTHING.items, len(batch))
            yield from self.values(kind.element, batch, out)
            yield None

    def _batches(self, kind: SequenceType, value: Any) -> Iterator[Any]:
        if isinstance(value, _BUFFERS) and not isinstance(value, np.ma.MaskedArray):
            array = np.frombuffer(value, np.uint8) if type(value) is bytes else np.asarray(value)
            if not array.ndim:
                raise self.refuse(kind, value)
            size = self._run.chunk if array.ndim == 1 and array.dtype != object else self._batch
            yield from (array[start : start + size] for start in range(0, len(array), size))
            return
        if isinstance(value, str | Mapping):
            raise self.refuse(kind, value)
        try:
            items = iter(value)
        except TypeError:
            raise self.refuse(kind, value) from None
        while True:
            batch: list[Any] = []
            try:
                batch.extend(islice(items, self._batch))
            except Exception:
                yield batch
                raise
            if not batch:
                return
            yield batch


def checked_items(kind: Scalar, items: object, name: str, limits: Limits) -> list[Any]:
    """The items of an input stream, as a list of plain Python values."""
    run, label = Run(DEFAULT_CHUNK, limits), f"input {name}"
    cursor = Cursor(Stream(run))
    values: list[Any] = []
    for _ in Feeder(run, label).elements(SequenceType(kind), items, [cursor.stream]):
        while cursor.ready:
            values += cursor.take().items.tolist()
        require_size(len(values), limits, label)
    return [()] * len(values) if kind is UNIT else values
