"""SNESL's streaming engine beside NumPy, Awkward Array and plain Python.

Each time is the best of several rounds, and includes starting an event loop but not compiling.
Memory is the peak that tracemalloc sees, which includes NumPy's arrays.

The lookups and the vector are arrays that both sides are given. A sparse matrix has 10^6 columns,
and comes in blocks of rows. The even one has 10 entries in each row; the ragged one has 0 to 20,
and both sides get it as columns, values and the flags that cut them into rows. The recursions are
beside `Program.reference`, and take one round.
"""

import tracemalloc
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from itertools import cycle, islice

import anyio
import awkward as ak
import numpy as np

from lvish.svcode_bridge import Chunks, compile_snesl

from .timing import Row, best_of

FLAT, NESTED = 30_000_000, 600_000
TABLE, LOOKUPS, BLOCK, BLOCKS = 10**6, 10**7, 20_000, 50
PROGRAM = compile_snesl("""
function flat(n:int):int = reducePlus({x*x % 7 : x in &n})
function nested(n:int):int = reducePlus({reducePlus({j*i : j in &(i%100)}) : i in &n})

function look_up(v:[int], s:{int}):int = reducePlus({v[i] : i in s})
function times(rows:{{(int,int)}}, x:[int]):{int} =
  {reducePlus({a * x[j] : (j, a) in row}) : row in rows}
function even(rows:{{(int,int)}}, x:[int]):int = reduceMax(times(rows, x))
function ragged(columns:{int}, values:{int}, flags:{bool}, x:[int]):int =
  reduceMax(times(part(zip(columns, values), flags), x))

function fib(n:int):int = if n < 2 then n else fib(n - 1) + fib(n - 2)
function qs(s:{int}):{int} =
  if empty(s) then s else
  let pivot = (reduceMin(s) + reduceMax(s)) / 2
  in qs({x : x in s | x < pivot}) ++ {x : x in s | x == pivot} ++ qs({x : x in s | x > pivot})
""")


def ours(function: str, *arguments: object) -> int:
    return anyio.run(PROGRAM.call, function, *arguments)


def flat_whole(n: int) -> int:
    x = np.arange(n)
    return int((x * x % 7).sum())


def flat_chunked(n: int, chunk: int = 1 << 15) -> int:
    chunks = (np.arange(start, min(start + chunk, n)) for start in range(0, n, chunk))
    return sum(int((x * x % 7).sum()) for x in chunks)


def nested_numpy(n: int) -> int:
    i = np.arange(n)
    lengths = i % 100
    ends = lengths.cumsum()
    starts = ends - lengths
    j = np.arange(ends[-1]) - starts.repeat(lengths)
    sums = np.zeros(len(j) + 1, np.int64)
    (j * i.repeat(lengths)).cumsum(out=sums[1:])
    return int((sums[ends] - sums[starts]).sum())


def nested_awkward(n: int) -> int:
    i = np.arange(n)
    lengths = i % 100
    j = ak.local_index(ak.unflatten(np.empty(lengths.sum(), np.int8), lengths))
    return int(ak.sum(ak.sum(j * i, axis=1)))


def nested_python(n: int) -> int:
    return sum(sum(j * i for j in range(i % 100)) for i in range(n))


def peak(work: Callable[[], object]) -> int:
    tracemalloc.start()
    try:
        work()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def compare(
    function: str, n: int, peers: dict[str, tuple[Callable[[int], int], float | None]]
) -> Iterator[Row]:
    work = f"{function} sum, n = {n:,}"
    contenders = [partial(ours, function, n), *(partial(peer, n) for peer, _ in peers.values())]
    if len(answers := {contender() for contender in contenders}) > 1:
        raise AssertionError(f"{work}: the contenders disagree: {answers}")
    mine, *theirs = best_of(*contenders)
    for (name, (_, target)), seconds in zip(peers.items(), theirs, strict=True):
        yield Row(work, name, mine, seconds, target)
    small, large = (peak(partial(ours, function, size)) for size in (n, 10 * n))
    yield Row(f"{work}: memory", next(iter(peers)), small, peak(contenders[1]), unit="B")
    yield Row(f"{function} sum: memory at ten times n", "itself at n", large, small, 1.1, "B")


def race(
    work: str, peer: str, mine: Callable[[], object], theirs: Callable[[], object], at_most: float
) -> Row:
    if mine() != theirs():
        raise AssertionError(f"{work}: the contenders disagree")
    return Row(work, peer, *best_of(mine, theirs), at_most)


def repeat(blocks: Iterable[np.ndarray], count: int = BLOCKS) -> Iterator[np.ndarray]:
    return islice(cycle(blocks), count)


def even_numpy(blocks: Iterable[np.ndarray], x: np.ndarray) -> int:
    return max(int((b[:, :, 1] * x[b[:, :, 0]]).sum(axis=1).max()) for b in blocks)


def ragged_numpy(blocks: Iterable[tuple[np.ndarray, ...]], x: np.ndarray) -> int:
    greatest = 0
    for columns, values, flags in blocks:
        ends = flags.nonzero()[0]
        ends -= np.arange(len(ends))
        sums = np.zeros(len(values) + 1, np.int64)
        (values * x[columns]).cumsum(out=sums[1:])
        greatest = max(greatest, int(np.diff(sums[ends], prepend=0).max()))
    return greatest


def vectors() -> Iterator[Row]:
    draw = np.random.default_rng(0).integers
    x, indices = draw(1000, size=TABLE), draw(TABLE, size=LOOKUPS)
    yield race(
        f"{LOOKUPS:,} lookups in a vector of {TABLE:,}",
        "NumPy indexing",
        partial(ours, "look_up", x, indices),
        lambda: int(x[indices].sum()),
        1.5,
    )

    table = [draw([TABLE, 100], size=(BLOCK, 10, 2)) for _ in range(5)]

    def even(count: int = BLOCKS) -> int:
        return ours("even", Chunks(repeat(table, count)), x)

    work, peer = f"sparse product, {BLOCK * BLOCKS:,} {{}} rows", "NumPy, block by block"
    yield race(work.format("even"), peer, even, lambda: even_numpy(repeat(table), x), 1.5)
    large, small = peak(partial(even, 10 * BLOCKS)), peak(even)
    yield Row("sparse product: memory at ten times the rows", "itself", large, small, 1.1, "B")

    starts = [np.append(0, draw(21, size=BLOCK).cumsum()) for _ in range(5)]
    columns, values = ([draw(most, size=s[-1]) for s in starts] for most in (TABLE, 100))
    flags = [np.insert(np.zeros(s[-1], bool), s[1:], True) for s in starts]
    yield race(
        work.format("ragged"),
        peer,
        lambda: ours("ragged", *(Chunks(repeat(a)) for a in (columns, values, flags)), x),
        lambda: ragged_numpy(zip(*map(repeat, (columns, values, flags)), strict=True), x),
        1.5,
    )


def recursions() -> Iterator[Row]:
    for work, text in {
        "`fib(20)`": "fib(20)",
        "quicksort with two calls, n = 10,000": "qs({x * x * 7919 % 1000003 : x in &10000})",
    }.items():
        contenders = partial(anyio.run, PROGRAM.eval, text), partial(PROGRAM.reference, text)
        yield Row(work, "the reference evaluator", *best_of(*contenders, rounds=1), 1)


def rows() -> Iterator[Row]:
    yield from compare(
        "flat",
        FLAT,
        {"whole-array NumPy": (flat_whole, 1.5), "chunked NumPy by hand": (flat_chunked, None)},
    )
    yield from compare(
        "nested",
        NESTED,
        {
            "NumPy with repeat and cumsum": (nested_numpy, 1.5),
            "Awkward Array": (nested_awkward, None),
            "plain Python": (nested_python, None),
        },
    )
    yield from vectors()
    yield from recursions()
