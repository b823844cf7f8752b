"""What is redone after an edit, and what cells hold."""

import copy
import functools
import pickle
import sys
from concurrent.futures import ThreadPoolExecutor
from threading import Barrier

import numpy as np
import pytest

from lvish.incremental import Cell, Stats, adapt, memo, tail


@memo
def read(cell):
    return cell.get()


@memo
def write(cell, value):
    cell.set(value)


def test_an_edit_waits_for_propagate():
    x = Cell(1)
    run = adapt(read, x)
    x.set(2)
    assert (x.get(), run.value) == (2, 1)
    assert (run.propagate(), run.value) == (2, 2)


def test_no_edit_or_one_that_was_taken_back_costs_nothing():
    x = Cell(1)
    run = adapt(read, x)
    assert (run.propagate(), run.stats) == (1, Stats(0, 0, 0))
    x.set(2)
    x.set(1)
    assert (run.propagate(), run.stats) == (1, Stats(0, 0, 0))


def test_an_unchanged_return_value_stops_at_its_call():
    x, labelled = Cell(1), []
    parity = memo(lambda: x.get() % 2)
    run = adapt(lambda: labelled.append(parity()))
    x.set(3)
    run.propagate()
    assert labelled == [1]
    x.set(4)
    run.propagate()
    assert labelled == [1, 0]


def test_a_branch_no_longer_taken_is_not_evaluated():
    n = Cell(2)
    inverse = memo(lambda: 1 / n.get())
    run = adapt(lambda: inverse() if n.get() else None)
    n.set(0)
    assert (run.propagate(), run.stats) == (None, Stats(evaluated=1, reused=0, undone=1))


def test_a_caller_runs_once_however_many_of_its_calls_change():
    cells = [Cell(0) for _ in range(100)]
    run = adapt(lambda: sum(map(read, cells)))
    for cell in cells:
        cell.set(1)
    assert (run.propagate(), run.stats.evaluated) == (100, 101)


def test_a_read_sees_the_latest_write_before_it_or_else_the_input():
    x, writing = Cell("input"), Cell(True)
    middle = memo(lambda: writing.get() and x.set("written"))
    run = adapt(lambda: (read(x), middle(), read(x))[::2])
    assert (run.value, x.get()) == (("input", "written"), "written")
    x.set("edited")
    assert (run.propagate(), x.get()) == (("edited", "written"), "written")
    writing.set(False)
    assert (run.propagate(), x.get()) == (("edited", "edited"), "edited")


def test_an_accumulator_is_redone_only_from_the_edit_on():
    total, cells = Cell(0), [Cell(1) for _ in range(200)]
    add = memo(lambda cell: total.set(total.get() + cell.get()))
    run = adapt(lambda: [add(cell) for cell in cells])
    cells[190].set(6)
    run.propagate()
    assert (total.get(), run.stats.evaluated) == (205, 10)


def test_equal_calls_are_separate_since_each_sees_its_own_store():
    x, second = Cell(0), Cell(2)
    run = adapt(lambda: [(write(x, v), read(x))[1] for v in (1, second.get(), 3)])
    second.set(7)
    assert run.propagate() == [1, 7, 3]


def test_cells_keep_their_identity_when_their_call_is_reused_or_redone():
    x, y = Cell(1), Cell(1)
    boxed = memo(lambda source: Cell(source.get()))
    run = adapt(lambda: (y.get(), boxed(x))[1])
    box = run.value
    y.set(2)
    assert run.propagate() is box
    x.set(2)
    assert run.propagate() is box
    assert box.get() == 2


def test_a_cell_that_its_call_no_longer_makes_keeps_what_it_last_held():
    @memo
    def boxed(n):
        if wanted.get():
            (box := Cell(None)).set(n)
            return box
        return None

    x, wanted = Cell(1), Cell(True)
    run = adapt(lambda: boxed(x.get()))
    first = run.value
    x.set(2)
    second = run.propagate()
    wanted.set(False)
    assert (run.propagate(), first.get(), second.get()) == (None, 1, 2)


def test_a_cell_goes_back_to_its_first_value_when_its_write_is_undone():
    def program():
        box = Cell(start.get())
        overwrite(box)
        return box, read(box)

    start, writing = Cell("first"), Cell(True)
    overwrite = memo(lambda box: writing.get() and box.set("written"))
    run = adapt(program)
    writing.set(False)
    box, seen = run.propagate()
    assert (box.get(), seen) == ("first", "first")
    start.set("second")
    assert (run.propagate(), box.get()) == ((box, "second"), "second")


def test_a_common_helper_far_ahead_does_not_cost_the_trace_before_it():
    cells, early = [Cell(i) for i in range(1000)], Cell(False)
    helper = memo(lambda: 0)
    late = memo(lambda: helper())
    bulk = memo(lambda: sum(map(read, cells)))
    run = adapt(lambda: (early.get() and helper(), bulk(), late()))
    early.set(True)
    run.propagate()
    assert run.stats == Stats(evaluated=2, reused=2, undone=0)


@pytest.mark.parametrize(
    ("before", "after"),
    [
        (1, 1.0),
        (1, True),
        (0.0, -0.0),
        ((1, 2), (True, 2)),
        (np.array([1]), np.array([1.0])),
        (np.array([1, 2]), np.array([1, 3])),
        ({"a": 1, "b": 2}, {"b": 2, "a": 1}),
    ],
    ids=repr,
)
def test_a_change_that_plain_equality_misses_is_propagated(before, after):
    x = Cell(before)
    run = adapt(lambda: repr(read(x)))
    x.set(after)
    assert run.propagate() == repr(after)


def test_equal_arguments_of_another_type_do_not_match():
    x, show = Cell(1), memo(repr)
    run = adapt(lambda: show(x.get()))
    x.set(True)
    assert run.propagate() == "True"


def test_values_that_compare_by_their_cells_are_not_taken_for_each_other():
    class Account:
        def __init__(self):
            self.balance = Cell(0)

        def __eq__(self, other):
            return self.balance.get() == other.balance.get()

    a, b = Account(), Account()
    chosen = Cell(a)
    run = adapt(lambda: read(chosen).balance.get())
    chosen.set(b)
    run.propagate()
    b.balance.set(5)
    assert run.propagate() == 5


def test_methods_keywords_and_stacked_decorators():
    def doubled(fn):
        return functools.wraps(fn)(lambda *args, **keywords: 2 * fn(*args, **keywords))

    class Order:
        count = Cell(2)

        @memo
        def cost(self, *, price):
            return self.count.get() * price

    order = Order()
    runs = [adapt(order.cost, price=10), adapt(doubled(Order.cost), order, price=10)]
    order.count.set(3)
    assert [run.propagate() for run in runs] == [30, 60]


def test_outside_a_run_memo_functions_are_ordinary():
    @memo
    def count(n, seen):
        return tail(count, n - 1, seen=seen + 1) if n else seen

    assert count(5000, 0) == 5000


def test_runs_share_inputs_but_not_their_writes_to_them():
    x = Cell(1)
    bumping = adapt(lambda: (x.set(x.get() + 1), x.get())[1])
    reading = adapt(read, x)
    assert (bumping.value, reading.value) == (2, 1)
    x.set(10)
    assert (bumping.propagate(), reading.propagate()) == (11, 10)
    bumping.close()
    x.set(20)
    assert reading.propagate() == 20


def test_one_run_can_read_the_cells_that_another_made():
    x = Cell(1)
    first = adapt(lambda: Cell(x.get() * 10))
    second = adapt(read, first.value)
    x.set(2)
    first.propagate()
    assert second.propagate() == 20


def test_runs_in_different_threads_do_not_see_each_other():
    both_inside = Barrier(2, timeout=60)

    def work(n):
        x = Cell(0)
        run = adapt(lambda: (both_inside.wait(), x.get(), both_inside.wait())[1])
        x.set(n)
        return run.propagate()

    with ThreadPoolExecutor(2) as pool:
        assert list(pool.map(work, (1, 2))) == [1, 2]


def test_a_copied_cell_belongs_to_no_run():
    x = Cell(1)
    run = adapt(read, x)
    for clone in (copy.copy(x), copy.deepcopy(x), pickle.loads(pickle.dumps(x))):
        assert clone.get() == 1
        clone.set(2)
    assert run.propagate() == 1


def test_a_cycle_of_cells_has_a_repr():
    x = Cell(None)
    x.set((1, x))
    assert repr(x) == "Cell((1, Cell(...)))"


def test_a_list_of_100_000_cells_is_mapped_and_updated_without_recursion():
    @memo
    def double(source, out):
        if (link := source.get()) is None:
            return "done"
        out.set((2 * link[0], rest := Cell(None)))
        return tail(double, link[1], rest)

    def items(cell):
        while link := cell.get():
            head, cell = link
            yield head

    size = 100_000
    assert sys.getrecursionlimit() < size
    cells, out = [Cell(None) for _ in range(size + 1)], Cell(None)
    for i in range(size):
        cells[i].set((i, cells[i + 1]))
    with adapt(double, cells[0], out) as run:
        cells[70_000].set((-1, cells[70_001]))
        assert run.propagate() == "done"
        assert run.stats == Stats(evaluated=1, reused=1, undone=0)
        assert list(items(out)) == [-2 if i == 70_000 else 2 * i for i in range(size)]
        cells[1].set(None)
        run.propagate()
        assert (list(items(out)), run.stats.undone) == ([0], size - 1)
