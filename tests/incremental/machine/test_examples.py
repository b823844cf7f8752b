"""The two examples of section 2, on both machines and on the real runtime."""

import pytest

from lvish.incremental.machine import (
    Compiled,
    Costs,
    StuckError,
    parse,
    propagate,
    run_reference,
    run_tracing,
    to_dps,
)
from tests.incremental.machine.programs import ARRAY_MAX, BINOP, EVALUATE, LEAF, MINUS, PLUS

LEAVES = {"d": 3, "e": 4, "f": 0, "h": 5, "i": 6, "k": 5}
BEFORE = {
    "a": [BINOP, PLUS, "b", "g"],
    "b": [BINOP, MINUS, "c", "f"],
    "c": [BINOP, PLUS, "d", "e"],
    "g": [BINOP, MINUS, "h", "i"],
    **{name: [LEAF, value] for name, value in LEAVES.items()},
}
AFTER = {**BEFORE, "a": [BINOP, PLUS, "b", "j"], "j": [BINOP, PLUS, "g", "k"]}
ROOT = {"tree": "a"}


def unpacked(execution):
    return execution.store[execution.values[0]]


def test_the_expression_tree_goes_from_6_to_11_and_back():
    assert [run_reference(EVALUATE, tree, ROOT).values for tree in (BEFORE, AFTER)] == [(6,), (11,)]
    first = run_tracing(to_dps(EVALUATE), BEFORE, ROOT)
    second = propagate(first.trace, AFTER)
    third = propagate(second.trace, BEFORE)
    assert [unpacked(each) for each in (first, second, third)] == [(6,), (11,), (6,)]
    assert "E.P" in second.steps
    assert second.costs.tracing[0] < first.costs.tracing[0] / 2


def test_without_the_conversion_the_tracing_machine_misses_the_new_sum():
    assert propagate(run_tracing(EVALUATE, BEFORE, ROOT).trace, AFTER).values == (6,)


def test_the_runtime_needs_no_conversion_and_reuses_the_subtree():
    with Compiled(EVALUATE) as compiled:
        assert compiled.run(BEFORE, ROOT).values == (6,)
        first = compiled.stats
        assert compiled.run(AFTER, ROOT).values == (11,)
        assert compiled.stats.reused
        assert compiled.stats.evaluated < first.evaluated / 2


def array(*items):
    return {"arr": items, "MAX": [None]}, {"arr": "arr", "MAX": "MAX", "n": len(items)}


@pytest.mark.parametrize("version", ARRAY_MAX)
def test_the_array_ends_as_in_figure_7(version):
    program = ARRAY_MAX[version]
    before, after = array(2, 9, 3, 5, 4, 7, 1, 6), array(2, 0, 3, 5, 4, 7, 1, 6)
    first = run_tracing(program, *before)
    with Compiled(program) as compiled:
        for result in (run_reference(program, *before).result, first.result, compiled.run(*before)):
            assert result.store == {"arr": (9, 7, 7, 6, 4, 7, 1, 6), "MAX": (9,)}
        for result in (propagate(first.trace, after[0]).result, compiled.run(*after)):
            assert result.store == {"arr": (7, 7, 7, 6, 4, 7, 1, 6), "MAX": (7,)}


def test_a_memo_point_or_a_cut_makes_an_update_logarithmic():
    def realized(version, size):
        first = run_tracing(ARRAY_MAX[version], *array(*[0] * size))
        return propagate(first.trace, array(1, *[0] * (size - 1))[0]).costs.realized

    for version in "bc":
        small, medium, large = (realized(version, size) for size in (4, 16, 64))
        assert large - medium == medium - small
    assert realized("a", 64) > 5 * large


def test_no_edit_costs_nothing():
    first = run_tracing(to_dps(EVALUATE), BEFORE, ROOT)
    again = propagate(first.trace, BEFORE)
    assert (again.trace, again.store, again.costs.realized) == (first.trace, first.store, 0)


def test_each_reference_rule_and_its_costs():
    run = run_reference(
        parse("""let fun f(x). if x then pop (x) else pop (9) in
                 let p = alloc(1) in let _ = write(p[0], 0) in
                 push f do memo update let y = read(p[0]) in let z = y + 1 in
                 if y then pop (y) else f(z)""")
    )
    rules = "1 6/S.1 6/S.3 9 7 8 6/S.2 2 4 5 3 10 11 3 10"
    assert (run.values, run.steps) == ((1,), tuple(f"R.{rule}" for rule in rules.split()))
    assert run.costs == Costs(15, (1, 1, 1), (1, 1, 0, 1), (0, 0, 0))


def test_a_changed_read_goes_back_to_the_nearest_point_around_it():
    def steps(text):
        first = run_tracing(parse(text), {"p": [1]}, {"p": "p"})
        return " ".join(propagate(first.trace, {"p": [2]}).steps)

    read = "let x = read(p[0]) in pop ()"
    assert steps(f"update update {read}") == "P.5 P.E E.2 E.7 U.2 U.2"
    assert steps(f"update memo {read}") == "P.E E.4 E.2 E.7 U.2 U.2 U.2"
    with pytest.raises(StuckError, match=r"p\[0\] has changed, and no update point guards"):
        steps(f"let fun f(). {read} in push f do update pop ()")
