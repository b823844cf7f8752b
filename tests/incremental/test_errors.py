"""Exceptions from traced code, interruptions and misuse."""

import gc
import itertools
import random
import sys
import traceback
from functools import partial
from pathlib import Path

import pytest

from benchmarks.adaptive_programs import linked, quicksort, unlinked
from lvish import UsageError, incremental
from lvish.incremental import Cell, adapt, memo, tail


@memo
def inverse(cell):
    return 1 / cell.get()


@memo
def descend(depth, cell):
    return descend(depth - 1, cell) + 1 if depth else cell.get()


def test_an_exception_stands_until_the_input_is_mended():
    x, y = Cell(1), Cell(1)
    run = adapt(lambda: inverse(x) + inverse(y))
    x.set(0)
    y.set(4)
    for look in (run.propagate, run.propagate, lambda: run.value):
        with pytest.raises(ZeroDivisionError) as raised:
            look()
        assert raised.traceback[-1].name == "inverse"
    x.set(2)
    assert run.propagate() == 0.75


def test_traced_code_can_catch_an_exception_that_an_edit_causes():
    def guarded(cell):
        try:
            return inverse(cell)
        except ZeroDivisionError:
            return None

    x = Cell(1)
    run = adapt(guarded, x)
    x.set(0)
    assert run.propagate() is None
    x.set(2)
    assert run.propagate() == 0.5


def test_a_traceback_does_not_grow_as_its_exception_is_raised_again():
    x, other = Cell(1), Cell(0)
    run = adapt(lambda: other.get() + inverse(x))
    x.set(0)
    lengths = set()
    for n in range(1, 5):
        other.set(n)
        with pytest.raises(ZeroDivisionError) as raised:
            run.propagate()
        lengths.add(len(traceback.extract_tb(raised.tb)))
    assert len(lengths) == 1


def test_an_exception_in_the_first_run_comes_from_adapt():
    with pytest.raises(ZeroDivisionError):
        adapt(inverse, Cell(0))


def test_a_full_stack_points_to_tail_and_the_run_recovers():
    depth, x = Cell(3), Cell(0)
    run = adapt(lambda: descend(depth.get(), x))
    depth.set(100_000)
    with pytest.raises(RecursionError) as raised:
        run.propagate()
    assert "return tail(" in raised.value.__notes__[0]
    depth.set(5)
    assert run.propagate() == 5


def test_propagation_goes_as_deep_as_a_fresh_run_can():
    @memo
    def deep(depth):
        return x.get() + (depth and deep(depth - 1))

    x, depth = Cell(0), sys.getrecursionlimit() // 4
    run = adapt(deep, depth)
    x.set(1)
    assert run.propagate() == depth + 1


def interrupt_at(line, action):
    """Raise KeyboardInterrupt at that line of the runtime's work. Return whether it got there."""
    lines, package = itertools.count(), str(Path(incremental.__file__).parent)

    def tracer(frame, event, arg):
        code = frame.f_code
        # A tracer can fire on the first line of a `finally`, where a signal cannot.
        if not code.co_filename.startswith(package) or code.co_name in {"_update", "propagate"}:
            return None
        if event == "line" and next(lines) == line:
            raise KeyboardInterrupt
        return tracer

    previous = sys.gettrace()
    gc.disable()  # Or the interrupt could land in the finalizer of some other run.
    sys.settrace(tracer)
    try:
        action()
    except KeyboardInterrupt:
        return True
    finally:
        sys.settrace(previous)
        gc.enable()
    return False


def test_a_run_recovers_from_ctrl_c_anywhere_in_a_propagation():
    for line in itertools.count(step=7):
        cells = linked([2, 1, 3], random.Random(0))
        with adapt(quicksort, cells[0]) as run:
            cells[0].set((4, *cells[0].get()[1:]))
            if not interrupt_at(line, run.propagate):
                break
            assert unlinked(run.propagate()) == [1, 3, 4]
            cells[2].set(None)
            assert unlinked(run.propagate()) == [1, 4]
    assert line > 1000


def test_a_first_run_that_is_interrupted_anywhere_leaves_its_inputs_fit_for_another():
    finished = []
    for line in itertools.count(step=7):
        cells = linked([2, 1, 3], random.Random(0))
        with adapt(quicksort, cells[0]) as other:
            if not interrupt_at(line, lambda at=cells[0]: finished.append(adapt(quicksort, at))):
                break
            cells[0].set((4, *cells[0].get()[1:]))
            assert unlinked(other.propagate()) == [1, 3, 4]
    assert unlinked(finished[0].value) == [1, 2, 3]
    assert line > 500


def test_an_interrupted_run_takes_back_writes_that_it_no_longer_makes():
    mode, out = Cell("write"), Cell("input")

    def program():
        if mode.get() == "write":
            out.set("written")
        elif mode.get() == "exit":
            sys.exit()

    run = adapt(program)
    mode.set("exit")
    with pytest.raises(SystemExit):
        run.propagate()
    mode.set("idle")
    run.propagate()
    assert out.get() == "input"


@pytest.mark.parametrize(
    ("start", "which"),
    [
        (lambda: adapt(inverse, [1]), "1"),
        (lambda: adapt(inverse, cell=[1]), "'cell'"),
        (lambda: adapt(lambda: inverse([1])), "1"),
        (lambda: adapt(lambda: tail(inverse, [1])), "1"),
    ],
)
def test_an_unhashable_argument_is_named(start, which):
    with pytest.raises(TypeError, match=rf"argument {which} of inverse, \[1\], .* pass a tuple"):
        start()


def test_a_run_recovers_from_an_unhashable_argument():
    x, size = Cell((1,)), memo(len)
    run = adapt(lambda: size(x.get()))
    x.set([1, 2])
    with pytest.raises(TypeError, match="cannot be hashed"):
        run.propagate()
    x.set((1, 2))
    assert run.propagate() == 2


async def coroutine():
    pass


async def async_generator():
    yield


def generator():
    yield


@pytest.mark.parametrize("user", [memo, adapt])
@pytest.mark.parametrize(
    ("fn", "complaint"),
    [
        (coroutine, "coroutine, which is async"),
        (partial(coroutine), "which is async"),
        (async_generator, "which is async"),
        (generator, "which is a generator"),
        (3, "takes a function, not 3"),
    ],
)
def test_only_a_plain_function_can_be_traced(user, fn, complaint):
    with pytest.raises(TypeError, match=complaint):
        user(fn)


def test_a_function_that_returns_a_coroutine_is_refused():
    with pytest.raises(TypeError, match="returned a coroutine"):
        adapt(lambda: coroutine())


@pytest.mark.parametrize(
    "program",
    [
        lambda x: [tail(inverse, x)],
        lambda x: (tail(inverse, x), tail(inverse, x))[1],
        lambda x: (tail(inverse, x), inverse(x))[0],
    ],
)
def test_a_tail_call_must_be_returned_at_once(program):
    with pytest.raises(UsageError, match=r"tail\(inverse, ...\) was not returned"):
        adapt(program, Cell(1))


def test_tail_takes_a_memo_function():
    with pytest.raises(TypeError, match="decorate it with @memo"):
        adapt(lambda: tail(len, ()))


def test_traced_code_cannot_start_propagate_or_close_a_run():
    action = Cell(lambda: None)
    run = adapt(lambda: action.get()())
    for misuse in (run.propagate, run.close, lambda: adapt(inverse, Cell(1))):
        action.set(misuse)
        with pytest.raises(UsageError, match=r"during a propagation|until it has propagated"):
            run.propagate()
    action.set(lambda: "fine")
    assert run.propagate() == "fine"


def test_a_closed_run_keeps_its_value_and_refuses_to_propagate():
    with adapt(inverse, Cell(2)) as run:
        assert not run.closed
    run.close()
    assert (run.closed, run.value, repr(run)) == (True, 0.5, "<Run of inverse, closed>")
    with pytest.raises(UsageError, match="run of inverse: it is closed"):
        run.propagate()


def test_a_cell_that_a_run_made_can_be_edited_only_once_that_is_closed():
    with adapt(lambda: Cell(1)) as run, pytest.raises(UsageError, match="traced code made it"):
        run.value.set(2)
    run.value.set(3)
    assert run.value.get() == 3


def test_a_cell_has_no_truth_value():
    with pytest.raises(TypeError, match=r"get\(\)"):
        bool(Cell(False))
