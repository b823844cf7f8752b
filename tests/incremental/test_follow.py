"""Runs that follow LVars, and `fold`."""

import collections
import dataclasses
import math
import operator
import os
import random
import statistics
import subprocess
import sys

import anyio
import pytest
from anyio.lowlevel import checkpoint
from hypothesis import given
from hypothesis import strategies as st

from lvish import Counter, IVar, LMap, LSet, LVar, UsageError, scope
from lvish.incremental import Cell, fold, follow, memo
from lvish.lattices import BOTTOM, MapOf, Max, Prefix, SetOf
from lvish.testing import check_determinism

pytestmark = pytest.mark.anyio


def total(numbers):
    return fold(numbers, lambda n: n, operator.add, 0)


def grouping(members):
    """Not associative, so it shows both the order and the shape of a fold."""
    return fold(members, lambda *member: member, lambda a, b: [a, b], None)


@pytest.mark.parametrize(
    ("make", "puts"),
    [
        (lambda: LVar(Max()), [3, 9, 4]),
        (lambda: LVar(Prefix()), [(1,), (1, 2)]),
        (IVar, ["x"]),
        (LSet, [{"b"}, {1, "a"}]),
        (lambda: LVar(SetOf()), [{2}, {1}]),
        (LMap, [{"b": 1}, {"a": 2}]),
        (lambda: LMap(Max()), [{"a": 1}, {"a": 5, "b": 0}]),
        (lambda: LMap(SetOf()), [{"a": {1}}, {"a": {2}, "b": {3}}]),
        (lambda: LMap(MapOf(Max())), [{"a": {"x": 1}}, {"a": {"x": 2, "y": 0}}]),
    ],
)
@pytest.mark.parametrize("early", [0, 1], ids=["from empty", "late"])
async def test_a_run_ends_with_the_frozen_state(make, puts, early):
    def copy(state):
        if hasattr(state, "items"):
            return [(key, copy(value)) for key, value in state.items()]
        return list(state) if hasattr(state, "isdisjoint") else state

    lvar = make()
    for update in puts[:early]:
        lvar.put(update)
    async with scope() as s:
        run = follow(s, copy, lvar)
        for update in puts[early:]:
            await s.quiesce()
            lvar.put(update)
    assert run.value == copy(lvar.freeze())


async def test_an_lvar_that_never_grows_is_seen_at_bottom():
    async with scope() as s:
        run = follow(s, lambda a, b, c: (a, b, len(c)), IVar(), Counter(), LSet())
    assert run.value == (BOTTOM, 0, 0)


async def test_a_burst_in_several_lvars_is_one_propagation():
    seen, count, changes = LSet(), Counter(), []
    async with scope() as s:
        follow(s, lambda a, b: (total(a), b), seen, count, on_change=changes.append)
        for burst in (range(100), range(100, 200)):
            for n in burst:
                seen.add(n)
                count.bump()
            await s.quiesce()
    assert changes == [(4950, 100), (19900, 200)]


async def test_growth_during_on_change_goes_into_the_next_batch():
    seen, changes, entered, proceed = LSet([1]), [], anyio.Event(), anyio.Event()

    async def show(value):
        changes.append(value)
        entered.set()
        await proceed.wait()

    async with scope() as s:
        follow(s, total, seen, on_change=show)
        await entered.wait()
        for n in (2, 3, 4):
            seen.add(n)
            await checkpoint()
        proceed.set()
    assert changes == [1, 10]


async def test_growth_that_leaves_the_value_alone_is_not_reported():
    seen, changes = LSet(), []
    async with scope() as s:
        follow(s, lambda numbers: max(numbers, default=0), seen, on_change=changes.append)
        for n in (5, 3, 8):
            seen.add(n)
            await s.quiesce()
    assert changes == [5, 8]


async def test_a_lookup_depends_on_its_key_alone():
    prices = LMap(Max())
    async with scope() as s:
        run = follow(s, lambda known, key: known.get(key), prices, "tea")
        steps = []
        for key, price in [("jam", 1), ("tea", 2), ("jam", 3), ("tea", 4)]:
            prices[key].put(price)
            await s.quiesce()
            steps.append((run.value, run.stats.evaluated))
    assert steps == [(None, 0), (2, 1), (2, 0), (4, 1)]


async def test_views_of_two_maps_that_are_equal_for_now_are_told_apart():
    a, b, level = LMap(), LMap(), LVar(Max(0))
    choose = memo(lambda a, b: (b if switch.get() else a).keys())
    switch = Cell(False)
    async with scope() as s:
        run = follow(s, lambda a, b, _: list(choose(a, b)), a, b, level)
        switch.set(True)
        run.propagate()
        b["k"].put(1)
    assert run.value == ["k"]


async def test_an_exception_stands_only_while_its_state_does():
    seen = LSet()
    async with scope() as s:
        run = follow(s, statistics.mean, seen)
        with pytest.raises(statistics.StatisticsError):
            _ = run.value
        seen.put([1, 5])
    assert run.value == 3


async def test_a_failed_lvar_or_a_failing_on_change_fails_the_scope():
    with pytest.raises(OSError, match="source"):
        async with scope() as s:
            follow(s, total, seen := LSet())
            seen.fail(OSError("source"))
    with pytest.raises(ZeroDivisionError):
        async with scope() as s:
            follow(s, total, LSet([0]), on_change=lambda value: 1 / value)


async def test_following_stops_with_the_scope_or_when_the_run_is_closed():
    seen = LSet([1])
    async with scope() as s:
        kept, closed = follow(s, total, seen), follow(s, total, seen)
        await s.quiesce()
        closed.close()
        seen.add(2)
    seen.add(4)
    await checkpoint()
    assert (kept.propagate(), closed.value) == (3, 1)


async def test_misuse_is_refused():
    async with scope() as s:
        with pytest.raises(TypeError, match="takes a scope first"):
            follow(total, LSet())
        with pytest.raises(TypeError, match="needs an LVar"):
            follow(s, total, {1})
        with pytest.raises(TypeError, match="which is async"):
            follow(s, anyio.sleep, LSet())
        with pytest.raises(TypeError, match="on_change must be a function"):
            follow(s, total, LSet(), on_change=[])
    with pytest.raises(UsageError):
        follow(s, total, LSet())
    with pytest.raises(TypeError, match=r"follow\(\) or freeze\(\) it"):
        total(LSet())


def test_the_final_value_is_the_same_under_every_schedule():
    async def main():
        readings = LMap(Max())

        async def sensor(n):
            for step in range(4):
                readings[(n + step) % 5].put(0.1 * n * step)
                await checkpoint()

        async with scope() as s:
            run = follow(s, grouping, readings)
            for n in range(6):
                s.fork(sensor, n)
        assert run.value == grouping(readings.freeze())
        return run.value

    check_determinism(main)


@dataclasses.dataclass(frozen=True)
class Record:
    name: str


atoms = st.none() | st.integers(-20, 20) | st.text("ab", max_size=3) | st.floats(0, 9)
members = atoms | st.tuples(atoms, atoms) | st.frozensets(atoms, max_size=2)
members |= st.builds(Record, st.text("ab", max_size=2))


@pytest.mark.parametrize("anyio_backend", ["asyncio"], scope="module")
@given(st.integers(0, 60), st.lists(st.lists(members, min_size=1, max_size=3), max_size=10))
async def test_a_fold_groups_as_on_the_frozen_set_whatever_the_batches(size, batches):
    seen = LSet(range(size))
    async with scope() as s:
        run = follow(s, grouping, seen)
        for batch in batches:
            await s.quiesce()
            seen.put(batch)
    assert run.value == grouping(seen.freeze()) == grouping(set(seen.freeze()))


async def test_a_fold_goes_in_the_order_of_the_key():
    def listed(numbers):
        return fold(numbers, lambda n: (n,), operator.add, ())

    seen = LSet(range(0, 100, 2), key=operator.neg)
    async with scope() as s:
        run = follow(s, listed, seen)
        await s.quiesce()
        seen.add(7)
    assert run.value == listed(seen.freeze()) == tuple(seen.freeze())


@pytest.mark.parametrize("anyio_backend", ["asyncio"])
@pytest.mark.parametrize("size", [256, 4096])
async def test_a_fold_takes_logarithmic_work_for_each_put(size):
    scores, work = LMap(Max()), []
    scores.put(dict.fromkeys(range(size), 1))
    async with scope() as s:
        run = follow(s, lambda m: fold(m, lambda _, v: v, lambda a, b: a + b, 0), scores)
        await s.quiesce()
        for n in range(50):
            for key in (n, n * size / 50 + 0.001):
                scores[key].put(2)
                await s.quiesce()
                work.append(run.stats.evaluated + run.stats.undone)
    assert run.value == size + 150
    assert statistics.mean(work) < 4 * math.log2(size)


async def test_a_fold_notices_what_its_functions_have_captured():
    def scaled(numbers, factor):
        return [fold(numbers, lambda n: n * k, operator.add, 0) for k in (1, factor)]  # noqa: B023

    seen, factor = LSet(range(100)), LVar(Max(2))
    async with scope() as s:
        run = follow(s, scaled, seen, factor)
        for lvar, update in [(seen, [100]), (factor, 3), (seen, [101])]:
            await s.quiesce()
            lvar.put(update)
    assert run.value == [5151, 3 * 5151]


@pytest.mark.parametrize("anyio_backend", ["asyncio"])
async def test_a_fold_of_a_set_measures_each_member_once_and_combines_along_one_path():
    seen, calls = LSet(range(4096)), collections.Counter()

    def measure(n):
        calls["measure"] += 1
        return n

    def combine(a, b):
        calls["combine"] += 1
        return a + b

    async with scope() as s:
        run = follow(s, lambda numbers: fold(numbers, measure, combine, 0), seen)
        await s.quiesce()
        calls.clear()
        for n in range(50):
            seen.add(n * 80 + 0.5)
            await s.quiesce()
    assert run.value == sum(seen.freeze())
    assert calls["measure"] == 50
    assert calls["combine"] / 50 < 4 * math.log2(4096)


@pytest.mark.parametrize("anyio_backend", ["asyncio"])
@pytest.mark.parametrize("key", [None, repr])
async def test_members_that_arrive_one_by_one_take_their_places_in_snapshot_order(key):
    atoms = [-1, 0, 10, -0.5, 2.5, math.inf, math.nan, "", "a", "B", b"a", b"B", None, True]
    late = [*atoms, (), *zip(atoms), *((a, (b,)) for a in atoms for b in atoms)]
    random.Random(0).shuffle(late)
    seen = LSet(range(100, 400), key=key)

    def grouping(members):
        return fold(members, repr, lambda *pair: pair, None)

    async with scope() as s:
        run = follow(s, grouping, seen)
        for member in late:
            await s.quiesce()
            seen.add(member)
    assert run.value == grouping(seen.freeze())


def guarded(cell):
    try:
        return cell.get()
    except BaseException:
        return 1000


@pytest.mark.parametrize("use", [Cell.get, guarded, memo(Cell.get), lambda c: Cell(c).get().get()])
@pytest.mark.parametrize("where", ["measure", "combine"])
async def test_a_fold_that_comes_to_use_a_cell_follows_that_too(use, where):
    bonus, seen = Cell(1), LSet(range(50))

    def measure(n):
        return n + use(bonus) if n == 1000 and where == "measure" else n

    def combine(a, b):
        return max(a, b) + use(bonus) if 1000 in (a, b) and where == "combine" else max(a, b)

    async with scope() as s:
        run = follow(s, lambda numbers: fold(numbers, measure, combine, 0), seen)
        await s.quiesce()
        seen.add(1000)
    assert run.value == 1001
    bonus.set(5)
    assert run.propagate() == 1005


def test_a_fold_groups_alike_under_every_hash_seed():
    code = (
        "from lvish.incremental import fold; "
        "print(fold({*'abcdefgh', ('i', None), frozenset('jk')}, bool, lambda *pair: pair, None))"
    )
    outputs = {
        subprocess.check_output(
            [sys.executable, "-c", code], env={**os.environ, "PYTHONHASHSEED": seed}
        )
        for seed in "12"
    }
    assert len(outputs) == 1
