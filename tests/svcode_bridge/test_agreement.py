"""The reference evaluator, the eager interpreter and the streaming engine agree."""

from contextlib import suppress
from functools import partial
from itertools import chain
from operator import floordiv

import anyio
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from lvish.svcode_bridge import Costs, EvaluationError, compile_snesl, parse_svcode

from .programs import (
    FUNCTIONS,
    INTS,
    SCOPE,
    Vector,
    Writer,
    bodies,
    expressions,
    for_each,
    spell,
    streams_of,
)

PROGRAM = compile_snesl(FUNCTIONS)
CHUNKS = st.sampled_from([1, 2, 3, 5, 16, 1000])
SLOW = settings(max_examples=settings().max_examples // 5 + 50)


def run(function, *arguments, **options):
    return anyio.run(partial(function, *arguments, **options))


def streamed(text, kind, chunk):
    """What `stream` gives for an expression, and whether it then fails."""
    program, seen = compile_snesl(f"{FUNCTIONS} function main():{spell(kind)} = {text}"), []

    async def main():
        async with program.stream("main", chunk=chunk) as results:
            async for item in results:
                seen.append(item)

    try:
        run(main)
    except EvaluationError:
        return seen, True
    return seen, False


def outputs_of(code, streams):
    """`streams` in the order of the `output` line, where one may appear twice."""
    names = str(code).rpartition("output ")[2].removesuffix(";").split(", ")
    return [streams[name] for name in names]


@given(expressions(), CHUNKS)
def test_three_evaluators_give_one_value(drawn, chunk):
    text, kind = drawn
    value = PROGRAM.reference(text)
    code = PROGRAM.svcode(text)
    assert outputs_of(code, code.reference()) == streams_of([value], kind)
    # repr tells True from 1, and a NumPy integer from a Python one.
    assert repr(run(PROGRAM.eval, text, chunk=chunk)) == repr(value)


@given(expressions(), CHUNKS)
def test_printed_code_parses_and_streams_without_the_optimiser(drawn, chunk):
    code = PROGRAM.svcode(drawn[0])
    parsed = parse_svcode(str(code))
    assert str(parsed) == str(code)
    assert repr(run(parsed.run, chunk=chunk)) == repr(code.reference())


@given(expressions(risky=True), CHUNKS)
def test_they_fail_on_the_same_programs(drawn, chunk):
    text, _ = drawn
    try:
        value = PROGRAM.reference(text)
    except EvaluationError:
        with pytest.raises(EvaluationError):
            PROGRAM.svcode(text).reference()
        with pytest.raises(EvaluationError) as caught:
            run(PROGRAM.eval, text, chunk=chunk)
        assert "control stream" not in str(caught.value)
    else:
        assert run(PROGRAM.eval, text, chunk=chunk) == value


@given(expressions(), CHUNKS)
def test_svcode_work_is_within_a_constant_factor_of_snesl_work(drawn, chunk):
    text, _ = drawn
    source, eager, streaming = Costs(), Costs(), Costs()
    PROGRAM.reference(text, costs=source)
    PROGRAM.svcode(text).reference(costs=eager)
    run(PROGRAM.eval, text, chunk=chunk, costs=streaming)
    assert 0 < eager.work <= 40 * source.work
    assert 0 < streaming.work <= 40 * source.work


@given(expressions(), CHUNKS)
def test_a_value_goes_in_and_streams_out_unchanged(drawn, chunk):
    text, kind = drawn
    value = PROGRAM.reference(text)
    program = compile_snesl(f"function same(v:{spell(kind)}):{spell(kind)} = v")

    async def stream():
        async with program.stream("same", iter(value), chunk=chunk, capacity=2) as results:
            return [item async for item in results]

    assert repr(run(program.call, "same", value, chunk=chunk)) == repr(value)
    assert repr(run(stream)) == repr(value)


@SLOW
@given(bodies(risky=True), CHUNKS)
def test_what_is_streamed_before_an_error_is_what_the_reference_gives(drawn, chunk):
    body, kind = drawn
    good = []
    with suppress(EvaluationError):
        for n in range(5):
            good += PROGRAM.reference(for_each(body, f"{{{n}}}"))
    for size in (chunk, 4096):
        seen, failed = streamed(for_each(body, "&5"), [kind], size)
        assert failed == (len(good) < 5)
        # A failure in an unused value may be met after more results or fewer.
        count = min(len(seen), len(good)) if failed else None
        assert repr(seen[:count]) == repr(good[:count])


def parts(items, marks):
    rest, taken = items[::-1], []
    for mark in marks:
        if mark:
            yield taken
            taken = []
        else:
            taken.append(rest.pop())


def looked_up(vector, indices):
    return (dict(enumerate(vector))[index] for index in indices)


# Each form's operands, the type of its elements, and those that precede a fault in a row.
CHECKED = {
    "part(a, b)": (INTS, ["bool"], INTS, parts),
    "concat(part(a, b))": (INTS, ["bool"], "int", lambda a, b: chain.from_iterable(parts(a, b))),
    "zip(a, b)": (INTS, [INTS], ("int", INTS), zip),
    "{x / y : x in a, y in b}": (INTS, INTS, "int", partial(map, floordiv)),
    "{a[i] : i in b}": (Vector(("int", "bool")), INTS, ("int", "bool"), looked_up),
    "{x + the({7 | y}) : x in a, y in b}": (
        INTS,
        ["bool"],
        "int",
        partial(map, lambda x, y: x + {True: 7}[y]),
    ),
}


@SLOW
@given(st.sampled_from(list(CHECKED)), st.randoms(use_true_random=True), CHUNKS)
def test_a_faulty_row_streams_what_is_sound_in_it_and_nothing_of_the_next(form, random, chunk):
    left, right, element, sound = CHECKED[form]
    writer = Writer(random, risky=False)
    operands = f"({writer.expression(left, SCOPE, 1)}, {writer.expression(right, SCOPE, 1)})"
    rows, expected, faulty = for_each(operands, "{0, 3, 1, 4, 2}"), [], False
    for n in (0, 3, 1, 4, 2):
        row = f"the({for_each(operands, f'{{{n}}}')})"
        try:
            expected += PROGRAM.reference(f"let (a, b) = {row} in {form}")
        except EvaluationError:
            with suppress(LookupError, ZeroDivisionError):
                expected.extend(sound(*PROGRAM.reference(row)))
            faulty = True
            break
    assert streamed(f"concat({{{form} : (a, b) in {rows}}})", [element], chunk) == (
        expected,
        faulty,
    )


@SLOW
@given(bodies(risky=True), st.sampled_from([4, 1000]))
def test_a_small_call_gives_what_a_network_does(drawn, chunk):
    body, kind = drawn
    program = compile_snesl(f"""{FUNCTIONS}
        function again(n:int, r:{{int}}, t:[int], k:int):{spell(kind)} =
          if k > 0 then again(n, r, t, k - 1) else {body}""")
    text = for_each("again(n, r, t, 2)", "&4")
    try:
        value = program.reference(text)
    except EvaluationError:
        with pytest.raises(EvaluationError):
            run(program.eval, text, chunk=chunk)
    else:
        assert repr(run(program.eval, text, chunk=chunk)) == repr(value)


EDGES = st.builds(
    lambda sign, bits, nudge: sign * (1 << bits) + nudge,
    st.sampled_from([1, -1]),
    st.sampled_from([0, 1, 15, 30, 31, 32, 33, 47, 60, 61, 62, 63, 64, 100]),
    st.integers(-1, 1),
)
ARITHMETIC = [
    *(f"{{{{x {op} y : x in s, y in t | y != 0}} : (s,t) in v}}" for op in "+-*/%<"),
    *(f"{{{f}({{-x : x in s}} ++ t ++ {{1}}) : (s,t) in v}}" for f in ("reduceMax", "reduceMin")),
    *(f"{{{f}(s) : (s,_) in v}}" for f in ("reducePlus", "reduceTimes")),
    *(f"{{{f}(s) : (s,_) in v}}" for f in ("scanExPlus", "scanExTimes")),
]


@pytest.mark.parametrize("body", ARITHMETIC)
@given(st.lists(st.lists(st.tuples(EDGES, EDGES), max_size=5), min_size=1, max_size=3), CHUNKS)
def test_arithmetic_is_exact_around_the_edges_of_int64(body, rows, chunk):
    def literal(numbers):
        return "{" + ", ".join(map(str, numbers)) + "}" if numbers else "{}int"

    pairs = (f"({literal([x for x, _ in r])}, {literal([y for _, y in r])})" for r in rows)
    text = f"let v = {{{', '.join(pairs)}}} in {body}"
    assert repr(run(PROGRAM.eval, text, chunk=chunk)) == repr(PROGRAM.reference(text))
