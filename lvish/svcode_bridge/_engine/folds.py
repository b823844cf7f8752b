"""Segmented scans and reductions. Each carries the total of an unfinished segment between steps."""

from __future__ import annotations

import operator
from collections.abc import Callable
from functools import partial

import numpy as np

from .. import _errors
from .._limits import MAX_LENGTH, require_bits
from .chunks import WORD, Array, Chunk, first_true, measure, running_sum, settle, widen
from .flags import FlagCursor, Window
from .plan import Step
from .processes import Process, Waiting
from .stepwise import stepwise
from .streams import Cursor, Stream, at_once


def _fold(operation: np.ufunc, items: Array, window: Window, identity: int) -> Array:
    """The total of each piece of `window`."""
    if not len(window.ends) and len(items):
        total: Array = operation.reduce(items, keepdims=True)
        return total
    bounds = window.bounds()
    filled = bounds[1:] > bounds[:-1]  # reduceat has no notion of an empty piece.
    totals = np.full(len(filled), identity, items.dtype)
    totals[filled] = operation.reduceat(items, bounds[:-1][filled])
    return totals


def _sums(window: Window, chunk: Chunk) -> Chunk:
    items, bits = chunk.items, chunk.bits + window.falses.bit_length()
    if bits <= WORD and window.falses < 16 * len(window.ends):  # reduceat is slow to start a piece.
        sums = running_sum(items).take(window.bounds())
        return Chunk(sums[1:] - sums[:-1], bits)
    if bits <= WORD or chunk.bits > WORD:
        return settle(_fold(np.add, items, window, 0), bits)
    # Summing the two halves of each word apart keeps the work on items in int64.
    high, low = (_fold(np.add, half, window, 0) for half in (items >> 32, items & 0xFFFF_FFFF))
    if np.abs(high).max() < 1 << 30:
        return measure((high << 32) + low)
    return measure((high.astype(object) << 32) + low)


def _emit_totals(out: Stream, totals: Chunk, first: int) -> int:
    """Write the totals of the segments that ended, and return that of the one that has not."""
    if len(totals.items) == 1:
        return first
    bits = max(totals.bits, first.bit_length())
    items = widen(totals, bits)
    items[0] = first
    out.write(settle(items[:-1], bits))
    return int(items[-1])


@stepwise
def reduce_plus(
    step: Step, out: Stream, flags: FlagCursor, values: Cursor, carried: int = 0
) -> Waiting[int]:
    totals = _sums(*(yield from flags.window_over(values)))
    return _emit_totals(out, totals, carried + int(totals.items[0]))


@stepwise
def _reduce_extreme(
    operation: np.ufunc,
    better: Callable[[int, int], bool],
    step: Step,
    out: Stream,
    flags: FlagCursor,
    values: Cursor,
    carried: int | None = None,
) -> Waiting[int | None]:
    window, (items, bits, _) = yield from flags.window_over(values)
    totals, empty = _fold(operation, items, window, 0), window.lengths() == 0
    first = int(totals[0])
    if carried is not None:
        first = first if not empty[0] and better(first, carried) else carried
        empty[0] = False
    good = first_true(empty[:-1])
    last = _emit_totals(out, Chunk(totals[: good + 1], bits), first)
    if good < len(window.ends):
        raise _errors.no_extreme(step.place)
    return None if empty[-1] else last


def _factors(flags: FlagCursor, values: Cursor, before: int) -> Waiting[tuple[Window, Chunk, int]]:
    """Read few enough factors for one step, and bound their products with `before` more bits."""
    items = ((yield from values.wait()) if flags.ahead else values.peek()).items
    extreme = max(int(items.max()), -int(items.min()), 1) if len(items) else 1
    each = (extreme - 1).bit_length()
    ends = flags.peek().items
    pieces = np.diff(ends, prepend=flags.position, append=flags.stream.falses)
    bits = before + each * min(int(pieces.max()), len(items))
    most = MAX_LENGTH
    if bits > WORD:
        most = 1 + min((1 << 14) // (each + 1), (1 << 24) // (before + (1 << 14)))
    window, chunk = yield from flags.window_over(values, most)
    if bits > WORD:
        flags.stream.run.effort += window.falses * (256 + (before >> 3))
    return window, chunk, bits


@stepwise
def reduce_times(
    step: Step, out: Stream, flags: FlagCursor, values: Cursor, carried: int = 1
) -> Waiting[int]:
    window, chunk, bits = yield from _factors(flags, values, carried.bit_length() or 1)
    totals = measure(_fold(np.multiply, widen(chunk, bits), window, 1))
    first = carried * int(totals.items[0])
    require_bits(max(totals.bits, first.bit_length()), out.run.limits, step.place)
    return _emit_totals(out, totals, first)


@stepwise
def scan_times(
    step: Step, out: Stream, flags: FlagCursor, values: Cursor, carried: int | None = None
) -> Waiting[int]:
    start: int = step.parameter
    carried = start if carried is None else carried
    before = max(carried.bit_length(), start.bit_length(), 1)
    window, chunk, bits = yield from _factors(flags, values, before)
    # Put each piece's starting value before it. Its last running product is then its total.
    lengths, heads = window.lengths() + 1, window.bounds()[:-1]
    products = np.insert(widen(chunk, bits), heads, start)
    products[0] = carried
    heads = heads + np.arange(len(heads))
    if len(heads) == 1:
        products = np.multiply.accumulate(products)
    else:  # Hillis and Steele's scan: each round doubles the factors that an item covers.
        offsets = np.arange(len(products)) - heads.repeat(lengths)
        for round_ in range(int(lengths.max() - 1).bit_length()):
            at = (offsets >= 1 << round_).nonzero()[0]
            products[at] *= products[at - (1 << round_)]
    result = measure(products)
    require_bits(result.bits, out.run.limits, step.place)
    out.write(Chunk(np.delete(result.items, heads + lengths - 1), result.bits))
    return int(products[-1])


@stepwise
def scan_plus(
    step: Step, out: Stream, flags: FlagCursor, values: Cursor, carried: int | None = None
) -> Waiting[int]:
    start: int = step.parameter
    carried = start if carried is None else carried
    before = max(carried.bit_length(), start.bit_length())
    window, chunk = yield from flags.window_over(values, at_once(before))
    if chunk.bits + window.falses.bit_length() >= WORD:
        chunk = measure(chunk.items)
    bits = 1 + max(before, chunk.bits + window.falses.bit_length())
    sums = running_sum(widen(chunk, bits))
    if len(window.ends):
        shifts = start - sums[window.bounds()[:-1]]
        shifts[0] = carried
        carried = int(sums[-1]) + int(shifts[-1])
        sums[:-1] += shifts.repeat(window.lengths())
    else:
        sums += carried
        carried = int(sums[-1])
    out.write(settle(sums[:-1], bits))
    return carried


TRANSDUCERS: dict[str, Callable[..., Process]] = {
    "ReduceMax": partial(_reduce_extreme, np.maximum, operator.gt),
    "ReduceMin": partial(_reduce_extreme, np.minimum, operator.lt),
    "ReducePlus": reduce_plus,
    "ReduceTimes": reduce_times,
    "ScanPlus": scan_plus,
    "ScanTimes": scan_times,
}
