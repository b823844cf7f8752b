"""A network's parts: nodes, the streams between them, and the run that they share.

A stream has one writer, and a cursor with a queue of chunks for each reader. Writing wakes the
readers that wait, and reading wakes the writer.
"""

from __future__ import annotations

from collections import deque
from collections.abc import Sequence
from heapq import heappush

import numpy as np

from .._errors import LimitError
from .._limits import MAX_LENGTH, Limits
from .chunks import LONGEST, NOTHING, WORD, Array, Chunk, join, split_by_size
from .memory import CRUMB, Memory, are_crumbs, owner
from .processes import Misfit, Process, Waiting

_LONG = 1 << 12  # Bits.


def _effort(bits: int) -> int:
    """The cost of an operation on one item. Dividing long integers takes quadratic time."""
    return 1 if bits <= WORD else 128 + (bits >> 5) ** 2


def at_once(bits: int) -> int:
    """How many integers of this size one step may handle."""
    return 1 + (1 << 21) // _effort(bits)


class Node:
    """One process of the network.

    Attributes:
        rank: Of the nodes that can run, the one with the lowest rank goes first.
        label: What errors call it. It is turned into text only then.
        want: The cursor that it yielded last.
        obstacle: Why it cannot run: an empty cursor, a full stream, an errand, or its own failure.
        outcome: The result of its errand, until it is sent that.
    """

    __slots__ = ("inputs", "label", "obstacle", "outcome", "outputs", "process", "rank", "want")

    def __init__(
        self,
        rank: int,
        label: object,
        process: Process,
        inputs: Sequence[Cursor],
        outputs: Sequence[Stream],
    ) -> None:
        self.rank = rank
        self.label = label
        self.process = process
        self.inputs = inputs
        self.outputs = outputs
        self.want: Cursor | None = None
        self.obstacle: object = None
        self.outcome: object = None


class Run:
    """The settings, the counters and the queues of one run.

    Attributes:
        effort: Roughly the nanoseconds spent since the last pause. It is counted, not timed, so
            that a run pauses at the same points every time.
        now: A heap of the nodes that can run in this sweep.
        later: The nodes that have been given room, for the next sweep.
    """

    __slots__ = ("chunk", "effort", "later", "limits", "memory", "now", "steps", "work")

    def __init__(self, chunk: int, limits: Limits) -> None:
        # A step makes several arrays of this size before memory is checked again.
        self.chunk = min(chunk, limits.buffer, limits.memory // 16 or 1, LONGEST)
        self.limits = limits
        self.memory = Memory(limits.memory)
        self.work = self.steps = self.effort = 0
        self.now: list[tuple[int, Node]] = []
        self.later: list[Node] = []

    def wake(self, node: Node) -> None:
        node.obstacle = None
        heappush(self.now, (node.rank, node))

    def defer(self, node: Node) -> None:
        node.obstacle = None
        self.later.append(node)


class Stream:
    """Items on their way from one node to others.

    Attributes:
        held: What the slowest reader has yet to read. A long integer counts once for each word.
        capacity: The writer waits while `held` is this much or more.
        falses: In a stream of flags, the Fs so far.
    """

    __slots__ = ("capacity", "closed", "cursors", "falses", "held", "run", "writer")

    def __init__(self, run: Run) -> None:
        self.run = run
        self.capacity = run.chunk
        self.cursors: dict[Cursor, None] = {}
        self.writer: Node | None = None
        self.held = self.falses = 0
        self.closed = False

    def write(self, chunk: Chunk) -> None:
        if not (count := len(chunk.items)):
            return
        run = self.run
        run.steps += 1
        run.work += count
        run.effort += count
        if not self.cursors:
            return
        heavy = chunk.bits > _LONG and count > 1
        for piece in split_by_size(chunk) if heavy else (chunk,):
            load = run.memory.watch(piece).load
            self.held += load
            run.memory.hold(load)
            for cursor in self.cursors:
                cursor.append(piece, load)

    def write_flags(self, ends: Array, falses: int) -> None:
        """Write `falses` Fs, with a T after each number of them in `ends`."""
        start = self.falses
        self.falses += falses
        if self.falses > MAX_LENGTH:
            raise self.too_long()
        if len(ends):
            self.write(Chunk(ends + start if start else ends, WORD))
        elif falses:
            self._wake_readers()

    def write_lengths(self, lengths: Array, unfinished: int = 0) -> None:
        """Write a segment for each of `lengths`, and then `unfinished` more Fs."""
        ends = lengths.cumsum(dtype=np.int64)
        self.write_flags(ends, unfinished + (int(ends[-1]) if len(ends) else 0))

    def too_long(self) -> LimitError:
        assert self.writer is not None
        return LimitError(
            f"{self.writer.label} would describe more than 2**{MAX_LENGTH.bit_length() - 1} "
            "elements; check the lengths that it is given"
        )

    def close(self) -> None:
        self.closed = True
        self.writer = None
        self._wake_readers()

    def _wake_readers(self) -> None:
        for cursor in self.cursors:
            if cursor.reader is not None and cursor.reader.obstacle is cursor:
                self.run.wake(cursor.reader)

    def release(self) -> None:
        """Take note that a reader which was the slowest has moved on."""
        held = 0
        for cursor in reversed(self.cursors):
            if cursor.load > held and (held := cursor.load) == self.held:
                return
        self.hold(held)

    def hold(self, held: int) -> None:
        self.run.memory.hold(held - self.held)
        self.held = held
        if held < self.capacity and self.writer is not None and self.writer.obstacle is self:
            self.run.defer(self.writer)


class Loan:
    """Takes up room in a stream that has no readers, for as long as it lives."""

    __slots__ = ("_load", "_stream")

    def __init__(self, stream: Stream, load: int) -> None:
        self._stream = stream
        self._load = load
        stream.hold(stream.held + load)

    def __del__(self) -> None:
        self._stream.hold(self._stream.held - self._load)


class Cursor:
    """One reader's place in a stream. It sees only what is written after it is made."""

    __slots__ = ("load", "queue", "reader", "stream")

    def __init__(self, stream: Stream) -> None:
        self.stream = stream
        self.queue: deque[Chunk] = deque()
        self.load = 0
        self.reader: Node | None = None
        stream.cursors[self] = None

    def fork(self) -> Cursor:
        """Make another cursor at the same place."""
        twin = type(self)(self.stream)
        if self.load:
            twin.queue.extend(self.queue)
            twin.load = self.load
        return twin

    def leave(self) -> None:
        stream = self.stream
        del stream.cursors[self]
        self.reader = None
        self.queue.clear()
        if self.load and self.load == stream.held:
            stream.release()

    def append(self, chunk: Chunk, load: int) -> None:
        queue = self.queue
        if load < CRUMB and len(queue) > 8 and are_crumbs(queue[-1], chunk):
            chunk = self.stream.run.memory.watch(join((queue.pop(), chunk)))
        queue.append(chunk)
        self.load += load
        if self.reader is not None and self.reader.obstacle is self:
            self.stream.run.wake(self.reader)

    @property
    def ready(self) -> bool:
        return self.load > 0

    def wait(self) -> Waiting[Chunk]:
        """Wait for something that the block in hand cannot do without, and peek at it."""
        if not self.ready and not (yield self):
            raise Misfit
        return self.peek()

    def peek(self) -> Chunk:
        """Some of the next items, if any are ready: few enough to deal with in one step."""
        queue = self.queue
        if not queue:
            return NOTHING
        chunk, most = queue[0], self.stream.run.chunk
        if chunk.bits > WORD:
            most = min(most, at_once(chunk.bits))
        if len(queue) > 1 and 4 * len(chunk.items) < most:
            parts, count = [queue.popleft()], len(chunk.items)
            while queue and queue[0].words == chunk.words and count < most:
                count += len(queue[0].items)
                parts.append(queue.popleft())
            if len(parts) > 1:
                chunk = self.stream.run.memory.watch(join(parts))
            queue.appendleft(chunk)
        return chunk if len(chunk.items) <= most else chunk.cut(0, most)

    def skip(self, count: int) -> None:
        """Pass `count` of the items that `peek` gave."""
        if not count:
            return
        stream, chunk = self.stream, self.queue.popleft()
        if count < len(chunk.items):
            rest = chunk.cut(count, None)
            if 8 * len(rest.items) < owner(rest.items).size:  # Let go of the array behind it.
                rest = stream.run.memory.watch(rest.having(rest.items.copy()))
            self.queue.appendleft(rest)
        stream.run.work += count
        stream.run.effort += count * _effort(chunk.bits)
        slowest = self.load == stream.held
        self.load -= count * chunk.words
        if slowest:
            stream.release()

    def take(self) -> Chunk:
        chunk = self.peek()
        self.skip(len(chunk.items))
        return chunk


class Constant(Cursor):
    """Stands in for a stream that holds one value as often as it is needed."""

    __slots__ = ("_chunk",)

    def __init__(self, chunk: Chunk, run: Run) -> None:
        self._chunk = chunk.cut(0, min(run.chunk, at_once(chunk.bits)))
        self.load = 1

    def peek(self) -> Chunk:
        return self._chunk

    def skip(self, count: int) -> None:
        pass
