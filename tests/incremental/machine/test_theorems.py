"""The paper's theorems on random programs and edits, and the real runtime beside the reference."""

import random

import attrs
import pytest

from lvish._formal.limits import Budget
from lvish.incremental import _trace
from lvish.incremental.machine import (
    AllocAction,
    Compiled,
    Expression,
    PopAction,
    StuckError,
    Update,
    propagate,
    run_reference,
    run_tracing,
    to_dps,
)
from lvish.incremental.machine._actions import all_actions
from lvish.incremental.machine._reference import Allocator, State, step
from tests.incremental.machine.programs import LOCATIONS, random_program, random_stores, seeds

ENV = {"p": "a", "q": "b"}


def cases(count, stores=1):
    for seed in seeds(count):
        rng = random.Random(seed)
        yield rng, random_program(rng), list(random_stores(rng, stores))


def unless_stuck(action, *args, **keywords):
    try:
        return action(*args, **keywords)
    except StuckError:
        return None


def finished(count):
    for _, program, [store] in cases(count):
        if reference := unless_stuck(run_reference, program, store, ENV):
            yield program, store, reference


def test_theorems_4_2_and_6_1_a_first_trace_is_the_reference_run_at_the_same_costs():
    for program, store, reference in finished(60):
        traced = run_tracing(program, store, ENV)
        assert (traced.values, traced.store) == (reference.values, reference.store)
        assert attrs.evolve(traced.costs, tracing=(0, 0, 0)) == reference.costs
        assert traced.costs.realized == reference.costs.steps


def test_theorems_5_2_and_6_2_conversion_keeps_the_result_at_a_bounded_cost():
    for program, store, plain in finished(60):
        converted = run_tracing(to_dps(program), store, ENV)
        [destination] = converted.values
        unpacked = attrs.evolve(converted, values=converted.store[destination])
        assert unpacked.result == plain.result

        actions = list(all_actions(run_tracing(program, store, ENV).trace))
        a = max(len(action.values) for action in actions if isinstance(action, PopAction))
        before, after = plain.costs, run_reference(to_dps(program), store, ENV).costs
        u = before.stack[0]
        allocations, reads, writes = (y - x for x, y in zip(before.store, after.store, strict=True))
        assert after.stack == before.stack
        assert allocations - 1 == u
        assert 0 <= reads <= a * u
        assert 0 <= writes <= a * (u + 1)
        assert 0 <= after.steps - 1 - before.steps <= (2 * a + 5) * u + a


def states_from(state):
    allocate = Allocator(state.store, Budget(10**6))
    yield state
    while state.stack or isinstance(state.command, Expression):
        yield (state := step(state, allocate)[1])


def check_store_agnosticism(convert):
    """Definitions 4.1 and 4.2: from any update point, every store leads to the same pop."""
    for rng, program, [store] in cases(25):
        run = unless_stuck(list, states_from(State(store, (), ENV, convert(program).expression)))
        points = [state for state in run or () if isinstance(state.command, Update)]
        for point in rng.sample(points, min(4, len(points))):
            popped = set()
            for other in random_stores(rng, 3):
                start = point._replace(store={**point.store, **other}, stack=())
                if states := unless_stuck(list, states_from(start)):
                    popped.add(states[-1].command)
            assert len(popped) <= 1, program


def test_theorem_5_1_converted_programs_are_store_agnostic():
    check_store_agnosticism(to_dps)


def in_order_of_allocation(execution):
    """The trace, store and values, with each new location named by when it was allocated."""
    made = [each.location for each in all_actions(execution.trace) if type(each) is AllocAction]
    names = {location: (number,) for number, location in enumerate(made)}

    def renamed(item):
        if isinstance(item, tuple):
            return tuple(map(renamed, item))
        if attrs.has(type(item)) and not isinstance(item, Expression):
            return type(item), renamed(attrs.astuple(item, recurse=False))
        return names.get(item, item)

    return renamed((execution.trace, execution.values)), dict(renamed((*execution.store.items(),)))


def check_consistency(convert):
    rules = set()
    for rng, program, stores in cases(35, 4):
        program, trace = convert(program), ()
        for store in stores:
            fresh = unless_stuck(run_tracing, program, store, ENV)
            other_env = {name: rng.choice(LOCATIONS) for name in ENV}
            pairs = [
                (unless_stuck(propagate, trace, store) if trace else fresh, fresh),
                (
                    unless_stuck(run_tracing, program, store, other_env, reuse=trace),
                    unless_stuck(run_tracing, program, store, other_env),
                ),
            ]
            for reusing, expected in pairs:
                assert (reusing is None) == (expected is None), program
                if reusing is not None:
                    assert in_order_of_allocation(reusing) == in_order_of_allocation(expected)
                    rules.update(reusing.steps)
            trace = pairs[0][0].trace if fresh else trace
    return rules


def test_theorem_4_3_reuse_gives_the_trace_and_store_of_a_fresh_run():
    numbered = {"E": range(9), "P": range(1, 9), "U": range(1, 5)}
    figure_16 = {f"{mode}.{n}" for mode, numbers in numbered.items() for n in numbers}
    assert check_consistency(to_dps) == figure_16 | {"E.P", "P.E"}


@pytest.mark.parametrize("check", [check_store_agnosticism, check_consistency])
def test_those_checks_fail_without_the_conversion(check):
    with pytest.raises(AssertionError):
        check(lambda program: program)


def judge_the_runtime(convert):
    reused = undone = 0
    for rng, program, stores in cases(50, 8):
        with Compiled(program := convert(program)) as compiled:
            for store in stores:
                env = ENV if rng.random() < 0.8 else {"p": "b", "q": rng.choice(LOCATIONS)}
                expected = unless_stuck(run_reference, program, store, env)
                assert unless_stuck(compiled.run, store, env) == (expected and expected.result)
                reused, undone = reused + compiled.stats.reused, undone + compiled.stats.undone
    assert min(reused, undone) > 50


@pytest.mark.parametrize("convert", [lambda program: program, to_dps], ids=["direct", "dps"])
def test_the_runtime_agrees_with_the_reference_machine_after_every_edit(convert):
    judge_the_runtime(convert)


@pytest.mark.parametrize(
    ("owner", "name", "bug"),
    [
        (_trace, "same", lambda a, b: a is b or type(a) is type(b) is tuple),
        (_trace, "same_arguments", lambda old, new: True),
        (_trace.Trace, "_publish", lambda self: None),
    ],
    ids=["a changed return value is missed", "any call matches", "writes are not shown"],
)
def test_the_comparison_finds_a_planted_bug(owner, name, bug, monkeypatch):
    monkeypatch.setattr(owner, name, bug)
    with pytest.raises(AssertionError):
        judge_the_runtime(lambda program: program)
