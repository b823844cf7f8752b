"""Running a recursive function's small calls without building a network for each.

When a call is about to unfold, and its arguments are few and have all arrived, they are read as
Python values and the call is evaluated directly. If that gives up, nothing has been consumed or
written, and the call unfolds as usual. What was wasted is then owed: no more attempts are made
until networks have cost as much. So attempts that fail cost a constant factor at worst.
"""

from __future__ import annotations

from collections.abc import Generator, Iterator, Mapping, Sequence
from contextlib import suppress
from functools import cache
from itertools import pairwise
from typing import Any

import numpy as np

from ._engine.chunks import Array, Chunk, from_values, join, running_sum
from ._engine.flags import FlagCursor
from ._engine.plan import Plan, Step
from ._engine.streams import Cursor, Run, Stream
from ._engine.vectors import store
from ._errors import LimitError
from ._limits import MAX_LENGTH, SHORT_BITS
from ._snesl.direct import Compiled, Evaluation, GiveUp, compile_function
from ._snesl.syntax import Function
from ._svcode.instructions import Routine, reachable
from ._types import (
    BOOL,
    CollectionType,
    Scalar,
    SequenceType,
    TupleType,
    Type,
    VectorType,
    streams_of,
)

_SMALL = 4096  # Items in the arguments of one attempt.
_ROOM = 1 << 19
_STREAMING = 100_000  # An attempt gives nothing until it ends, and a reader may be waiting.

# The measure of an operation: its nanoseconds, its words at most, and how many equal a transducer.
_EFFORT = 40
_WORDS = 24
_TRANSDUCER = 600


class DirectFunctions:
    """A program's functions as Python code, each compiled when it is first called."""

    def __init__(
        self,
        functions: Mapping[str, Function],
        routines: Mapping[str, Routine],
        plans: Mapping[str, Plan],
    ) -> None:
        def compiled(name: str) -> Compiled | None:
            worth = _TRANSDUCER * (1 + len(plans[name].steps))
            return compile_function(functions[name], functions, worth)

        self.functions = functions
        self.compiled = cache(compiled)
        self.recursive = cache(lambda name: name in reachable(routines[name], routines))


class SmallCalls:
    """The attempts of one run."""

    def __init__(self, program: DirectFunctions, run: Run, *, streaming: bool) -> None:
        self._program = program
        self._run = run
        self._streaming = streaming
        self._owed = 0

    def attempt(
        self, step: Step, depth: int, inputs: Sequence[Cursor], outputs: Sequence[Stream]
    ) -> Generator[bool, None, bool]:
        """Try to make the calls that the control stream has ready, and say whether that worked."""
        program, run, name = self._program, self._run, step.parameter
        if not program.recursive(name) or (compiled := program.compiled(name)) is None:
            return False
        if self._owed <= 0 and sum(cursor.load for cursor in inputs[1:]) <= _SMALL:
            function = program.functions[name]
            room = min(_ROOM, run.memory.free // _WORDS)
            most = _STREAMING if self._streaming else MAX_LENGTH
            evaluation = Evaluation(program.compiled, run.limits, run.chunk, room, most)
            # Results that come before the limit on depth is met must still be streamed.
            with suppress(GiveUp, LimitError) if self._streaming else suppress(GiveUp):
                rows = _peek_at_arguments(function, inputs)
                calls = evaluation.calls(name, step.place, rows, depth)
                results = yield from self._pay(evaluation, calls)
                pieces = list(self._encode(function.result, results))
                _arguments(function, inputs)  # Now they are used up.
                for stream, piece in zip(outputs, pieces, strict=True):
                    if isinstance(piece, Chunk):
                        stream.write(piece)
                    else:
                        stream.write_lengths(piece)
                return True
            self._owed = evaluation.spent
        self._owed -= compiled.worth
        return False

    def _pay(
        self, evaluation: Evaluation, calls: Generator[None, None, list[Any]]
    ) -> Generator[bool, None, list[Any]]:
        """Run `calls`, and count what they spend as the run's work."""
        paid = 0
        while True:
            try:
                next(calls)
            except StopIteration as finished:
                return list(finished.value)
            finally:
                self._run.work += evaluation.spent - paid
                self._run.effort += _EFFORT * (evaluation.spent - paid)
                paid = evaluation.spent
            yield True

    def _encode(self, kind: Type, values: list[Any]) -> Iterator[Chunk | Array]:
        """For each stream of `values`, its items or the lengths of its segments."""
        if isinstance(kind, TupleType):
            for index, part in enumerate(kind.parts):
                yield from self._encode(part, [value[index] for value in values])
        elif isinstance(kind, CollectionType):
            if any(isinstance(value, _Vector) for value in values):
                raise GiveUp  # This would copy it, where a network shares it.
            lengths = np.array(list(map(len, values)), np.int64)
            inner = self._encode(kind.element, [item for value in values for item in value])
            if isinstance(kind, SequenceType):
                yield lengths
                yield from inner
            else:
                for elements in inner:
                    assert isinstance(elements, Chunk)
                    yield store(running_sum(lengths), elements, Stream(self._run))
        else:
            yield Chunk(np.array(values, bool), 1) if kind is BOOL else from_values(values)


def _peek_at_arguments(function: Function, inputs: Sequence[Cursor]) -> list[Sequence[Any]]:
    twins = [cursor.fork() for cursor in inputs]
    try:
        return _arguments(function, twins)
    finally:
        for twin in twins:
            twin.leave()


def _arguments(function: Function, inputs: Sequence[Cursor]) -> list[Sequence[Any]]:
    """Read the arguments for each unit that the control stream has ready."""
    control, cursors = inputs[0], iter(inputs[1:])
    assert isinstance(control, FlagCursor)
    if (count := control.stream.falses - control.position) > _SMALL:
        raise GiveUp
    while control.ready:
        control.window()
    columns = [_read(kind, count, cursors) for _, kind in function.parameters]
    return list(zip(*columns, strict=True)) if columns else [()] * count


def _read(kind: Type, count: int, cursors: Iterator[Cursor]) -> list[Any]:
    match kind:
        case TupleType(parts):
            return list(zip(*(_read(part, count, cursors) for part in parts), strict=True))
        case SequenceType(element):
            flags = next(cursors)
            assert isinstance(flags, FlagCursor)
            bounds = [0, *(_take(flags, count).items - flags.position).tolist()]
            flags.position += bounds[-1]
            items = _read(element, bounds[-1], cursors)
            return [items[start:stop] for start, stop in pairwise(bounds)]
        case VectorType():
            columns = [_take(next(cursors), count) for _ in streams_of(kind)]
            if count and all((column.items == column.items[0]).all() for column in columns):
                return [_item(kind, iter(columns), 0)] * count
            return list(_Vector(kind, columns))
    values: list[Any] = _take(next(cursors), count).items.tolist()
    return values


def _take(cursor: Cursor, count: int) -> Chunk:
    chunks = [cursor.peek().cut(0, 0)]
    while count:
        chunks.append(chunk := cursor.peek().cut(0, count))
        if not len(chunk.items) or chunk.bits > SHORT_BITS:
            raise GiveUp
        cursor.skip(len(chunk.items))
        count -= len(chunk.items)
    return join(chunks)


class _Vector(Sequence[Any]):
    """A vector of the network's, read in place. It has a column for each stream of its `kind`."""

    def __init__(self, kind: Type, columns: list[Chunk]) -> None:
        if any(column.bits > SHORT_BITS for column in columns):
            raise GiveUp
        self._kind = kind
        self._columns = columns

    def __len__(self) -> int:
        return len(self._columns[0].items)

    def __getitem__(self, index: Any) -> Any:
        if type(self._kind) is Scalar:
            return self._columns[0].items.item(index)
        return _item(self._kind, iter(self._columns), index)


def _item(kind: Type, columns: Iterator[Chunk], index: int) -> Any:
    if isinstance(kind, TupleType):
        return tuple(_item(part, columns, index) for part in kind.parts)
    if isinstance(kind, VectorType):
        return _Vector(kind.element, [next(columns).elements(index) for _ in streams_of(kind)])
    return next(columns).items.item(index)
