"""The programs of "Self-Adjusting Stack Machines", each beside a plain Python version.

A list is a cell that holds None or a link, `(head, key, rest)`. The key is a random number. It
names the link, so that the cells made for it survive edits around it, and it supplies the coin
flips that keep sums and merges balanced in the same way after an edit as before.
"""

import math
import operator
import random
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

from lvish.incremental import Cell, memo, tail

# Expression trees (Figures 1 to 3)

OPERATORS: dict[str, Callable[[int, int], int]] = {"+": operator.add, "-": operator.sub}


def expression(tree: Any) -> Cell[Any]:
    """Put each node in a cell. A tree is a number or `(left, symbol, right)`."""
    if isinstance(tree, int):
        return Cell(tree)
    left, symbol, right = tree
    return Cell((expression(left), symbol, expression(right)))


@memo
def evaluate(cell: Cell[Any]) -> int:
    node = cell.get()
    if isinstance(node, int):
        return node
    left, symbol, right = node
    return OPERATORS[symbol](evaluate(left), evaluate(right))


def plain_evaluate(node: Any) -> int:
    if isinstance(node, int):
        return node
    left, symbol, right = node
    return OPERATORS[symbol](plain_evaluate(left), plain_evaluate(right))


def tree_sum(cells: Sequence[Cell[int]]) -> Callable[[int, int], int]:
    @memo
    def total(lo: int, hi: int) -> int:
        if hi - lo == 1:
            return cells[lo].get()
        mid = (lo + hi) // 2
        return total(lo, mid) + total(mid, hi)

    return total


def plain_tree_sum(values: Sequence[int]) -> int:
    def total(lo: int, hi: int) -> int:
        if hi - lo == 1:
            return values[lo]
        mid = (lo + hi) // 2
        return total(lo, mid) + total(mid, hi)

    return total(0, len(values))


# The maximum of an array, in place (Figures 6 to 8)


def array_max(array: Sequence[Cell[int]], result: Cell[int]) -> None:
    """Halve the active part of `array`, whose length is a power of two, until one is left."""

    @memo
    def step(i: int, length: int) -> None:
        larger = Cell(0)
        larger.set(max(array[i].get(), array[i + 1].get()))
        array[i // 2].set(larger.get())

    @memo
    def finish() -> None:
        result.set(array[0].get())

    length = len(array)
    while length > 1:
        for i in range(0, length, 2):
            step(i, length)
        length //= 2
    finish()


def plain_array_max(array: list[int]) -> int:
    length = len(array)
    while length > 1:
        for i in range(0, length, 2):
            array[i // 2] = max(array[i], array[i + 1])
        length //= 2
    return array[0]


# Lists

Link = tuple[Any, int, "List"]
List = Cell[Link | None]


def linked(items: Sequence[Any], rng: random.Random) -> list[List]:
    """Return every cell of a new list. The first is the list itself, and the last is empty."""
    cells: list[List] = [Cell(None)]
    for item in reversed(items):
        cells.append(Cell((item, rng.getrandbits(60), cells[-1])))
    return cells[::-1]


def _empty() -> List:
    return Cell(None)


def unlinked(source: List) -> list[Any]:
    items = []
    while link := source.get():
        head, _, source = link
        items.append(head)
    return items


@memo
def _cell_for(*name: object) -> List:
    """The same cell for the same name, for as long as this call is reused."""
    return Cell(None)


def _emit(out: List, head: Any, key: int, stage: object) -> List:
    rest = _cell_for(key, stage)
    out.set((head, key, rest))
    return rest


@memo
def map_list(source: List, fn: Callable[[Any], Any]) -> List:
    _map(source, fn, out := _empty())
    return out


@memo
def _map(source: List, fn: Callable[[Any], Any], out: List) -> None:
    if link := source.get():
        head, key, rest = link
        return tail(_map, rest, fn, _emit(out, fn(head), key, fn))
    return None


@memo
def filter_list(source: List, keep: Callable[..., object], *given: object) -> List:
    """The links for which `keep(head, key, *given)`."""
    _filter(source, keep, given, out := _empty())
    return out


@memo
def _filter(source: List, keep: Callable[..., object], given: tuple[Any, ...], out: List) -> None:
    while link := source.get():
        head, key, source = link
        if keep(head, key, *given):
            return tail(_filter, source, keep, given, _emit(out, head, key, given))
        if key >> 57 == 0:
            # One link in eight ends the step, or a long stretch of rejects would be redone whole.
            return tail(_filter, source, keep, given, out)
    return None


@memo
def reverse_list(source: List) -> List:
    _reverse(source, None, out := _empty())
    return out


@memo
def _reverse(source: List, so_far: Link | None, out: List) -> None:
    if link := source.get():
        head, key, rest = link
        before = _cell_for(key)
        before.set(so_far)
        return tail(_reverse, rest, (head, key, before), out)
    return out.set(so_far)


@memo
def reduce_list(source: List, combine: Callable[..., Any], *given: object) -> Any:
    """Combine the items by `combine(a, b, *given)`, in rounds. None if there are none."""
    return tail(_round, source, combine, given, 0)


@memo
def _round(source: List, combine: Callable[..., Any], given: tuple[Any, ...], depth: int) -> Any:
    link = source.get()
    if link is None or link[2].get() is None:
        return link and link[0]
    return tail(_round, _contracted(source, combine, given, depth), combine, given, depth + 1)


@memo
def _contracted(source: List, *how: Any) -> List:
    _contract(source, how, out := _empty())
    return out


@memo
def _contract(source: List, how: tuple[Any, ...], out: List) -> None:
    """Combine a stretch of links, which ends at any one of them with a chance of 1 in 8."""
    if not (link := source.get()):
        return None
    combine, given, depth = how
    total, key, source = link
    while key >> 3 * depth & 7 != 7 and (link := source.get()):
        head, key, source = link
        total = combine(total, head, *given)
    return tail(_contract, source, how, _emit(out, total, key, depth))


# Sorting


def _below(head: Any, key: int, pivot: Any) -> bool:
    return bool(head < pivot)


def _not_below(head: Any, key: int, pivot: Any) -> bool:
    return bool(head >= pivot)


@memo
def quicksort(source: List) -> List:
    _quicksort(source, None, out := _empty())
    return out


@memo
def _quicksort(source: List, after: Link | None, out: List) -> None:
    if not (link := source.get()):
        return out.set(after)
    pivot, key, rest = link
    middle = _cell_for(key)
    _quicksort(filter_list(rest, _below, pivot), (pivot, key, middle), out)
    return tail(_quicksort, filter_list(rest, _not_below, pivot), after, middle)


def plain_quicksort(items: list[Any]) -> list[Any]:
    if not items:
        return items
    pivot, *rest = items
    below, others = [x for x in rest if x < pivot], [x for x in rest if x >= pivot]
    return [*plain_quicksort(below), pivot, *plain_quicksort(others)]


def _on_side(head: Any, key: int, depth: int, side: int) -> bool:
    return key >> depth & 1 == side


@memo
def mergesort(source: List, depth: int = 0) -> List:
    link = source.get()
    if link is None or link[2].get() is None:
        return source
    left = mergesort(filter_list(source, _on_side, depth, 0), depth + 1)
    right = mergesort(filter_list(source, _on_side, depth, 1), depth + 1)
    _merge(left, right, depth, out := _empty())
    return out


@memo
def _merge(left: List, right: List, depth: int, out: List) -> None:
    a, b = left.get(), right.get()
    if a and (not b or a[0] <= b[0]):
        head, key, left = a
    elif b:
        head, key, right = b
    else:
        return None
    return tail(_merge, left, right, depth, _emit(out, head, key, depth))


def plain_mergesort(items: list[Any]) -> list[Any]:
    if len(items) < 2:
        return items
    half = len(items) // 2
    left, right = plain_mergesort(items[:half]), plain_mergesort(items[half:])
    merged, i, j = [], 0, 0
    while i < len(left) and j < len(right):
        if left[i] <= right[j]:
            merged.append(left[i])
            i += 1
        else:
            merged.append(right[j])
            j += 1
    return merged + left[i:] + right[j:]


# The convex hull, clockwise from the least point


class Point(NamedTuple):
    x: float
    y: float


def _height(p: Point, a: Point, b: Point) -> float:
    return (b.x - a.x) * (p.y - a.y) - (b.y - a.y) * (p.x - a.x)


def _above(p: Point, key: int, a: Point, b: Point) -> bool:
    return _height(p, a, b) > 0


def _higher(p: Point, q: Point, a: Point, b: Point) -> Point:
    return p if (_height(p, a, b), p) > (_height(q, a, b), q) else q


@memo
def quickhull(points: List) -> List:
    least, greatest = reduce_list(points, min), reduce_list(points, max)
    out = _empty()
    if least is not None:
        rest = _hull(points, least, greatest, out)
        if least != greatest:
            _hull(points, greatest, least, rest)
    return out


@memo
def _hull(points: List, a: Point, b: Point, out: List) -> List:
    """Write the hull from `a` up to but not including `b`, and return the cell after it."""
    above = filter_list(points, _above, a, b)
    if (far := reduce_list(above, _higher, a, b)) is None:
        return _emit(out, a, 0, a)
    return _hull(above, far, b, _hull(above, a, far, out))


def plain_quickhull(points: list[Point]) -> list[Point]:
    def hull(points: Iterable[Point], a: Point, b: Point) -> list[Point]:
        above = [p for p in points if _height(p, a, b) > 0]
        if not above:
            return [a]
        far = max(above, key=lambda p: (_height(p, a, b), p))
        return hull(above, a, far) + hull(above, far, b)

    if not points:
        return []
    least, greatest = min(points), max(points)
    upper = hull(points, least, greatest)
    return upper if least == greatest else upper + hull(points, greatest, least)


# The diameter of a set of points, and the distance between two, from their hulls


def _across_hull(hull: list[Point]) -> float | None:
    return max((math.dist(a, b) for a in hull for b in hull), default=None)


@memo
def diameter(points: List) -> float | None:
    return _across_hull(unlinked(quickhull(points)))


def plain_diameter(points: list[Point]) -> float | None:
    return _across_hull(plain_quickhull(points))


def _to_edge(p: Point, a: Point, b: Point) -> float:
    dx, dy = b.x - a.x, b.y - a.y
    along = ((p.x - a.x) * dx + (p.y - a.y) * dy) / (dx * dx + dy * dy) if a != b else 0
    along = min(1, max(0, along))
    return math.dist(p, (a.x + along * dx, a.y + along * dy))


def _between_hulls(left: list[Point], right: list[Point]) -> float | None:
    """Two convex polygons that do not meet are closest at a corner of one of them."""
    gaps = (
        _to_edge(p, a, b)
        for corners, other in ((left, right), (right, left))
        for a, b in zip(other, other[1:] + other[:1], strict=True)
        for p in corners
    )
    return min(gaps, default=None)


@memo
def distance(left: List, right: List) -> float | None:
    """The least distance between the hulls of two sets of points."""
    return _between_hulls(unlinked(quickhull(left)), unlinked(quickhull(right)))


def plain_distance(left: list[Point], right: list[Point]) -> float | None:
    return _between_hulls(plain_quickhull(left), plain_quickhull(right))


def point_beside(rng: random.Random) -> Point:
    """A point of a second unit square, which does not touch the first."""
    return Point(1.5 + rng.random(), rng.random())


# The list programs of Table 2


class ListProgram(NamedTuple):
    item: Callable[[random.Random], Any]
    adaptive: Callable[[List], Any]
    plain: Callable[[list[Any]], Any]


def _number(rng: random.Random) -> int:
    return rng.randrange(10**9)


def _word(rng: random.Random) -> str:
    return rng.randbytes(16).hex()


def _point(rng: random.Random) -> Point:
    return Point(rng.random(), rng.random())


def scale(x: int) -> int:
    return x + x + 1


def is_even(x: int, key: int = 0) -> bool:
    return x % 2 == 0


def _plain_reverse(items: list[Any]) -> list[Any]:
    return [items[i] for i in range(len(items) - 1, -1, -1)]


def _plain_reduce(items: list[Any], combine: Callable[[Any, Any], Any]) -> Any:
    rest = iter(items)
    total = next(rest, None)
    for item in rest:
        total = combine(total, item)
    return total


LIST_PROGRAMS = {
    "map": ListProgram(_number, lambda s: map_list(s, scale), lambda xs: [scale(x) for x in xs]),
    "filter": ListProgram(
        _number, lambda s: filter_list(s, is_even), lambda xs: [x for x in xs if is_even(x)]
    ),
    "reverse": ListProgram(_number, reverse_list, _plain_reverse),
    "sum": ListProgram(
        _number, lambda s: reduce_list(s, operator.add), lambda xs: _plain_reduce(xs, operator.add)
    ),
    "minimum": ListProgram(
        _number, lambda s: reduce_list(s, min), lambda xs: _plain_reduce(xs, min)
    ),
    "quicksort": ListProgram(_word, quicksort, plain_quicksort),
    "mergesort": ListProgram(_word, mergesort, plain_mergesort),
    "quickhull": ListProgram(_point, quickhull, plain_quickhull),
    "diameter": ListProgram(_point, diameter, plain_diameter),
}


def result_of(value: Any) -> Any:
    """What the plain version returns, given what the adaptive one does."""
    return unlinked(value) if isinstance(value, Cell) else value
