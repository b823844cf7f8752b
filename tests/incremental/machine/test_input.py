"""Text, ill-formed programs, bad stores and limits."""

import random

import pytest

from lvish.incremental import machine
from lvish.incremental.machine import (
    Compiled,
    Let,
    Pop,
    Program,
    StuckError,
    parse,
    propagate,
    run_reference,
    run_tracing,
    to_dps,
)
from tests.incremental.machine.programs import ARRAY_MAX, EVALUATE, random_program

RUNNERS = [
    lambda program, *inputs, **limit: run_reference(program, *inputs, **limit).result,
    lambda program, *inputs, **limit: run_tracing(program, *inputs, **limit).result,
    lambda program, *inputs, **limit: Compiled(program, **limit).run(*inputs),
]


def test_the_public_names():
    assert set(machine.__all__) == {
        *("Expression", "Fun", "Let", "If", "Call", "Memo", "Update", "Push", "Pop"),
        *("Program", "parse", "to_dps", "Action", "Trace", "AllocAction", "ReadAction"),
        *("WriteAction", "MemoAction", "UpdateAction", "PushAction", "PopAction"),
        *("run_reference", "run_tracing", "propagate", "Compiled"),
        *("Execution", "Result", "Costs", "StuckError"),
    }
    assert all(hasattr(machine, name) for name in machine.__all__)


def test_a_program_is_read_back_from_its_text():
    programs = [to_dps(EVALUATE), *ARRAY_MAX.values(), parse("let x = -1 - -2 in pop x -- done")]
    programs += [random_program(random.Random(seed)) for seed in range(5)]
    assert [parse(str(program)) for program in programs] == programs


@pytest.mark.parametrize(
    ("text", "complaint"),
    [
        ("let x = 1 in", "line 1, column 13: found the end"),
        ("memo\n pop (1 2)", "line 2, column 9: found '2', but expected one of"),
        ("let x = 1 in let x = 2 in pop (x)", "x is bound twice"),
        ("if 1 then let x = 1 in pop (x) else pop (x)", "used outside its scope"),
        ("f(1)", "f is not a function"),
        ("let fun f(). pop () in pop (f)", "cannot be used as a value"),
        ("let fun f(x). pop () in f()", "f takes 1"),
        ("if 1 then pop () else pop (1)", "the program must pop one number of values"),
        ("let fun f(x). pop () in push f do f(1)", "what is pushed over f must pop"),
        ("let _ = 1 in pop (_)", "nor a name that can be used"),
        ("pop (9999999999999999999)", "64-bit"),
        ("memo " * 200 + "pop ()", "at most 200 deep"),
    ],
    ids=lambda text: text[:20],
)
def test_an_ill_formed_program_is_refused(text, complaint):
    with pytest.raises(ValueError, match=complaint):
        parse(text)


def test_the_classes_keep_code_out_of_the_translation():
    for build in (
        lambda: Pop(["x); exit("]),
        lambda: Pop(["x\n"]),
        lambda: Pop([True]),
        lambda: Let("x = exit() #", "copy", [1], Pop([])),
        lambda: Let("x", "exit", [1], Pop([])),
        lambda: Let("x", "+", [1], Pop([])),
    ):
        with pytest.raises(ValueError, match=r"64-bit|cannot bind|must be in|takes 2"):
            build()


@pytest.mark.parametrize("run", RUNNERS, ids=["reference", "tracing", "compiled"])
class TestEveryRunner:
    @pytest.mark.parametrize(
        "operation",
        [
            *("read(p[2])", "read(p[-1])", "read(p[1])", "read(0[0])", "write(p[p], 1)"),
            *("alloc(-1)", "alloc(p)", "p + 1", "1 / 0", "1 % 0", "4294967296 * 4294967296"),
        ],
    )
    def test_is_stuck(self, run, operation):
        with pytest.raises(StuckError):
            run(parse(f"let _ = p in let x = {operation} in pop ()"), {"0": [1, None]}, {"p": "0"})

    def test_refuses_bad_inputs(self, run):
        program = parse("pop (x)")
        for inputs, complaint in [
            (("pop ()",), "expected a Program"),
            ((program, [1]), "a store is a dict"),
            ((program, {"a": 1}), "maps a name to a list"),
            ((program, {"a": ["b"]}), "'b' is neither"),
            ((program, {}, {"x": 1.5}), "1.5 is neither"),
            ((program, {}, {"y": 1}), r"free variables, \['x'\]"),
        ]:
            with pytest.raises((TypeError, ValueError), match=complaint):
                run(*inputs)

    @pytest.mark.parametrize(
        "text", ["let fun f(). f() in f()", "let p = alloc(9999999999) in pop ()"]
    )
    def test_gives_up_at_its_limit(self, run, text):
        with pytest.raises(ValueError, match="gave up after limit=300"):
            run(parse(text), limit=300)

    def test_takes_the_deepest_program_and_the_highest_stack(self, run):
        nested = parse("if 1 then " * 199 + "pop (1)" + " else pop (0)" * 199)
        assert parse(" ".join(str(nested).split())) == nested
        assert run(nested).values == (1,)
        assert run(COUNT, {}, {"n": 100}).values == (100,)

    def test_takes_names_that_python_would_not(self, run):
        text = "let fun def(_, _, tail). let p = alloc(0) in pop (tail, p) in def(1, 2, lambda)"
        result = run(parse(text), {"#0": [7]}, {"lambda": "#0"})
        assert (result.values, result.store) == (("#0", "#1"), {"#0": (7,), "#1": ()})


COUNT = parse("""
    let fun count(k).
      let fun add(below). let sum = below + 1 in pop (sum) in
      if k then let less = k - 1 in push add do count(less) else pop (0)
    in count(n)
""")


def test_the_machines_limit_their_stack_and_store():
    with pytest.raises(ValueError, match="at most 100 high"):
        run_tracing(COUNT, {}, {"n": 101})
    with pytest.raises(ValueError, match="at most 5,000 locations"):
        run_reference(parse("let p = alloc(1) in pop ()"), {str(n): [] for n in range(5000)})
    assert run_reference(parse("let p = alloc(5000) in pop ()")).values == ()
    with pytest.raises(ValueError, match="at most 5,000 entries"):
        run_tracing(parse("let p = alloc(5001) in pop ()"))
    write = parse("let _ = write(p[0], 1) in pop ()")
    for store in ({"0": [0] * 5001}, {str(n): [0] for n in range(5001)}):
        with pytest.raises(ValueError, match="at most 5,000"):
            run_reference(write, store, {"p": "0"})


def test_propagate_takes_a_trace_and_an_initial_store():
    program = Program(Let("p", "alloc", [1], Pop([])))
    first = run_tracing(program)
    with pytest.raises(ValueError, match="not the one that it left"):
        propagate(first.trace, first.store)
    for trace in (first, run_reference(program).trace, (1, *first.trace)):
        with pytest.raises(TypeError, match="trace of an execution"):
            propagate(trace, {})


def test_a_compiled_program_recovers_from_a_limit_and_follows_any_change_of_store():
    last = parse("""let fun last(p). update let next = read(p[1]) in
                      if next then last(next) else let item = read(p[0]) in pop (item)
                    in last(head)""")
    with Compiled(last, limit=50) as compiled:
        for store, expected in [
            ({"a": [1]}, "no entry at offset 1"),
            ({"a": [1, 0]}, 1),
            ({"a": [1, "a"]}, "gave up"),
            ({"a": [1, "b"], "b": [2, 0]}, 2),
            ({"a": [1, "b"], "b": [2]}, "no entry at offset 1"),
            ({"a": [3, 0]}, 3),
            ({"a": [3, "b"], "b": [4, 0, 0]}, 4),
        ]:
            if isinstance(expected, str):
                with pytest.raises(ValueError, match=expected):
                    compiled.run(store, {"head": "a"})
            else:
                assert compiled.run(store, {"head": "a"}).values == (expected,)
