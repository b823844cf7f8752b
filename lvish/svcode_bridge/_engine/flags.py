"""Reading a stream of flags.

A stream of flags is not stored flag by flag. It is a count of the Fs so far, and chunks that give,
for each T, the count of the Fs before it. So a segment costs one integer however long it is, and
a segment that has not ended yet costs nothing.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._limits import MAX_LENGTH
from .chunks import Array, Chunk
from .processes import Waiting
from .streams import Cursor, Run, Stream


class Window(NamedTuple):
    """A stretch of flags: `falses` Fs, with a T after each number of them in `ends`.

    The Ts cut it into `len(ends) + 1` pieces. The first piece may finish a segment that began
    earlier, and the last, perhaps empty, belongs to a segment that has not ended.
    """

    ends: Array
    falses: int

    def bounds(self) -> Array:
        """Where each piece starts, and then where the last one stops."""
        bounds = np.empty(len(self.ends) + 2, np.int64)
        bounds[0], bounds[1:-1], bounds[-1] = 0, self.ends, self.falses
        return bounds

    def lengths(self) -> Array:
        bounds = self.bounds()
        lengths: Array = bounds[1:] - bounds[:-1]
        return lengths


class FlagCursor(Cursor):
    """A place in a stream of flags. `peek` gives the Ts' positions, and `position` counts Fs."""

    __slots__ = ("position",)

    def __init__(self, stream: Stream) -> None:
        super().__init__(stream)
        self.position = stream.falses

    def fork(self) -> Cursor:
        twin = super().fork()
        assert isinstance(twin, FlagCursor)
        twin.position = self.position
        return twin

    @property
    def ready(self) -> bool:
        return self.load > 0 or self.position < self.stream.falses

    @property
    def ahead(self) -> int:
        """How many Fs are known to come before the next T."""
        return (int(self.queue[0].items[0]) if self.queue else self.stream.falses) - self.position

    def window(self, falses: int = MAX_LENGTH, segments: int = MAX_LENGTH) -> Window:
        """Read what is ready, up to `falses` Fs, and no further than the `segments`-th T."""
        ends = self.peek().items[:segments]
        known = self.stream.falses if len(ends) == self.load < segments else int(ends[-1])
        start, stop = self.position, min(self.position + falses, known)
        if stop < known:
            ends = ends[: ends.searchsorted(stop, "right")]
        self.skip(len(ends))
        self.position = stop
        return Window(ends - start if start else ends, stop - start)

    def window_over(self, values: Cursor, most: int = MAX_LENGTH) -> Waiting[tuple[Window, Chunk]]:
        """Read some flags that are ready, and one of `values` for each F."""
        chunk = (yield from values.wait()) if self.ahead else values.peek()
        window = self.window(min(len(chunk.items), most))
        values.skip(window.falses)
        return window, chunk.cut(0, window.falses)


def control_of(run: Run, units: int) -> FlagCursor:
    """A cursor at the start of a whole control stream."""
    cursor = FlagCursor(Stream(run))
    cursor.stream.falses, cursor.stream.closed = units, True
    return cursor
