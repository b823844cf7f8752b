"""Chunks of a stream, and exact arithmetic on them.

A chunk carries a bound on its items: each is less than `2 ** bits` in magnitude. An operation works
out its result's bound from its operands' bounds, without looking at the items. While that stays
within `WORD`, int64 cannot wrap. Past it, the operands are measured, and only if they really are
that large does the operation move to arrays of Python integers.

The invariant: `items` has dtype object exactly when `bits > WORD`. Chunks are shared between
readers, so nothing writes to one.

In a chunk of vectors, an item is a handle: the serial number of a block, and then a row in it. So
vectors are copied, picked and merged as integers are. The chunk refers to the blocks that its
handles name, and a block is freed when no chunk does.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator, Mapping, Sequence
from types import MappingProxyType
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]

WORD = 63
LONGEST = 1 << 20  # Items in one chunk, whatever size is asked for.
ROW_BITS = 21

_serials = itertools.count()


class Chunk(NamedTuple):
    items: Array
    bits: int
    blocks: Mapping[int, Block] = MappingProxyType({})

    def having(self, items: Array) -> Chunk:
        """A chunk of `items`, which were picked from this one's."""
        return Chunk(items, self.bits, self.blocks)

    def cut(self, start: int, stop: int | None) -> Chunk:
        return Chunk(self.items[start:stop], self.bits, self.blocks)

    def elements(self, index: int) -> Chunk:
        """The elements of one of its vectors."""
        serial, row = divmod(self.items.item(index), 1 << ROW_BITS)
        block = self.blocks[serial]
        return block.elements.cut(block.bounds[row], block.bounds[row + 1])

    @property
    def load(self) -> int:
        return len(self.items) * self.words

    @property
    def words(self) -> int:
        """How much memory each item may take."""
        return 1 + (self.bits >> 6)


class Block:
    """Vectors that were made together: each has the `elements` between two of the `bounds`.

    Its integers may have a narrower dtype than int64. It keeps `loan` for as long as it lives.
    """

    __slots__ = ("_loan", "_serial", "bounds", "elements")

    def __init__(self, bounds: Array, elements: Chunk, loan: object = None) -> None:
        self.bounds = bounds
        self.elements = elements
        self._loan = loan
        self._serial = next(_serials)

    def vectors(self) -> Chunk:
        first = self._serial << ROW_BITS
        return Chunk(np.arange(first, first + len(self.bounds) - 1), WORD, {self._serial: self})


NOTHING = Chunk(np.empty(0, np.int64), 0)


def measure(items: Array) -> Chunk:
    """Make a chunk of integers of any dtype, with the tightest bound."""
    if len(items) <= 1:
        bits = int(items[0]).bit_length() if len(items) else 0
    else:
        bits = max(int(items.max()), -int(items.min())).bit_length()
    return Chunk(items.astype(object if bits > WORD else np.int64, copy=False), bits)


def from_values(integers: Sequence[int]) -> Chunk:
    try:
        return measure(np.array(integers, np.int64))
    except OverflowError:
        return measure(np.array(integers, object))


def single(value: int | Block) -> Chunk:
    """A chunk of one number, truth value or vector."""
    if isinstance(value, Block):
        return value.vectors()
    bits = value.bit_length()
    dtype = bool if isinstance(value, bool) else object if bits > WORD else np.int64
    return Chunk(np.array([value], dtype), bits)


def repeated(chunk: Chunk, count: int = LONGEST) -> Chunk:
    """The first item of `chunk`, `count` times, in the memory of one. To NumPy it is a scalar."""
    first = chunk.items[:1].copy()
    if chunk.bits > WORD:
        return chunk.having(np.broadcast_to(first, count))
    return chunk.having(np.ndarray(count, first.dtype, first, strides=0))


def split_by_size(chunk: Chunk) -> Iterator[Chunk]:
    """Cut `chunk` where its items change size, so that one long integer does not speak for all."""
    sizes = np.fromiter(map(int.bit_length, chunk.items), np.int64, len(chunk.items))
    long = sizes > chunk.bits >> 3
    cuts = (long[1:] != long[:-1]).nonzero()[0] + 1
    return (measure(piece.copy()) for piece in np.split(chunk.items, cuts))


def groups(keys: Array) -> list[tuple[int, Array]]:
    """Each integer in `keys`, with its positions in order."""
    order = keys.argsort(kind="stable")
    ranked = keys[order]
    cuts = [0, *((ranked[1:] != ranked[:-1]).nonzero()[0] + 1).tolist(), len(keys)]
    return [(int(ranked[a]), order[a:b]) for a, b in itertools.pairwise(cuts) if a < b]


def used_blocks(items: Array, sources: Sequence[Chunk]) -> Mapping[int, Block]:
    """The blocks that `items`, which were picked from `sources`, refer to."""
    tables = list({id(c.blocks): c.blocks for c in sources if c.blocks}.values())
    if not tables or (len(tables) == 1 and len(tables[0]) == 1):
        return tables[0] if tables else NOTHING.blocks
    wanted = set(np.unique(items >> ROW_BITS).tolist())
    return {
        serial: table[serial]
        for table in tables
        for serial in min(wanted, table, key=len)
        if serial in wanted and serial in table
    }


def gathered(items: Array, sources: Sequence[Chunk]) -> Chunk:
    """A chunk of `items`, which were picked from `sources`."""
    return Chunk(items, max(chunk.bits for chunk in sources), used_blocks(items, sources))


def join(chunks: Sequence[Chunk]) -> Chunk:
    uniform = all(c.blocks and len(c.items) and not c.items.strides[0] for c in chunks)
    if uniform and len({c.items.item(0) for c in chunks}) == 1:  # One shared vector.
        return repeated(chunks[0], sum(len(c.items) for c in chunks))
    return gathered(np.concatenate([chunk.items for chunk in chunks]), chunks)


def widen(chunk: Chunk, bits: int) -> Array:
    """The items, in a dtype that has room for `bits`."""
    return chunk.items.astype(object, copy=False) if bits > WORD else chunk.items


def settle(items: Array, bits: int) -> Chunk:
    """Make a chunk of a result that is known to fit `bits`, going back to int64 if it can."""
    return measure(items) if items.dtype == object else Chunk(items, bits)


def _remainder(left: Array, right: Array) -> Array:
    if right.strides[0] or left.dtype == object or len(left) < 256:
        return np.remainder(left, right)
    # NumPy divides by a constant with SIMD multiplications, but takes remainders one by one.
    divisor = int(right[0])
    if divisor > 0 and divisor.bit_count() == 1:
        return np.bitwise_and(left, divisor - 1)
    result: Array = left // divisor
    result *= divisor
    return np.subtract(left, result, out=result)


_Operation: TypeAlias = Callable[[Array, Array], Array]

_ARITHMETIC: dict[str, tuple[_Operation, Callable[[int, int], int]]] = {
    "+": (np.add, lambda left, right: max(left, right) + 1),
    "-": (np.subtract, lambda left, right: max(left, right) + 1),
    "*": (np.multiply, lambda left, right: left + right),
    "/": (np.floor_divide, lambda left, right: left),
    "%": (_remainder, lambda left, right: right),
}
_TESTS: dict[str, _Operation] = {
    "==": np.equal,
    "!=": np.not_equal,
    "<": np.less,
    "<=": np.less_equal,
    ">": np.greater,
    ">=": np.greater_equal,
    "and": np.logical_and,
    "or": np.logical_or,
}


def combine(symbol: str, left: Chunk, right: Chunk) -> Chunk:
    """Apply a binary operator to chunks of equal length. No divisor may be zero."""
    if symbol in _TESTS:
        return Chunk(_TESTS[symbol](left.items, right.items), 1)
    operation, bound = _ARITHMETIC[symbol]
    bits = bound(left.bits, right.bits)
    if bits > WORD >= max(left.bits, right.bits):
        left, right = measure(left.items), measure(right.items)
        bits = bound(left.bits, right.bits)
    if max(bits, left.bits, right.bits) <= WORD:
        return Chunk(operation(left.items, right.items), bits)
    return measure(operation(left.items.astype(object), right.items.astype(object)))


def running_sum(items: Array) -> Array:
    """The sum of the items before each position, up to and including the position at the end."""
    sums = np.zeros(len(items) + 1, object if items.dtype == object else np.int64)
    items.cumsum(out=sums[1:])
    return sums


def first_true(mask: Array) -> int:
    """The index of the first true item, or the length if there is none."""
    if len(mask) and mask[index := int(mask.argmax())]:
        return index
    return len(mask)
