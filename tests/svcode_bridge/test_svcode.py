"""Hand-written SVCODE."""

import itertools
from functools import partial

import anyio
import pytest
from hypothesis import given
from hypothesis import strategies as st

from lvish import Channel, scope
from lvish.svcode_bridge import (
    ArgumentError,
    CheckError,
    Costs,
    EvaluationError,
    ParseError,
    compile_snesl,
    parse_svcode,
)

F, T = False, True

FIGURE_2_5 = """
S1 := Const_3();
S2 := ToFlags(S1);
S3 := Usum(S2);
[S4] := WithCtrl(S3,[], S4 := Const_1();)
S5 := ScanPlus(S2, S4);
"""


@pytest.mark.anyio
async def test_figure_2_5_runs_as_written():
    code = parse_svcode(FIGURE_2_5)
    store = {"S1": [3], "S2": [F, F, F, T], "S3": [(), (), ()], "S4": [1, 1, 1], "S5": [0, 1, 2]}
    assert code.reference() == await code.run(chunk=1) == await code.run() == store


def test_its_graph_is_figure_2_6():
    edges = {line.strip() for line in parse_svcode(FIGURE_2_5).dot().splitlines() if "->" in line}
    assert edges == {
        '"S1" -> "S2" [label="0"];',
        '"S2" -> "S3" [label="0"];',
        '"S3" -> "S4" [style=dashed];',
        '"S2" -> "S5" [label="0"];',
        '"S4" -> "S5" [label="1"];',
    }


@pytest.mark.anyio
async def test_an_empty_control_stream_skips_its_block():
    code, costs = parse_svcode(FIGURE_2_5.replace("Const_3", "Const_0")), Costs()
    assert code.reference(costs=costs)["S4"] == (await code.run())["S4"] == []
    assert costs.steps == 4


@pytest.mark.anyio
async def test_a_translated_function_runs_as_text():
    program = compile_snesl("function fact(n:int):int = if n < 2 then 1 else n * fact(n - 1)")
    assert list((await parse_svcode(str(program.svcode("fact(5)"))).run()).values()) == [[120]]


@pytest.mark.anyio
async def test_streams_come_from_and_go_to_channels():
    code = parse_svcode("input x: int; y := MapTwo_*(x, x); big := MapTwo_>(y, x); output y, big")
    numbers = Channel[int](capacity=1)
    async with scope(closed=True), code.stream({"x": numbers}) as out, numbers.writer() as writer:
        for n in range(4):
            await writer.send(n)
            assert (await out["big"].receive(), await out["y"].receive()) == (n > 1, n * n)


@pytest.mark.anyio
async def test_outputs_of_an_endless_run_can_be_read_in_step():
    code = parse_svcode("input x: int; y := MapOne_-(x); output x, y, x")
    async with code.stream({"x": itertools.count()}, chunk=16, capacity=2) as out:
        for n in range(100):
            assert (await out["y"].receive(), await out["x"].receive()) == (-n, n)


@pytest.mark.anyio
async def test_the_control_stream_has_a_unit_for_each_segment_of_a_first_input_of_flags():
    code = parse_svcode("input f: flags, x: int; s := ScanPlus_10(f, x); k := Const_T()")
    inputs = {"f": [F, F, T, T, F, T], "x": [1, 2, 3]}
    assert await code.run(inputs) == code.reference(inputs) == {"s": [10, 11, 10], "k": [T] * 3}
    with pytest.raises(EvaluationError, match="do not fit the control stream"):
        await code.run(inputs, control=2)
    with pytest.raises(ArgumentError, match=r"keys \['f', 'x'\], not \['f'\]"):
        await code.run({"f": []})


@pytest.mark.parametrize(
    ("text", "kind", "words"),
    [
        ("a := Const_1(", ParseError, "1:14: expected"),
        ("a := Konst_1()", CheckError, "no transducer Konst_1"),
        ("a := Const_1(); a := Const_2()", CheckError, "1:22: a is already defined"),
        ("a := ToFlags(b)", CheckError, "no stream b"),
        ("a := Const_T(); b := ToFlags(a)", CheckError, "a must carry int"),
        ("a := Const_1(); b := MapTwo_+(a)", CheckError, "has 1 arguments"),
        ("u := Const_()(); [b] := WithCtrl(u, [], b := Pack(u, u))", CheckError, "in the brackets"),
        ("u := Const_()(); [b] := WithCtrl(u, [], )", CheckError, "b must be defined in this"),
        ("[a] := Call_f()", CheckError, "no function f"),
        ("a := Const_1(); output b", CheckError, "no stream b to output"),
    ],
)
def test_ill_formed_code_is_refused(text, kind, words):
    with pytest.raises(kind, match=words):
        parse_svcode(text)


# What one block of each transducer reads: a number, a bool, or a segment of flags (f), of numbers
# (N), of bools (B) or of inner segments (G). The letters after an f share its length.
BLOCKS = {
    **dict.fromkeys(["ToFlags", "MapOne_-"], "n"),
    **dict.fromkeys(["Usum", "Length", "IsEmpty", "Single"], "f"),
    **dict.fromkeys(["ScanPlus_5", "ScanTimes_-2", "ReduceTimes", "ReduceMin", "Tab"], "fN"),
    "B2u": "b",
    "MapTwo_%": "nn",
    "MapTwo_==": "bb",
    "Pack": "bn",
    "UPack": "bf",
    "Zip": "ff",
    "SegConcat": "fG",
    "Distr": "fn",
    "Part": "fBn",
    "SegDistr": "fnN",
    "Merge": "nnn",
    "Vector": "nnn",
    "UMerge": "bff",
}


@st.composite
def streams(draw, letters):
    numbers, lengths = st.integers(-1, 3), draw(st.lists(st.integers(0, 3), max_size=3))

    def flags(counts):
        return [flag for count in counts for flag in [F] * count + [T]]

    def some(items, count):
        return draw(st.lists(items, min_size=count, max_size=count))

    makers = {
        "n": lambda: some(numbers, len(lengths)) if draw(st.booleans()) else list(lengths),
        "b": lambda: some(st.booleans(), len(lengths)),
        "f": lambda: flags(lengths),
        "N": lambda: some(numbers, sum(lengths)),
        "B": lambda: some(st.booleans(), sum(lengths)),
        "G": lambda: flags(some(st.integers(0, 2), sum(lengths))),
    }
    made = [makers[letter]() for letter in letters]
    victim = draw(st.sampled_from(made))
    damage = draw(st.sampled_from([victim[:], victim[:], victim[:-1], victim + victim[:1]]))
    victim[:] = damage
    return made, len(lengths)


@given(st.data())
def test_the_engine_and_the_eager_interpreter_refuse_the_same_streams(data):
    for transducer in data.draw(st.lists(st.sampled_from(list(BLOCKS)), min_size=4, max_size=4)):
        letters = BLOCKS[transducer]
        made, control = data.draw(streams(letters))
        inputs = {f"s{i}": items for i, items in enumerate(made)}
        ports = (f"s{i}: {'int' if c in 'nN' else 'bool'}" for i, c in enumerate(letters))
        code = parse_svcode(f"input {', '.join(ports)}; r := {transducer}({', '.join(inputs)})")
        run = partial(code.run, inputs, control=control, chunk=data.draw(st.integers(1, 9)))
        try:
            expected = code.reference(inputs, control=control)
        except EvaluationError:
            with pytest.raises(EvaluationError):
                anyio.run(run)
        else:
            assert repr(anyio.run(run)) == repr(expected)


@pytest.mark.anyio
async def test_a_skipped_block_must_have_nothing_to_read():
    code = parse_svcode("input x: int, u: unit; [] := WithCtrl(u, [x], )")
    assert await code.run({"x": [1], "u": [()]}) == {}
    with pytest.raises(EvaluationError, match="do not fit"):
        code.reference({"x": [1], "u": []})
    with pytest.raises(EvaluationError, match="do not fit"):
        await code.run({"x": [1], "u": []})
