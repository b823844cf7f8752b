"""Processes that turn Python values into streams, checking them against their types."""

from __future__ import annotations

import reprlib
from collections.abc import Awaitable, Callable, Iterable, Iterator, Mapping, Sequence
from functools import partial
from itertools import chain, islice, pairwise
from typing import Any, NamedTuple

import numpy as np

from .._errors import ArgumentError, brief
from .._limits import DEFAULT_CHUNK, Limits, require_size
from .._types import (
    BOOL,
    FLAGS,
    INT,
    UNIT,
    CollectionType,
    Scalar,
    SequenceType,
    TupleType,
    Type,
    streams_of,
    unrolled,
)
from .chunks import LONGEST, NOTHING, Chunk, from_values, measure
from .flags import FlagCursor
from .processes import Errand, Process, Waiting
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


def is_tuple(kind: TupleType, value: object) -> bool:
    if isinstance(value, np.ndarray):
        return value.ndim > 0 and len(value) == len(kind.parts)
    return isinstance(value, tuple | list) and len(value) == len(kind.parts)


def _can_join(rows: Sequence[Any]) -> bool:
    """Whether `rows` are short arrays that differ only in length."""
    return (
        all(type(row) is np.ndarray and row.ndim for row in rows)
        and len({(row.dtype, row.shape[1:]) for row in rows}) == 1
        and sum(row.size for row in rows) <= LONGEST
    )


def open_streams(run: Run, kind: Type) -> list[Cursor]:
    """A cursor on a new stream, for each of those that values of `kind` enter or leave by."""
    kinds = streams_of(unrolled(kind))
    return [(FlagCursor if each is FLAGS else Cursor)(Stream(run)) for each in kinds]


class Feeder:
    """Writes values to streams. Whatever comes before a wrong value is written before it fails."""

    def __init__(self, run: Run, label: str) -> None:
        self._run = run
        self._label = label
        self._batch = min(run.chunk, BATCH)

    def refuse(self, kind: Type, value: object) -> ArgumentError:
        if isinstance(value, str) and isinstance(kind, CollectionType):
            hint = "encode text to bytes first"
        elif isinstance(value, Mapping) and isinstance(kind, CollectionType):
            hint = "pass its keys(), values() or items()"
        elif isinstance(kind, CollectionType):
            hint = "pass an iterable, bytes or an array, or a channel as a whole argument"
        elif isinstance(kind, TupleType):
            hint = f"pass a tuple of {'two' if len(kind.parts) == 2 else len(kind.parts)}"
        else:
            hint = "convert it first"
        found = f"{_Repr().repr(value)} ({type(value).__name__})"
        return ArgumentError(f"{self._label} has {found} where {kind} is needed; {hint}")

    def values(self, kind: Type, values: Sequence[Any], out: Sequence[Stream]) -> Process:
        """Write each of `values`, which are at most a batch."""
        self._run.effort += OBJECT_EFFORT * len(values) * (not isinstance(values, np.ndarray))
        if isinstance(kind, CollectionType):
            yield from self._sequences(kind, values, out)
            return
        if isinstance(kind, TupleType):
            good = yield from self._tuples(kind, values, out)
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
            out.write(from_values(values if classes == {int} else list(map(int, values))))
        return len(values)

    def _tuples(self, kind: TupleType, values: Any, out: Sequence[Stream]) -> Waiting[int]:
        table = type(values) is np.ndarray and values.shape[1:2] == (len(kind.parts),)
        good = len(values) if table else _count_good(values, partial(is_tuple, kind))
        failure = None
        for index, part in enumerate(kind.parts):
            column = values[:, index] if table else [value[index] for value in values[:good]]
            try:
                yield from self.values(part, column, out)
            except ArgumentError as error:
                failure = error  # The other parts of the tuples before it are still to come.
            out = out[sum(1 for _ in streams_of(unrolled(part))) :]
        if failure is not None:
            raise failure
        return good

    def _sequences(self, kind: CollectionType, values: Any, out: Sequence[Stream]) -> Process:
        if type(values) is np.ndarray and values.ndim > 1:
            rows, length, *rest = values.shape
            out[0].write_lengths(np.full(rows, length))
            yield from self.elements(kind, values.reshape(rows * length, *rest), out[1:])
            return
        flat = _FLAT.issuperset(map(type, values))
        if len(values) > 1 and (flat or _can_join(values)):
            out[0].write_lengths(np.fromiter(map(len, values), np.int64, len(values)))
            joined = chain.from_iterable(values) if flat else np.concatenate(values)
            yield from self.elements(kind, joined, out[1:])
            return
        for value in values:
            yield from self.elements(kind, value, out[1:], out[0])
            out[0].write_flags(_ONE_T, 0)
            yield None

    def elements(
        self, kind: CollectionType, value: Any, out: Sequence[Stream], flags: Stream | None = None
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
        self, kind: CollectionType, piece: Any, out: Sequence[Stream], flags: Stream | None
    ) -> Process:
        for batch in self._batches(kind, piece):
            if flags is not None:
                flags.write_flags(NOTHING.items, len(batch))
            yield from self.values(kind.element, batch, out)
            yield None

    def _batches(self, kind: CollectionType, value: Any) -> Iterator[Any]:
        if isinstance(value, _BUFFERS) and not isinstance(value, np.ma.MaskedArray):
            # NumPy would take bytes for one string, where it takes other buffers item by item.
            array = np.asarray(memoryview(value) if isinstance(value, bytes) else value)
            if not array.ndim:
                raise self.refuse(kind, value)
            most = self._batch if array.dtype == object else self._run.chunk
            columns = sum(each is not FLAGS for each in streams_of(unrolled(kind)))
            size = most * columns // max(array[:1].size, columns) or 1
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


def checked_items(kind: Type, items: object, name: str, limits: Limits) -> list[Any]:
    """The items of an input stream, as a list of plain Python values."""
    run, label = Run(DEFAULT_CHUNK, limits), f"input {name}"
    cursors = open_streams(run, kind)
    columns: list[list[Any]] = [[] for _ in cursors]
    for _ in Feeder(run, label).elements(SequenceType(kind), items, [c.stream for c in cursors]):
        for cursor, column in zip(cursors, columns, strict=True):
            while cursor.load:
                column += cursor.take().items.tolist()
            require_size(len(column), limits, label)
    values = columns.pop()
    if UNIT in streams_of(unrolled(kind)):
        values = [()] * len(values)
    for ends in reversed(columns):
        values = [values[start:stop] for start, stop in pairwise([0, *ends])]
    return values
