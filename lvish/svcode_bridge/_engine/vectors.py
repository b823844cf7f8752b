"""Transducers that make vectors and look into them.

Those that make vectors have a second output, their `stock`, which nobody reads. It holds as much
as their vectors that are still in use. So they wait for room, and are given more, as any writer
is, although each vector is only one item in its stream.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator

import numpy as np

from .. import _errors
from .._limits import SHORT_BITS, vector_too_long
from .chunks import (
    ROW_BITS,
    WORD,
    Array,
    Block,
    Chunk,
    first_true,
    gathered,
    groups,
    settle,
    split_by_size,
    used_blocks,
)
from .flags import FlagCursor
from .memory import BOXED, Pile
from .plan import Step
from .processes import Process, Waiting
from .stepwise import in_step, stepwise
from .streams import Cursor, Loan, Stream, at_once


def store(bounds: Array, elements: Chunk, stock: Stream, load: int | None = None) -> Chunk:
    """Make a vector of the `elements` between each two `bounds`, and charge them to `stock`."""
    load, memory = elements.load if load is None else load, stock.run.memory
    memory.watch(elements, load)
    memory.watch(Chunk(bounds, WORD))
    return Block(bounds, elements, Loan(stock, load + len(bounds) - 1)).vectors()


def _assemble(step: Step, pile: Pile, stock: Stream) -> Chunk:
    """Make one vector of all that is in `pile`."""
    bits, dtype = max(chunk.bits for chunk in pile.chunks), pile.chunks[0].items.dtype
    if bits > WORD:
        dtype, words = np.dtype(object), (1 + BOXED) * pile.count
    else:
        # Lookups in a long vector wait for memory, so the less of it the better.
        dtype = dtype if dtype.kind == "b" else np.min_scalar_type(-(1 << bits))
        words = pile.count * dtype.itemsize // 16  # Half, since the pile goes at once.
    stock.run.memory.require(words, step)
    items = np.concatenate([chunk.items for chunk in pile.chunks], dtype=dtype, casting="unsafe")
    blocks: dict[int, Block] = {}
    for chunk in pile.chunks:
        blocks.update(used_blocks(chunk.items, [chunk]))
    pile.release()
    return store(np.array([0, pile.count]), Chunk(items, bits, blocks), stock, pile.load)


@stepwise
def tab(
    step: Step,
    out: Stream,
    stock: Stream,
    flags: FlagCursor,
    values: Cursor,
    pile: Pile | None = None,
) -> Waiting[Pile | None]:
    if flags.ahead + (pile.count if pile else 0) > out.run.limits.buffer:
        raise vector_too_long(step, out.run.limits)
    window, chunk = yield from flags.window_over(values)
    bounds = window.bounds()[:-1]
    if pile is not None and len(window.ends):
        if bounds[1]:
            pile.add(chunk.cut(0, bounds[1]))
        out.write(_assemble(step, pile, stock))
        pile, bounds = None, bounds[1:]
    start, stop = int(bounds[0]), int(bounds[-1])
    if len(bounds) > 1:
        out.write(store(bounds - start, chunk.cut(start, stop), stock))
    if stop < window.falses:
        pile = pile or Pile(out.run.memory)
        pile.add(chunk.cut(stop, None))
    return pile


@stepwise
def vector(step: Step, out: Stream, stock: Stream, *elements: Cursor) -> Process:
    for element in elements:
        yield from element.wait()
    chunks, width = [element.peek() for element in elements], len(elements)
    if width > out.run.limits.buffer:
        raise vector_too_long(step, out.run.limits)
    count = min(out.run.chunk // width or 1, *(len(chunk.items) for chunk in chunks))
    for element in elements:
        element.skip(count)
    items = np.stack([chunk.items[:count] for chunk in chunks], axis=1).ravel()
    load = count * sum(chunk.words for chunk in chunks)
    out.write(store(np.arange(count + 1) * width, gathered(items, chunks), stock, load))


def _located(vectors: Chunk) -> Iterator[tuple[Block, Array | slice, Array, Array]]:
    """For each block that `vectors` use: which are in it, where they start, and their lengths."""
    places: list[tuple[int, Array | slice]]
    if len(vectors.blocks) == 1:
        places = [(next(iter(vectors.blocks)), slice(None))]
    else:
        places = [*groups(vectors.items >> ROW_BITS)]
    for serial, at in places:
        block, handles = vectors.blocks[serial], vectors.items[at]
        if len(block.bounds) == 2 or not handles.strides[0]:
            handles = handles[:1]  # They are all one vector, and NumPy will broadcast it.
        rows = handles - (serial << ROW_BITS)
        starts = block.bounds.take(rows)
        yield block, at, starts, block.bounds[1:].take(rows) - starts


def _lengths(vectors: Chunk) -> Array:
    lengths = np.empty(len(vectors.items), np.int64)
    for _, at, _, some in _located(vectors):
        lengths[at] = some
    return lengths


@stepwise
def size(step: Step, out: Stream, vectors: Cursor) -> None:
    lengths = _lengths(vectors.take())
    out.write(Chunk(lengths, int(lengths.max()).bit_length()))


def _look_up(vectors: Chunk, indices: Array) -> Chunk | None:
    """The element of each vector at its index, or None if some index is out of range."""
    if indices.dtype.hasobject:
        indices = indices.clip(-1, 1 << 62).astype(np.int64)
    found = []
    for block, at, starts, lengths in _located(vectors):
        positions = indices[at]
        unsigned = positions.view(np.uint64)  # A negative index is then too great as well.
        if len(lengths) == 1:
            if int(unsigned.max()) >= lengths[0]:
                return None
            items = block.elements.items[starts[0] :].take(positions, mode="clip")
        else:
            if (unsigned >= lengths.view(np.uint64)).any():
                return None
            items = block.elements.items.take(starts + positions, mode="clip")
        if items.dtype.kind == "i":
            items = items.astype(np.int64, copy=False)
        found.append((at, block.elements.having(items)))
    result = found[0][1]
    if len(found) > 1:
        chunks = [chunk for _, chunk in found]
        items = np.empty(len(indices), np.result_type(*{chunk.items.dtype for chunk in chunks}))
        for at, chunk in found:
            items[at] = chunk.items
        result = gathered(items, chunks)
    return settle(result.items, result.bits) if result.bits > WORD else result


def _check(step: Step, vectors: Chunk, indices: Array) -> tuple[int, Exception | None]:
    """How many of `indices` are in range before one is not, and the error for that one."""
    lengths = _lengths(vectors)
    if (good := first_true((indices < 0) | (indices >= lengths))) == len(indices):
        return good, None
    return good, _errors.bad_index(int(indices[good]), int(lengths[good]), step.place)


@stepwise
def index(step: Step, out: Stream, vectors: Cursor, indices: Cursor) -> Process:
    handles, positions = yield from in_step(vectors, indices)
    good, error = _check(step, handles, positions.items)
    out.write(positions.cut(0, good))
    if error is not None:
        raise error


@stepwise
def elt(step: Step, out: Stream, vectors: Cursor, indices: Cursor) -> Process:
    handles, positions = yield from in_step(vectors, indices)
    if (found := _look_up(handles, positions.items)) is None:
        good, error = _check(step, handles, positions.items)
        if good and (found := _look_up(handles.cut(0, good), positions.items[:good])):
            out.write(found)
        assert error is not None
        raise error
    if found.bits <= SHORT_BITS:
        out.write(found)
        return
    for piece in split_by_size(found):  # Each copy of a long integer counts in full.
        most = at_once(piece.bits)
        for start in range(0, len(piece.items), most):
            out.write(piece.cut(start, start + most))
            yield None


TRANSDUCERS: dict[str, Callable[..., Process]] = {
    "Elt": elt,
    "Index": index,
    "Size": size,
    "Tab": tab,
    "Vector": vector,
}
