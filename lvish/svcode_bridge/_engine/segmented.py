"""Transducers whose block reads one segment of their first argument, and does no arithmetic."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from .. import _errors
from .._limits import buffer_full
from .chunks import NOTHING, Chunk, first_true, join, repeated, running_sum
from .flags import FlagCursor
from .memory import Pile
from .plan import Step
from .processes import Misfit, Process, Waiting
from .stepwise import stepwise
from .streams import Cursor, Stream, at_once


@stepwise
def fill(step: Step, out: Stream, flags: FlagCursor, constant: Cursor) -> Process:
    out.write((yield from flags.window_over(constant))[1])


@stepwise
def iota(step: Step, out: Stream, flags: FlagCursor, start: int = 0) -> int:
    window = flags.window(out.run.chunk)
    stop = start + window.falses
    items = np.arange(start, stop)
    if len(window.ends) and window.ends[0] < window.falses:
        lengths = window.lengths()[1:]
        items[window.ends[0] :] -= (window.ends + start).repeat(lengths)
    out.write(Chunk(items, stop.bit_length()))
    return window.falses - int(window.ends[-1]) if len(window.ends) else stop


@stepwise
def distr(step: Step, out: Stream, flags: FlagCursor, values: Cursor) -> Process:
    chunk = yield from values.wait()
    items = chunk.items
    window = flags.window(min(out.run.chunk, at_once(chunk.bits)), len(items))
    ended = len(window.ends)
    if not ended or len(items) == 1 or not items.strides[0]:
        out.write(repeated(chunk, window.falses))
    else:
        out.write(chunk.having(items[: ended + 1].repeat(window.lengths()[: len(items)])))
    values.skip(ended)


@stepwise
def length(step: Step, out: Stream, flags: FlagCursor, carried: int = 0) -> int:
    window = flags.window()
    lengths = window.lengths()
    lengths[0] += carried
    out.write(Chunk(lengths[:-1], (carried + window.falses).bit_length()))
    return int(lengths[-1])


@stepwise
def is_empty(step: Step, out: Stream, flags: FlagCursor, answered: bool = False) -> bool:
    """A segment's first F settles it, and its T may never come."""
    empty = flags.window().lengths() == 0
    empty[0] &= not answered
    out.write(Chunk(empty[int(answered) : len(empty) - int(empty[-1])], 1))
    return not empty[-1]


@stepwise
def single(step: Step, out: Stream, flags: FlagCursor, carried: int = 0) -> int:
    lengths = flags.window().lengths()
    lengths[0] += carried
    good = first_true(lengths[:-1] != 1)
    out.write(Chunk(np.ones(good, bool), 1))
    if good < len(lengths) - 1 or lengths[-1] > 1:
        raise _errors.not_a_singleton(int(lengths[good]), step.place)
    return int(lengths[-1])


@stepwise
def zip_flags(
    step: Step, out: Stream, left: FlagCursor, right: FlagCursor, carried: int = 0
) -> Waiting[int]:
    others = (yield from right.wait()).items - right.position
    ends = left.peek().items - left.position
    count = min(len(ends), len(others))
    if same := first_true(ends[:count] != others[:count]):
        right.window(segments=same)
        out.write_flags(*left.window(segments=same))
        return 0
    if not (falses := min(left.ahead, right.ahead)):
        raise _errors.unequal_lengths(carried, step.place)
    left.position += falses
    right.position += falses
    out.write_flags(NOTHING.items, falses)
    return carried + falses


@stepwise
def seg_concat(step: Step, out: Stream, outer: FlagCursor, inner: FlagCursor) -> Process:
    if not outer.ahead:
        out.write_flags(*outer.window(0))
    elif ready := len((yield from inner.wait()).items):
        groups = outer.window(ready)
        parts = inner.window(segments=groups.falses)
        out.write_flags(parts.bounds()[groups.ends], parts.falses)
    else:
        out.write_flags(*inner.window())


@stepwise
def seg_distr(
    step: Step, out: Stream, flags: FlagCursor, counts: Cursor, values: Cursor
) -> Process:
    if (size := int((yield from counts.wait()).items[0])) < 0:
        raise _errors.negative_length(size, step.place)
    if size:
        yield from values.wait()
    if not _copy_short_blocks(out, flags, counts, values):
        counts.skip(1)
        yield from _replay(out, flags, (yield from _gather(step, out, values, size)))


def _copy_short_blocks(out: Stream, flags: FlagCursor, counts: Cursor, values: Cursor) -> int:
    """Run the blocks of `SegDistr` that are ready whole and fit one chunk, and count them."""
    sizes, chunk = counts.peek().items, values.peek()
    most = min(out.run.chunk, at_once(chunk.bits))
    ends = flags.peek().items[: first_true(sizes < 0)]
    # Anything over a chunk is too much, and clipping it keeps the sums within int64.
    sizes = np.minimum(sizes[: len(ends)], most + 1).astype(np.int64)
    lengths = sizes * np.minimum(np.diff(ends, prepend=flags.position), most + 1)
    sources, targets = running_sum(sizes), running_sum(lengths)
    if blocks := first_true((sources[1:] > len(chunk.items)) | (targets[1:] > most)):
        owner = np.arange(blocks).repeat(lengths[:blocks])
        offsets = (np.arange(len(owner)) - targets[owner]) % sizes[owner]
        out.write(chunk.having(chunk.items[sources[owner] + offsets]))
        flags.window(segments=blocks)
        values.skip(int(sources[blocks]))
        counts.skip(blocks)
    return blocks


def _gather(step: Step, out: Stream, values: Cursor, count: int) -> Waiting[Pile]:
    if count > out.run.limits.buffer:
        raise buffer_full(step, out.run.limits)
    pile = Pile(out.run.memory)
    while pile.count < count:
        pile.add(chunk := (yield from values.wait()).cut(0, count - pile.count))
        values.skip(len(chunk.items))
        yield None
    return pile


def _replay(out: Stream, flags: FlagCursor, pile: Pile) -> Process:
    """Write `pile` once for each F of the next segment, and let go of it."""
    chunks, load = pile.chunks, pile.load
    together = out.run.chunk // load if load else 0
    if together:
        chunks[:] = [out.run.memory.watch(join(chunks), load)]
    ended = False
    while not ended:
        if not (yield flags):
            raise Misfit
        window = flags.window(max(together, 1), 1) if load else flags.window(segments=1)
        ended = len(window.ends) > 0
        for chunk in chunks if window.falses else ():
            out.write(chunk.having(np.tile(chunk.items, window.falses)) if together else chunk)
            yield None
    pile.release()


@stepwise
def as_bools(step: Step, out: Stream, flags: FlagCursor) -> None:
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
    "SegConcat": seg_concat,
    "SegDistr": seg_distr,
    "Single": single,
    "Zip": zip_flags,
}
