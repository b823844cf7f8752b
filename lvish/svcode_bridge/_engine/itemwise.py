"""Transducers whose block reads one item of their first argument."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from .. import _errors
from .._limits import MAX_LENGTH, require_bits
from .._operators import DIVISIONS
from .chunks import NOTHING, WORD, Array, Chunk, combine, first_true, gathered, groups, measure
from .flags import FlagCursor
from .plan import Step
from .processes import Process
from .stepwise import in_step, stepwise
from .streams import Cursor, Stream


@stepwise
def map_one(step: Step, out: Stream, operand: Cursor) -> None:
    items, bits, _ = operand.take()
    out.write(Chunk(-items, bits) if step.parameter == "-" else Chunk(~items, 1))


@stepwise
def map_two(step: Step, out: Stream, lefts: Cursor, rights: Cursor) -> Process:
    symbol, limits = step.parameter, out.run.limits
    left, right = yield from in_step(lefts, rights)
    if step.may_fail and symbol in DIVISIONS and not right.items.all():
        good = first_true(right.items == 0)
        out.write(combine(symbol, left.cut(0, good), right.cut(0, good)))
        raise _errors.division_by_zero(int(left.items[good]), symbol, step.place)
    result = combine(symbol, left, right)
    if symbol == "*" and result.bits > limits.int_bits:
        require_bits(measure(result.items).bits, limits, step.place)
    out.write(result)


@stepwise
def pack(step: Step, out: Stream, wanted: Cursor, values: Cursor) -> Process:
    mask, chunk = yield from in_step(wanted, values)
    if chunk.items.strides[0]:
        out.write(chunk.having(chunk.items.compress(mask.items)))
    else:  # One item repeated, such as a vector from outside a comprehension.
        out.write(chunk.cut(0, int(np.count_nonzero(mask.items))))


@stepwise
def to_flags(step: Step, out: Stream, counts: Cursor) -> None:
    items, bits, _ = counts.take()
    lengths = items[: first_true(items < 0)] if step.may_fail else items
    if bits + len(lengths).bit_length() > WORD and sum(lengths.tolist()) > MAX_LENGTH:
        raise out.too_long()
    out.write_lengths(lengths.astype(np.int64, copy=False))
    if len(lengths) < len(items):
        raise _errors.negative_length(int(items[len(lengths)]), step.place)


@stepwise
def b2u(step: Step, out: Stream, bools: Cursor) -> None:
    out.write_lengths(bools.take().items)


@stepwise
def as_flags(step: Step, out: Stream, bools: Cursor) -> None:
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
    dealt: list[tuple[int, Array]]
    if len(choices) <= 8:
        # In deep recursion results trickle in, and each would rescan a whole chunk of turns.
        items = items[: sum(len(choice.peek().items) for choice in choices)]
    if items.dtype == bool and len(choices) > 1:
        dealt = [(0, (~items).nonzero()[0]), (1, items.nonzero()[0])]
    else:
        items = items[: first_true((items < 0) | (items >= len(choices)))].astype(np.int64)
        dealt = groups(items)
    count = len(items)
    for turn, positions in dealt:
        if (supply := len(choices[turn].peek().items)) < len(positions):
            count = min(count, int(positions[supply]))
    if count < len(items):
        dealt = [(turn, at[: at.searchsorted(count)]) for turn, at in dealt]
    turns.skip(count)
    return count, [group for group in dealt if len(group[1])]


@stepwise
def merge(step: Step, out: Stream, turns: Cursor, *choices: Cursor) -> Process:
    choice = choices[_next_choice(step, turns, len(choices))]
    dtype = (yield from choice.wait()).items.dtype
    if not turns.peek().items.strides[0]:  # One turn repeated, as in a long `++`.
        out.write((yield from in_step(turns, choice))[1])
        return
    count, dealt = _deal(turns, choices)
    chunks = [choices[turn].peek() for turn, _ in dealt]
    bits = max(chunk.bits for chunk in chunks)
    merged = np.empty(count, object if bits > WORD else dtype)
    for (turn, positions), chunk in zip(dealt, chunks, strict=True):
        merged[positions] = chunk.items[: len(positions)]
        choices[turn].skip(len(positions))
    out.write(gathered(merged, chunks))


@stepwise
def umerge(step: Step, out: Stream, turns: Cursor, *choices: FlagCursor) -> Process:
    choice = choices[_next_choice(step, turns, len(choices))]
    if not len((yield from choice.wait()).items):  # Its segment has not ended yet.
        out.write_flags(NOTHING.items, choice.window().falses)
        return
    count, dealt = _deal(turns, choices)
    lengths, total = np.empty(count, np.int64), 0
    for turn, positions in dealt:
        window = choices[turn].window(segments=len(positions))
        lengths[positions] = window.lengths()[:-1]
        total += window.falses
    if total > MAX_LENGTH:
        raise out.too_long()
    out.write_lengths(lengths)


@stepwise
def upack(step: Step, out: Stream, wanted: Cursor, flags: FlagCursor) -> Process:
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
