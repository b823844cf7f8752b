"""Processes that build Python values from streams.

There is a builder for each part of a type. Its `more` waits until it has at least one whole value,
and makes as many as it can without waiting. So a value is handed over as soon as it is complete.
It is told how many elements come `before` its next value in the result, so that `Limits.result`
stops all the parts of one value together.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Awaitable, Callable, Iterator
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np

from .._limits import require_size
from .._types import UNIT, CollectionType, Scalar, SequenceType, TupleType, Type
from .chunks import NOTHING, Array
from .flags import FlagCursor, Window
from .processes import Errand, Misfit, Process, Waiting
from .sources import BATCH, OBJECT_EFFORT
from .streams import Cursor, Run

Send = Callable[[list[Any]], Awaitable[object]]


class _Builder(ABC):
    """Holds finished `values`, and in `sizes` the number of elements in each."""

    def __init__(self) -> None:
        self.values: list[Any] = []
        self.sizes = NOTHING.items

    @abstractmethod
    def _build(self, before: int) -> Process: ...

    def more(self, before: int = 0) -> Process:
        while not self.values:
            yield from self._build(before)

    def pop(self, count: int) -> tuple[list[Any], Array]:
        values, sizes = self.values[:count], self.sizes[:count]
        self.values, self.sizes = self.values[count:], self.sizes[count:]
        return values, sizes

    def window(
        self, flags: FlagCursor, before: int = 0
    ) -> Waiting[tuple[Window, list[Any], Array]]:
        """Read some flags that are ready, with a value and its size for each F."""
        if flags.ahead:
            yield from self.more(before)
        window = flags.window(len(self.values), BATCH)
        flags.stream.run.effort += OBJECT_EFFORT * (window.falses + 4 * len(window.ends))
        return window, *self.pop(window.falses)


class _Scalars(_Builder):
    def __init__(self, kind: Scalar, cursor: Cursor) -> None:
        super().__init__()
        self._kind = kind
        self._cursor = cursor

    def _build(self, before: int) -> Process:
        chunk = (yield from self._cursor.wait()).cut(0, BATCH)
        self._cursor.skip(count := len(chunk.items))
        self.values = [()] * count if self._kind is UNIT else chunk.items.tolist()
        self.sizes = np.full(count, chunk.words)


class _Tuples(_Builder):
    def __init__(self, parts: list[_Builder]) -> None:
        super().__init__()
        self._parts = parts

    def _build(self, before: int) -> Process:
        for part in self._parts:
            yield from part.more(before)
            before += int(part.sizes[0])
        count = min(len(part.values) for part in self._parts)
        columns, sizes = zip(*(part.pop(count) for part in self._parts), strict=True)
        self.values, self.sizes = list(zip(*columns, strict=True)), np.sum(sizes, axis=0)


class _Sequences(_Builder):
    def __init__(self, flags: FlagCursor, elements: _Builder, require: Callable[[int], None]):
        super().__init__()
        self._flags = flags
        self._elements = elements
        self._require = require
        self._unfinished: list[Any] = []
        self._size = 0

    def _build(self, before: int) -> Process:
        if not (yield self._flags):
            raise Misfit
        before += self._size
        self._require(before + self._flags.ahead)
        window, items, sizes = yield from self._elements.window(self._flags, before)
        bounds = window.bounds()
        pieces = [items[start:stop] for start, stop in pairwise(bounds.tolist())]
        # An empty sequence inside another takes memory too.
        totals = np.diff(np.concatenate(([0], np.maximum(sizes, 1).cumsum()))[bounds])
        totals[0] += self._size
        self._require(int(totals.max()))
        self._unfinished += pieces[0]
        pieces[0] = self._unfinished
        self._unfinished, self._size = pieces.pop(), int(totals[-1])
        self.values, self.sizes = pieces, totals[:-1]


def _builder(kind: Type, cursors: Iterator[Cursor], require: Callable[[int], None]) -> _Builder:
    match kind:
        case TupleType(parts):
            return _Tuples([_builder(part, cursors, require) for part in parts])
        case CollectionType(element):
            flags = next(cursors)
            assert isinstance(flags, FlagCursor)
            return _Sequences(flags, _builder(element, cursors, require), require)
    return _Scalars(kind, next(cursors))


class Sink:
    """Reads values. With `send` it hands them over in batches; without, it keeps them in `kept`."""

    def __init__(self, run: Run, label: str, send: Send | None) -> None:
        self._run = run
        self._require = partial(require_size, limits=run.limits, where=label)
        self._send = send
        self._size = 0
        self.kept: list[Any] = []

    def _deliver(self, values: list[Any], sizes: Array) -> Process:
        if self._send is None:
            self._size += int(sizes.sum())
            self._require(self._size)
            self.kept += values
        elif values:
            self._require(int(sizes.max()))
            yield Errand(partial(self._send, values))

    def value(self, kind: Type, cursors: list[Cursor]) -> Process:
        """Read one value. If it is a sequence that is to be sent, send its elements."""
        flags = cursors[0]
        if self._send is None or not isinstance(kind, SequenceType):
            builder = _builder(kind, iter(cursors), self._require)
            yield from builder.more()
            yield from self._deliver(*builder.pop(1))
            return
        assert isinstance(flags, FlagCursor)
        builder = _builder(kind.element, iter(cursors[1:]), self._require)
        while (yield flags):
            _, values, sizes = yield from builder.window(flags)
            yield from self._deliver(values, sizes)

    def items(self, kind: Type, cursors: list[Cursor]) -> Process:
        """Read a whole stream. For vectors, that is flags and then elements."""
        builder = _builder(kind, iter(cursors), self._require)
        while (yield cursors[0]):
            yield from builder.more()
            self._run.effort += OBJECT_EFFORT * len(builder.values)
            yield from self._deliver(*builder.pop(BATCH))
