"""The programs of "Self-Adjusting Stack Machines": their answers, and the work of an update."""

import itertools
import math
import random
import statistics

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from benchmarks.adaptive_programs import (
    LIST_PROGRAMS,
    Point,
    array_max,
    diameter,
    distance,
    evaluate,
    expression,
    linked,
    plain_distance,
    point_beside,
    quickhull,
    result_of,
    tree_sum,
    unlinked,
)
from lvish.incremental import Cell, Stats, adapt


def test_the_expression_tree_of_figure_3():
    root = expression((((3, "+", 4), "-", 0), "+", (5, "-", 6)))
    run = adapt(evaluate, root)
    assert (run.value, run.stats.evaluated) == (6, 9)

    left, _, right = original = root.get()
    root.set((left, "+", Cell((right, "+", Cell(5)))))
    assert run.propagate() == 11
    assert run.stats == Stats(evaluated=3, reused=2, undone=0)

    root.set(original)
    assert run.propagate() == 6
    assert run.stats == Stats(evaluated=1, reused=2, undone=2)


def test_the_array_maximum_of_figure_7():
    array, result = [Cell(x) for x in (2, 9, 3, 5, 4, 7, 1, 6)], Cell(None)
    run = adapt(array_max, array, result)
    assert (result.get(), [cell.get() for cell in array]) == (9, [9, 7, 7, 6, 4, 7, 1, 6])

    array[1].set(0)
    run.propagate()
    assert (result.get(), [cell.get() for cell in array]) == (7, [7, 7, 7, 6, 4, 7, 1, 6])
    assert run.stats == Stats(evaluated=4, reused=0, undone=0)


@pytest.mark.parametrize("rounds", [4, 8, 12])
def test_the_array_maximum_redoes_one_step_of_each_round(rounds):
    array, result = [Cell(0) for _ in range(2**rounds)], Cell(None)
    run = adapt(array_max, array, result)
    for value, index in enumerate(random.Random(0).sample(range(len(array)), 10), 1):
        array[index].set(value)
        run.propagate()
        assert result.get() == value
        assert run.stats == Stats(evaluated=rounds + 1, reused=0, undone=0)


@pytest.mark.parametrize("height", [4, 8, 12])
def test_a_tree_sum_redoes_one_path(height):
    cells = [Cell(1) for _ in range(2**height)]
    run = adapt(tree_sum(cells), 0, len(cells))
    cells[5].set(9)
    assert run.propagate() == len(cells) + 8
    assert run.stats == Stats(evaluated=height + 1, reused=2 * height, undone=0)


def test_the_hull_of_a_square():
    corners = [Point(0, 0), Point(0, 4), Point(4, 4), Point(4, 0)]
    cells = linked([Point(1, 2), *corners, Point(0, 2), Point(3, 3)], random.Random(0))
    run = adapt(quickhull, cells[0])
    assert unlinked(run.value) == corners
    cells[3].set(cells[4].get())
    assert unlinked(run.propagate()) == [Point(0, 0), Point(0, 4), Point(3, 3), Point(4, 0)]


def to_segment(p, a, b):
    """By another route than the benchmark's: the height of the triangle, or the nearer end."""
    base, *sides = math.dist(a, b), math.dist(p, a), math.dist(p, b)
    if base**2 + min(sides) ** 2 <= max(sides) ** 2:
        return min(sides)
    return abs((b.x - a.x) * (p.y - a.y) - (b.y - a.y) * (p.x - a.x)) / base


@pytest.mark.parametrize("seed", range(5))
def test_diameter_and_distance_agree_with_brute_force_as_points_go(seed):
    rng = random.Random(seed)
    sets = [
        [make(rng) for _ in range(10)] for make in (LIST_PROGRAMS["diameter"].item, point_beside)
    ]
    lists = [linked(points, rng) for points in sets]
    across, between = adapt(diameter, lists[0][0]), adapt(distance, lists[0][0], lists[1][0])
    while all(sets):
        pairs = [list(itertools.combinations_with_replacement(points, 2)) for points in sets]
        assert across.propagate() == max(math.dist(a, b) for a, b in pairs[0])
        gaps = [to_segment(p, *ends) for n in (0, 1) for p in sets[n] for ends in pairs[1 - n]]
        assert between.propagate() == plain_distance(*sets) == pytest.approx(min(gaps))
        side = rng.randrange(2)
        del sets[side][at := rng.randrange(len(sets[side]))]
        lists[side][at].set(lists[side].pop(at + 1).get())
    assert between.propagate() is None


@pytest.mark.parametrize("name", LIST_PROGRAMS)
@settings(max_examples=settings().max_examples // 5)
@given(seed=st.integers(0, 2**32), size=st.integers(0, 30))
def test_a_list_program_is_right_after_any_edits(name, seed, size):
    program, rng = LIST_PROGRAMS[name], random.Random(seed)
    pool = [program.item(rng) for _ in range(size + 2)]
    items = rng.choices(pool, k=size)
    cells = linked(items, rng)
    run = adapt(program.adaptive, cells[0])
    for _ in range(10):
        for _ in range(rng.randint(1, 3)):
            at = rng.randint(0, len(items))
            if at < len(items) and rng.random() < 0.5:
                del items[at]
                cells[at].set(cells.pop(at + 1).get())
            else:
                items.insert(at, rng.choice(pool))
                cells.insert(at + 1, Cell(cells[at].get()))
                cells[at].set((items[at], rng.getrandbits(60), cells[at + 1]))
        expected = sorted(items) if name.endswith("sort") else program.plain(items)
        assert result_of(run.propagate()) == expected == program.plain(items)


# Calls evaluated, reused or undone in an average update: a constant, or so many for each halving.
CONSTANT_WORK = {"map": 5, "filter": 5, "reverse": 5}
WORK_PER_LEVEL = {"sum": 4, "minimum": 2, "quicksort": 40, "mergesort": 25, "quickhull": 15}
WORK_PER_LEVEL["diameter"] = WORK_PER_LEVEL["quickhull"]


@pytest.mark.parametrize("size", [128, 2048])
@pytest.mark.parametrize("name", LIST_PROGRAMS)
def test_deleting_or_inserting_an_item_takes_logarithmic_work(name, size):
    program, rng = LIST_PROGRAMS[name], random.Random(1)
    cells = linked([program.item(rng) for _ in range(size)], rng)
    run = adapt(program.adaptive, cells[0])
    work = []
    for at in rng.sample(range(size), 50):
        for link in (cells[at + 1].get(), cells[at].get()):
            cells[at].set(link)
            run.propagate()
            work.append(run.stats.evaluated + run.stats.reused + run.stats.undone)
    limit = CONSTANT_WORK.get(name) or WORK_PER_LEVEL[name] * math.log2(size)
    assert 1 <= statistics.mean(work) <= limit
