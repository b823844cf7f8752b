"""Transducers whose block reads one segment of their first argument, and does no arithmetic."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from .. import _errors
from .._limits import buffer_full
from .chunks import NOTHING, WORD, Chunk, first_true, join, running_sum
from .flags import FlagCursor
from .plan import Step
from .processes import Misfit, Process, Waiting
from .streams import Cursor, Stream, at_once


def fill(step: Step, out: Stream, flags: FlagCursor, constant: Cursor) -> Process:
    while (yield flags):
        out.write((yield from flags.window_over(constant))[1])


def iota(step: Step, out: Stream, flags: FlagCursor) -> Process:
    start = 0
    while (yield flags):
        window = flags.window(out.run.chunk)
        stop = start + window.falses
        items = np.arange(start, stop)
        if len(window.ends) and window.ends[0] < window.falses:
            lengths = window.lengths()[1:]
            items[window.ends[0] :] -= (window.ends + start).repeat(lengths)
        out.write(Chunk(items, stop.bit_length()))
        start = window.falses - int(window.ends[-1]) if len(window.ends) else stop


def distr(step: Step, out: Stream, flags: FlagCursor, values: Cursor) -> Process:
    while (yield flags):
        items, bits = yield from values.wait()
        window = flags.window(min(out.run.chunk, at_once(bits)), len(items))
        ended = len(window.ends)
        if ended or bits > WORD:
            copies = items[: ended + 1].repeat(window.lengths()[: len(items)])
        else:  # One item with a stride of 0, which NumPy treats as a scalar.
            copies = np.ndarray(window.falses, items.dtype, items[:1].copy(), strides=0)
        out.write(Chunk(copies, bits))
        values.skip(ended)


def length(step: Step, out: Stream, flags: FlagCursor) -> Process:
    carried = 0
    while (yield flags):
        window = flags.window()
        lengths = window.lengths()
        lengths[0] += carried
        out.write(Chunk(lengths[:-1], (carried + window.falses).bit_length()))
        carried = int(lengths[-1])


def is_empty(step: Step, out: Stream, flags: FlagCursor) -> Process:
    answered = False  # A segment's first F settles it, and its T may never come.
    while (yield flags):
        empty = flags.window().lengths() == 0
        empty[0] &= not answered
        out.write(Chunk(empty[int(answered) : len(empty) - int(empty[-1])], 1))
        answered = not empty[-1]


def single(step: Step, out: Stream, flags: FlagCursor) -> Process:
    carried = 0
    while (yield flags):
        lengths = flags.window().lengths()
        lengths[0] += carried
        good = first_true(lengths[:-1] != 1)
        out.write(Chunk(np.ones(good, bool), 1))
        if good < len(lengths) - 1 or lengths[-1] > 1:
            raise _errors.not_a_singleton(int(lengths[good]), step.place)
        carried = int(lengths[-1])


def zip_flags(step: Step, out: Stream, left: FlagCursor, right: FlagCursor) -> Process:
    start = 0  # Of the segment in hand. The two cursors are always at the same position.
    while (yield left):
        ends, others = left.peek().items, (yield from right.wait()).items
        count = min(len(ends), len(others))
        if same := first_true(ends[:count] != others[:count]):
            window = left.window(segments=same)
            right.window(segments=same)
            start = left.position
            out.write_flags(*window)
        elif falses := min(left.ahead, right.ahead):
            left.position = right.position = left.position + falses
            out.write_flags(NOTHING.items, falses)
        else:
            raise _errors.unequal_lengths(left.position - start, step.place)


def seg_concat(step: Step, out: Stream, outer: FlagCursor, inner: FlagCursor) -> Process:
    while (yield outer):
        if not outer.ahead:
            out.write_flags(*outer.window(0))
        elif ready := len((yield from inner.wait()).items):
            groups = outer.window(ready)
            parts = inner.window(segments=groups.falses)
            out.write_flags(parts.bounds()[groups.ends], parts.falses)
        else:
            out.write_flags(*inner.window())


def part(step: Step, out: Stream, flags: FlagCursor, marks: Cursor, counts: Cursor) -> Process:
    carried, dangling = 0, False  # The F marks of the segment in hand, and whether one came last.
    while (yield flags):
        window, (items, _) = yield from flags.window_over(marks)
        bounds = window.bounds()
        sizes, parts = np.diff(bounds), np.diff(running_sum(items)[bounds])
        falses = sizes - parts
        falses[0] += carried
        unended = np.zeros(len(sizes), bool)
        unended[0] = dangling
        unended[sizes > 0] = ~items[bounds[1:][sizes > 0] - 1].astype(bool)
        carried, dangling = int(falses[-1]), bool(unended[-1])
        done = 0
        while True:
            out.write_flags(NOTHING.items, int(parts[done]))
            parts[done] = 0
            if done == len(window.ends):
                break
            wanted = (yield from counts.wait()).items[: len(window.ends) - done]
            batch = slice(done, done + len(wanted))
            good = first_true((falses[batch] != wanted) | unended[batch])
            out.write_lengths(parts[done : done + good])
            counts.skip(good)
            done += good
            if good < len(wanted):
                raise _errors.bad_partition(int(wanted[good]), int(falses[done]), step.place)


def seg_distr(
    step: Step, out: Stream, flags: FlagCursor, counts: Cursor, values: Cursor
) -> Process:
    while (yield flags):
        sizes = (yield from counts.wait()).items
        if (size := int(sizes[0])) < 0:
            raise _errors.negative_length(size, step.place)
        items, bits = (yield from values.wait()) if size else values.peek()
        most = min(out.run.chunk, at_once(bits))
        ends = flags.peek().items[: first_true(sizes < 0)]
        # Anything over a chunk is too much, and clipping it keeps the sums within int64.
        sizes = np.minimum(sizes[: len(ends)], most + 1).astype(np.int64)
        lengths = sizes * np.minimum(np.diff(ends, prepend=flags.position), most + 1)
        sources, targets = running_sum(sizes), running_sum(lengths)
        blocks = first_true((sources[1:] > len(items)) | (targets[1:] > most))
        if blocks:
            owner = np.arange(blocks).repeat(lengths[:blocks])
            offsets = (np.arange(len(owner)) - targets[owner]) % sizes[owner]
            out.write(Chunk(items[sources[owner] + offsets], bits))
            flags.window(segments=blocks)
            values.skip(int(sources[blocks]))
            counts.skip(blocks)
        else:
            counts.skip(1)
            yield from _replay(out, flags, (yield from _gather(step, out, values, size)))


def _gather(step: Step, out: Stream, values: Cursor, count: int) -> Waiting[list[Chunk]]:
    if count > out.run.limits.buffer:
        raise buffer_full(step, out.run.limits)
    chunks = []
    while count:
        chunks.append(chunk := (yield from values.wait()).cut(0, count))
        values.skip(len(chunk.items))
        out.run.hold(len(chunk.items) * chunk.words)
        count -= len(chunk.items)
        yield None
    return chunks


def _replay(out: Stream, flags: FlagCursor, chunks: list[Chunk]) -> Process:
    """Write `chunks` once for each F of the next segment, and let go of them."""
    load = sum(len(chunk.items) * chunk.words for chunk in chunks)
    together = out.run.chunk // load if load else 0
    if together:
        chunks = [join(chunks)]
    ended = False
    while not ended:
        if not (yield flags):
            raise Misfit
        window = flags.window(max(together, 1), 1) if load else flags.window(segments=1)
        ended = len(window.ends) > 0
        for items, bits in chunks if window.falses else ():
            out.write(Chunk(np.tile(items, window.falses) if together else items, bits))
            yield None
    out.run.hold(-load)


def as_bools(step: Step, out: Stream, flags: FlagCursor) -> Process:
    while (yield flags):
        ends, falses = flags.window(out.run.chunk)
        items = np.zeros(falses + len(ends), bool)
        items[ends + np.arange(len(ends))] = True
        out.write(Chunk(items, 1))


TRANSDUCERS: dict[str, Callable[..., Process]] = {
    "AsBools": as_bools,
    "Distr": distr,
    "Fill": fill,
    "Iota": iota,
    "IsEmpty": is_empty,
    "Length": length,
    "Part": part,
    "SegConcat": seg_concat,
    "SegDistr": seg_distr,
    "Single": single,
    "Zip": zip_flags,
}
