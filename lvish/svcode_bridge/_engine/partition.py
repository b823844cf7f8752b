"""The transducer behind `part`, which checks each row's marks against its elements."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .. import _errors
from .chunks import NOTHING, first_true
from .flags import FlagCursor
from .plan import Step
from .processes import Process, Waiting
from .stepwise import stepwise
from .streams import Stream


class _Row(NamedTuple):
    """How far `part` is in a row: the elements taken, and whether some await their T."""

    taken: int = 0
    dangling: bool = False


_NEW_ROW = _Row()


class _Marks:
    """The marks that `part` has ready: `count` of them, with a T at each index in `trues`."""

    def __init__(self, cursor: FlagCursor) -> None:
        self._cursor = cursor
        self.falses = cursor.peek().items - cursor.position  # Before each T.
        self.trues = self.falses + np.arange(len(self.falses))
        self.count = len(self.trues) + cursor.stream.falses - cursor.position
        if len(self.trues) < cursor.load:
            self.count = int(self.trues[-1]) + 1

    def skip(self, count: int) -> int:
        """Pass `count` marks, and return how many were T."""
        trues = int(self.trues.searchsorted(count))
        self._cursor.skip(trues)
        self._cursor.position += count - trues
        return trues


@stepwise
def part(
    step: Step,
    out: Stream,
    flags: FlagCursor,
    marks: FlagCursor,
    elements: FlagCursor,
    row: _Row = _NEW_ROW,
) -> Waiting[_Row]:
    """Each F mark takes an F of `elements`. So a part is announced only if its own row fills it."""
    if flags.ahead:
        yield from marks.wait()
    if not flags.ahead or marks.ahead:
        yield from elements.wait()
    ready = _Marks(marks)
    if rows := _sound_rows(flags, ready, elements, row):
        ends, count = flags.window(segments=rows)
        elements.window(segments=rows)
        out.write_flags(ready.trues.searchsorted(ends), ready.skip(count))
        return _NEW_ROW
    filled = int(ready.falses.searchsorted(elements.ahead, "right"))
    if not (count := min(flags.ahead, ready.count, elements.ahead + filled)):
        raise (yield from _bad_row(step, flags, marks, elements, row.taken))
    trues = ready.skip(count)
    flags.position += count
    elements.position += count - trues
    out.write_flags(NOTHING.items, trues)
    return _Row(row.taken + count - trues, not trues or bool(ready.trues[trues - 1] < count - 1))


def _sound_rows(flags: FlagCursor, marks: _Marks, elements: FlagCursor, row: _Row) -> int:
    """How many rows are ready whole, with as many F marks as elements and no F at the end."""
    totals = elements.peek().items - elements.position
    ends = flags.peek().items[: len(totals)] - flags.position
    ends = ends[: ends.searchsorted(marks.count, "right")]
    trues = marks.trues.searchsorted(ends)
    dangling = np.where(ends > 0, trues == marks.trues.searchsorted(ends - 1), row.dangling)
    return first_true((ends - trues != totals[: len(ends)]) | dangling)


def _bad_row(
    step: Step, flags: FlagCursor, marks: FlagCursor, elements: FlagCursor, taken: int
) -> Waiting[Exception]:
    """Read the rest of a row, to say what is wrong with it."""
    length = falses = taken
    while flags.ahead or not flags.load:
        yield from flags.wait()
        if flags.ahead:
            yield from marks.wait()
            ready = _Marks(marks)
            count = min(flags.ahead, ready.count)
            falses += count - ready.skip(count)
            flags.position += count
    while not elements.load:
        length += elements.window().falses
        yield from elements.wait()
    return _errors.bad_partition(length + elements.ahead, falses, step.place)


TRANSDUCERS: dict[str, Callable[..., Process]] = {"Part": part}
