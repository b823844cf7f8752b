"""Transducers whose block reads one item of their first argument."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from itertools import pairwise

import numpy as np

from .. import _errors
from .._limits import MAX_LENGTH, require_bits
from .._operators import DIVISIONS
from .chunks import NOTHING, WORD, Array, Chunk, combine, first_true, measure
from .flags import FlagCursor
from .plan import Step
from .processes import Process, Waiting
from .streams import Constant, Cursor, Stream


def map_one(step: Step, out: Stream, operand: Cursor) -> Process:
    while (yield operand):
        items, bits = operand.take()
        out.write(Chunk(-items, bits) if step.parameter == "-" else Chunk(~items, 1))


def _in_step(left: Cursor, right: Cursor) -> Waiting[tuple[Chunk, Chunk]]:
    """Read equally many items of both."""
    first, second = left.peek(), (yield from right.wait())
    count = min(len(first.items), len(second.items))
    left.skip(count)
    right.skip(count)
    return first.cut(0, count), second.cut(0, count)


def map_two(step: Step, out: Stream, lefts: Cursor, rights: Cursor) -> Process:
    symbol, limits = step.parameter, out.run.limits
    while (yield rights if isinstance(lefts, Constant) else lefts):
        left, right = yield from _in_step(lefts, rights)
        if step.may_fail and symbol in DIVISIONS and not right.items.all():
            good = first_true(right.items == 0)
            out.write(combine(symbol, left.cut(0, good), right.cut(0, good)))
            raise _errors.division_by_zero(int(left.items[good]), symbol, step.place)
        result = combine(symbol, left, right)
        if symbol == "*" and result.bits > limits.int_bits:
            require_bits(measure(result.items).bits, limits, step.place)
        out.write(result)


def pack(step: Step, out: Stream, wanted: Cursor, values: Cursor) -> Process:
    while (yield wanted):
        mask, (items, bits) = yield from _in_step(wanted, values)
        out.write(Chunk(items.compress(mask.items), bits))


def to_flags(step: Step, out: Stream, counts: Cursor) -> Process:
    while (yield counts):
        items, bits = counts.take()
        lengths = items[: first_true(items < 0)] if step.may_fail else items
        if bits + len(lengths).bit_length() > WORD and sum(lengths.tolist()) > MAX_LENGTH:
            raise out.too_long()
        out.write_lengths(lengths.astype(np.int64, copy=False))
        if len(lengths) < len(items):
            raise _errors.negative_length(int(items[len(lengths)]), step.place)


def b2u(step: Step, out: Stream, bools: Cursor) -> Process:
    while (yield bools):
        out.write_lengths(bools.take().items)


def as_flags(step: Step, out: Stream, bools: Cursor) -> Process:
    while (yield bools):
        items = bools.take().items
        trues = items.nonzero()[0]
        out.write_flags(trues - np.arange(len(trues)), len(items) - len(trues))


def _next_choice(step: Step, turns: Cursor, choices: int) -> int:
    if not 0 <= (turn := int(turns.peek().items[0])) < choices:
        raise _errors.bad_selector(turn, choices, step.place)
    return turn


def _deal(turns: Cursor, choices: Sequence[Cursor]) -> tuple[int, list[tuple[int, Array]]]:
    """Read the turns that the choices have something ready for.

    Returns how many there are and, for each choice that has some, their positions.
    """
    items = turns.peek().items
    groups: list[tuple[int, Array]]
    if len(choices) <= 8:
        # In deep recursion results trickle in, and each would rescan a whole chunk of turns.
        items = items[: sum(len(choice.peek().items) for choice in choices)]
    if items.dtype == bool and len(choices) > 1:
        groups = [(0, (~items).nonzero()[0]), (1, items.nonzero()[0])]
    else:
        items = items[: first_true((items < 0) | (items >= len(choices)))].astype(np.int64)
        order = items.argsort(kind="stable")
        ranked = items[order]
        cuts = [0, *((ranked[1:] != ranked[:-1]).nonzero()[0] + 1).tolist(), len(items)]
        groups = [(int(ranked[a]), order[a:b]) for a, b in pairwise(cuts) if a < b]
    count = len(items)
    for turn, positions in groups:
        if (supply := len(choices[turn].peek().items)) < len(positions):
            count = min(count, int(positions[supply]))
    if count < len(items):
        groups = [(turn, at[: at.searchsorted(count)]) for turn, at in groups]
    turns.skip(count)
    return count, [group for group in groups if len(group[1])]


def merge(step: Step, out: Stream, turns: Cursor, *choices: Cursor) -> Process:
    while (yield turns):
        choice = choices[_next_choice(step, turns, len(choices))]
        first = yield from choice.wait()
        if not turns.peek().items.strides[0]:  # One turn repeated, as in a long `++`.
            out.write((yield from _in_step(turns, choice))[1])
            continue
        count, groups = _deal(turns, choices)
        chunks = [choices[turn].peek() for turn, _ in groups]
        bits = max(chunk.bits for chunk in chunks)
        merged = np.empty(count, object if bits > WORD else first.items.dtype)
        for (turn, positions), chunk in zip(groups, chunks, strict=True):
            merged[positions] = chunk.items[: len(positions)]
            choices[turn].skip(len(positions))
        out.write(Chunk(merged, bits))


def umerge(step: Step, out: Stream, turns: Cursor, *choices: FlagCursor) -> Process:
    while (yield turns):
        choice = choices[_next_choice(step, turns, len(choices))]
        if not len((yield from choice.wait()).items):  # Its segment has not ended yet.
            out.write_flags(NOTHING.items, choice.window().falses)
            continue
        count, groups = _deal(turns, choices)
        lengths, total = np.empty(count, np.int64), 0
        for turn, positions in groups:
            window = choices[turn].window(segments=len(positions))
            lengths[positions] = window.lengths()[:-1]
            total += window.falses
        if total > MAX_LENGTH:
            raise out.too_long()
        out.write_lengths(lengths)


def upack(step: Step, out: Stream, wanted: Cursor, flags: FlagCursor) -> Process:
    while (yield wanted):
        yield from flags.wait()
        mask = wanted.peek().items
        lengths = flags.window(segments=len(mask)).lengths()
        ended = len(lengths) - 1
        unfinished = int(lengths[-1]) if ended < len(mask) and mask[ended] else 0
        out.write_lengths(lengths[:-1].compress(mask[:ended]), unfinished)
        wanted.skip(ended)


TRANSDUCERS: dict[str, Callable[..., Process]] = {
    "AsFlags": as_flags,
    "B2u": b2u,
    "MapOne": map_one,
    "MapTwo": map_two,
    "Merge": merge,
    "Pack": pack,
    "ToFlags": to_flags,
    "UMerge": umerge,
    "UPack": upack,
}
