"""What a run has in memory, for `Limits.memory`.

Counting the items that wait in buffers is not enough. A slice keeps its whole array alive, readers
that join chunks each get a copy, and a long integer is a Python object. So arrays are also counted
as they really are, from when they are written until the last reference to them goes.
"""

from __future__ import annotations

import weakref
from functools import partial

import numpy as np

from .._errors import LimitError
from .chunks import Array, Chunk, join

CRUMB = 64  # An array costs as much as this many items, apart from the items.
BOXED = 4  # What a Python integer takes apart from its digits.

# A sweep frees all its arrays, and glibc would give their pages back only to fault them in again:
# five times slower. Once it has seen a block this large freed, it keeps twice as much in hand.
np.empty(16 << 20, np.uint8)


def owner(items: Array) -> Array:
    """The array that has the memory which `items` shows."""
    return items.base if type(items.base) is np.ndarray else items


def are_crumbs(first: Chunk, second: Chunk) -> bool:
    """Whether two chunks that wait would take much less memory as one."""
    return len(first.items) < CRUMB and first.words == second.words


class Memory:
    """A run's memory, in words of 8 bytes.

    Attributes:
        held: The items in buffers and vectors.
        peak: The most that `held` has been.
        stored: What the arrays behind those items take.
        machinery: What the transducers take.
    """

    __slots__ = ("_arrays", "_limit", "held", "machinery", "peak", "stored")

    def __init__(self, limit: int) -> None:
        self._limit = limit
        self._arrays: dict[int, weakref.ref[Array]] = {}
        self.held = self.peak = self.stored = self.machinery = 0

    @property
    def free(self) -> int:
        return self._limit - self.machinery - max(self.held, self.stored)

    def require(self, words: int, where: object) -> None:
        """Check that `words` more would fit."""
        if words > self.free:
            raise LimitError(
                f"{where} takes the run past {self._limit:,} elements of memory, with "
                f"{max(self.held, self.stored):,} in buffers and vectors and {self.machinery:,} "
                "in transducers; use a smaller chunk, or raise Limits(memory=)"
            )

    def hold(self, items: int) -> None:
        self.held += items
        if self.held > self.peak:
            self.peak = self.held

    def watch(self, chunk: Chunk, load: int | None = None) -> Chunk:
        """Count the array of `chunk` while it lives. `load` is its items' size, if known."""
        array = owner(chunk.items)
        boxed = array.dtype.hasobject
        if (boxed or array.size >= CRUMB) and (key := id(array)) not in self._arrays:
            words = CRUMB + (array.nbytes >> 3)
            if boxed:
                words += BOXED * len(chunk.items) + (chunk.load if load is None else load)
            self._arrays[key] = weakref.ref(array, partial(self._forget, key, words))
            self.stored += words
        return chunk

    def _forget(self, key: int, words: int, _: object) -> None:
        del self._arrays[key]
        self.stored -= words


class Pile:
    """Chunks that a transducer has read and keeps. They count as held until it releases them."""

    def __init__(self, memory: Memory) -> None:
        self._memory = memory
        self.chunks: list[Chunk] = []
        self.count = self.load = 0

    def add(self, chunk: Chunk) -> None:
        self.count += len(chunk.items)
        self.load += chunk.load
        self._memory.hold(chunk.load)
        if self.chunks and are_crumbs(self.chunks[-1], chunk):
            chunk = self._memory.watch(join((self.chunks.pop(), chunk)))
        self.chunks.append(chunk)

    def release(self) -> None:
        self._memory.hold(-self.load)
        self.chunks.clear()
