"""Self-adjusting programs beside plain Python, as in Table 2 of "Self-Adjusting Stack Machines".

Against plain Python, the ratio of a first run is the paper's overhead, and that of an update is
the inverse of its speed-up. The plain list programs use Python lists, where the paper's use linked
lists, and are written out in Python rather than calling `sum` or `sorted`.

- Times are processor times, with the collector on.
- A first run is `adapt` alone, at its best of three or five. One row adds what it leaves for later:
  a full pass of the collector, and closing the run.
- An update of a tree or an array sets one random leaf. An update of a list deletes a random item,
  or puts it back. The paper averages over every position and this over a sample, which can miss
  the rare costly ones, such as quicksort's first pivot.
- Diameter and distance find convex hulls, and then try all pairs on them. The tests check both
  against brute force over all the points.
- The followed set holds floats. Its target is about 150 µs.
- incr-compute (Rust) and reaktiv get trees as a graph with a node for each call. Neither traces
  writes to memory, which the array and the linked lists need. incr-compute has operators on
  unordered collections, and those stand in for the list programs where the result is the same.
"""

import gc
import operator
import random
import time
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import islice, starmap
from typing import Any

import anyio
import incr
import reaktiv

from lvish import LSet, scope
from lvish.incremental import Cell, adapt, fold, follow

from . import adaptive_programs as programs
from .timing import Row

EDITS = 400
ROUNDS = 5
PLAIN = "plain Python"
LIST_SIZES = {"quicksort": 10_000, "mergesort": 10_000, "quickhull": 30_000, "diameter": 30_000}
FIRST_RUN_TARGETS = {"map": 59, "filter": 29, "reverse": 128, "sum": 33, "minimum": 14}
FIRST_RUN_TARGETS |= {"quicksort": 51, "mergesort": 144, "quickhull": 9}

Edit = Callable[[int, int], object]
"""Set the leaf at an index to a value, and return the new result."""


def cpu_time(action: Callable[[], object]) -> float:
    """The processor time of one call. Freeing its result is not timed."""
    began = time.process_time()
    kept = action()
    elapsed = time.process_time() - began
    del kept
    return elapsed


def fastest(*contenders: Callable[[], object], rounds: int = ROUNDS) -> list[float]:
    """Each contender's best processor time, taking turns.

    `timing.best_of` would count closing a run, and make a full pass over its trace for each turn.
    """
    gc.collect()
    times = [[cpu_time(contender) for contender in contenders] for _ in range(rounds)]
    return [min(column) for column in zip(*times, strict=True)]


def each_edit(size: int, *contenders: Edit, edits: int = EDITS) -> list[float]:
    """The time of one update for each contender. All get the same edits, and must agree."""
    rng = random.Random(edits)
    changes = [(rng.randrange(size), rng.randrange(10**6)) for _ in range(ROUNDS * edits)]

    def batch(edit: Edit, pending: Iterator[tuple[int, int]], results: list[object]) -> None:
        results.extend(starmap(edit, islice(pending, edits)))

    results: list[list[object]] = [[] for _ in contenders]
    batches = [
        partial(batch, edit, iter(changes), own)
        for edit, own in zip(contenders, results, strict=True)
    ]
    times = fastest(*batches)
    assert all(own == results[0] for own in results)
    return [total / edits for total in times]


def editor(leaves: Sequence[Cell[Any]], propagate: Callable[[], object]) -> Edit:
    def edit(index: int, value: int) -> object:
        leaves[index].set(value)
        return propagate()

    return edit


# Trees


def balanced(leaves: Sequence[Any], node: Callable[[Any, str, Any], Any], symbols: str) -> Any:
    """Pair up the leaves, then the pairs, and so on. The levels take the symbols in turn."""
    while len(leaves) > 1:
        pairs = zip(leaves[::2], leaves[1::2], strict=True)
        symbol = symbols[len(leaves).bit_length() % len(symbols)]
        leaves = [node(left, symbol, right) for left, right in pairs]
    return leaves[0]


def incr_tree(size: int, symbols: str) -> Edit:
    runtime = incr.Runtime()
    leaves = [runtime.create_input(n) for n in range(size)]

    def node(left: Any, symbol: str, right: Any) -> Any:
        apply = programs.OPERATORS[symbol]
        return runtime.create_query(lambda rt: apply(rt.get(left), rt.get(right)))

    root = balanced(leaves, node, symbols)
    runtime.get(root)

    def edit(index: int, value: int) -> object:
        runtime.set(leaves[index], value)
        return runtime.get(root)

    return edit


def reaktiv_tree(size: int, symbols: str) -> Edit:
    leaves = [reaktiv.Signal(n) for n in range(size)]

    def node(left: Any, symbol: str, right: Any) -> Any:
        apply = programs.OPERATORS[symbol]
        return reaktiv.Computed(lambda: apply(left(), right()))

    root = balanced(leaves, node, symbols)
    root()

    def edit(index: int, value: int) -> object:
        leaves[index].set(value)
        return root()

    return edit


def beside_peers(
    work: str, size: int, symbols: str, ours: Edit, at_most: float | None
) -> Iterator[Row]:
    rust = incr_tree(size, symbols)
    # reaktiv checks the whole graph after any edit, so it gets only a few.
    *_, reaktiv_time = each_edit(size, ours, rust, reaktiv_tree(size, symbols), edits=1)
    our_time, rust_time = each_edit(size, ours, rust)
    yield Row(work, "incr-compute", our_time, rust_time, at_most)
    yield Row(work, "reaktiv", our_time, reaktiv_time)


def tree_sum_rows(height: int) -> Iterator[Row]:
    size, work = 2**height, f"tree sum, 2^{height} leaves"
    cells = [Cell(n) for n in range(size)]
    start = partial(adapt, programs.tree_sum(cells), 0, size)
    first, plain = fastest(start, partial(programs.plain_tree_sum, list(range(size))))
    yield Row(f"{work}: first run", PLAIN, first, plain, at_most=17)
    if height == 18:
        whole = cpu_time(lambda: (start(), gc.collect())[0].close())
        yield Row(f"{work}: first run, full collection and close", PLAIN, whole, plain)
    with start() as run:
        edit = editor(cells, run.propagate)
        if height == 18:
            yield Row(f"{work}: update", PLAIN, *each_edit(size, edit), plain, at_most=1 / 300)
        else:
            yield from beside_peers(f"{work}: update", size, "+", edit, at_most=8)


def expression_rows() -> Iterator[Row]:
    size, work = 2**15, "expression tree, 2^15 leaves"
    leaves = [Cell(n) for n in range(size)]
    start = partial(adapt, programs.evaluate, balanced(leaves, lambda *node: Cell(node), "+-"))
    tree = balanced(range(size), lambda *node: node, "+-")
    first, plain = fastest(start, partial(programs.plain_evaluate, tree))
    yield Row(f"{work}: first run", PLAIN, first, plain, at_most=13)
    with start() as run:
        edit = editor(leaves, run.propagate)
        peers = list(beside_peers(f"{work}: update", size, "+-", edit, at_most=None))
    yield Row(f"{work}: update", PLAIN, peers[0].ours, plain)
    yield from peers


def array_rows() -> Iterator[Row]:
    size, work = 2**15, "array maximum, 2^15 items"
    values = random.Random(0).sample(range(10**6), size)
    array = [Cell(value) for value in values]
    start = partial(adapt, programs.array_max, array, Cell(0))
    first, plain = fastest(start, lambda: programs.plain_array_max(values.copy()))
    yield Row(f"{work}: first run", PLAIN, first, plain, at_most=38)
    with start() as run:
        yield Row(f"{work}: update", PLAIN, *each_edit(size, editor(array, run.propagate)), plain)


# Lists

INCR_OPERATORS: dict[str, Callable[[Any], Any]] = {
    "map": lambda items: items.map(programs.scale).version_node,
    "filter": lambda items: items.filter(programs.is_even).version_node,
    "sum": lambda items: items.aggregate(0, int, operator.add),
    "minimum": lambda items: items.aggregate(10**9, int, min),
    "mergesort": lambda items: items.sort_by_key(str).version_node,
}


def incr_list(name: str, items: list[Any], places: list[int]) -> Callable[[], None]:
    runtime = incr.Runtime()
    collection = runtime.create_collection()
    result = INCR_OPERATORS[name](collection)
    for item in items:
        collection.insert(item)
    runtime.get(result)

    def edits() -> None:
        for at in places:
            for change in (collection.delete, collection.insert):
                change(items[at])
                runtime.get(result)

    return edits


def delete_and_restore(
    cells: list[programs.List], places: list[int], propagate: Callable[[], object]
) -> None:
    for at in places:
        for link in (cells[at + 1].get(), cells[at].get()):
            cells[at].set(link)
            propagate()


def list_rows(name: str) -> Iterator[Row]:
    program, size, rng = (
        programs.LIST_PROGRAMS[name],
        LIST_SIZES.get(name, 50_000),
        random.Random(0),
    )
    work = f"{name}, {size:,} items"
    items = [program.item(rng) for _ in range(size)]
    cells = programs.linked(items, rng)
    places = rng.sample(range(size), EDITS // 2)
    start = partial(adapt, program.adaptive, cells[0])
    first, plain = fastest(start, partial(program.plain, items), rounds=3)
    yield Row(f"{work}: first run", PLAIN, first, plain, FIRST_RUN_TARGETS.get(name))
    with start() as run:
        edits = partial(delete_and_restore, cells, places, run.propagate)
        peers = [incr_list(name, items, places)] if name in INCR_OPERATORS else []
        ours, *theirs = (total / EDITS for total in fastest(edits, *peers, rounds=2))
        assert programs.result_of(run.value) == program.plain(items)
    yield Row(f"{work}: update", PLAIN, ours, plain)
    for peer in theirs:
        yield Row(f"{work}: update", "incr-compute's collection", ours, peer)


def distance_rows() -> Iterator[Row]:
    size, rng = 15_000, random.Random(0)
    work = f"distance, two sets of {size:,} items"
    makers = (programs.LIST_PROGRAMS["quickhull"].item, programs.point_beside)
    sets = [[make(rng) for _ in range(size)] for make in makers]
    left, right = (programs.linked(points, rng) for points in sets)
    start = partial(adapt, programs.distance, left[0], right[0])
    first, plain = fastest(start, partial(programs.plain_distance, *sets), rounds=3)
    yield Row(f"{work}: first run", PLAIN, first, plain)
    with start() as run:
        places = rng.sample(range(size), EDITS // 4)
        sides = [
            partial(delete_and_restore, cells, places, run.propagate) for cells in (left, right)
        ]
        ours = sum(fastest(*sides, rounds=2)) / EDITS
        assert run.value == programs.plain_distance(*sets)
    yield Row(f"{work}: update", PLAIN, ours, plain)


# Following an LVar


async def follow_row() -> Row:
    size, rng = 50_000, random.Random(0)
    numbers = [rng.random() for _ in range(size + EDITS)]
    seen = LSet(numbers[:size])
    async with scope() as s:
        run = follow(s, lambda xs: fold(xs, lambda x: x * x, operator.add, 0.0), seen)
        await s.quiesce()
        gc.collect()
        began = time.process_time()
        for number in numbers[size:]:
            seen.add(number)
            await s.quiesce()
        ours = (time.process_time() - began) / EDITS
    [plain] = fastest(lambda: sum(x * x for x in numbers))
    assert abs(run.value - sum(x * x for x in numbers)) < 1e-6
    return Row(
        f"fold over a followed set, {size:,} items: add and quiesce",
        PLAIN,
        ours,
        plain,
        at_most=0.13,
    )


def rows() -> Iterator[Row]:
    yield from tree_sum_rows(18)
    yield from tree_sum_rows(15)
    yield from expression_rows()
    yield from array_rows()
    for name in programs.LIST_PROGRAMS:
        yield from list_rows(name)
    yield from distance_rows()
    yield anyio.run(follow_row)
