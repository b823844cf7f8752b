"""Vectors, wide tuples, and the thesis's names."""

import numpy as np
import pytest

from lvish import Channel
from lvish.svcode_bridge import (
    ArgumentError,
    CheckError,
    Costs,
    EvaluationError,
    LimitError,
    Limits,
    compile_snesl,
    parse_svcode,
)

pytestmark = pytest.mark.anyio

SOURCE = """
function search(v:[int], x:int, lo:int, hi:int):int =
  if lo >= hi then lo else
  let mid = (lo + hi) / 2 in if v[mid] < x then search(v, x, mid + 1, hi) else search(v, x, lo, mid)
function ranks(v:[int], s:{int}):{int} = {search(v, x, 0, length(v)) : x in s}
function pick(v:[int], s:{int}):{int} = {v[i] : i in s}
function cells(m:[[int]], s:{(int,int)}):{int} = {m[i][j] : (i, j) in s}
function same(v:[(int,bool,[int])]):[(int,bool,[int])] = v
function rows(s:{[int]}):{[int]} = s
function times(rows:{{(int,int)}}, x:[int]):{int} =
  {reducePlus({a * x[j] : (j, a) in row}) : row in rows}
function turn(t:(int,{int},bool)):(bool,int,{int}) = let (a, b, c) = t in (c, a, b)
"""
PROGRAM = compile_snesl(SOURCE)


@pytest.fixture
def anyio_backend():
    return "asyncio"


VALUES = {
    "([3, 1, 4], []bool, [[]int, [5]])": ([3, 1, 4], [], [[], [5]]),
    "(length([3, 1, 4]), elt([3, 1, 4], 2), -[3, 1, 4][1] * 2)": (3, 4, -2),
    "[(1, [T]), (2, [F, T])][1]": (2, [False, True]),
    "{seq(tab(&n)) : n in &3}": [[], [0], [0, 1]],
    "let m = tab({tab(&n) : n in &9}) in {m[8 - i][i] : i in &4}": [0, 1, 2, 3],
    "{(if n % 2 == 0 then [n] else tab(&n))[0] : n in &5}": [0, 0, 2, 0, 4],
    f"{{[1, {2**70}, n][n % 3] : n in &4}}": [1, 2**70, 2, 1],
    "(mkseq(1), mkseq(&1, &2))": ([1], [[0], [0, 1]]),
    "let (a, (b, _, c), d) = (1, (2, 3, 4), T) in (d, c, b, a)": (True, 4, 2, 1),
    "scanPlus(append(iota(3), {plus(2, 5), 1}))": [0, 0, 1, 3, 10],
}


@pytest.mark.parametrize("text", VALUES)
async def test_an_expression_has_one_value(text):
    assert repr(PROGRAM.reference(text)) == repr(VALUES[text])
    for chunk in (1, 3, 1000):
        assert repr(await PROGRAM.eval(text, chunk=chunk)) == repr(VALUES[text])


@pytest.mark.parametrize(
    ("text", "index", "length"),
    [
        ("[5, 6, 7][3]", 3, 3),
        ("[5, 6, 7][-1]", -1, 3),
        (f"[5][{2**64}]", 2**64, 1),
        ("let unused = elt([]int, 0) in 1", 0, 0),
        ("{tab(&(9 - n))[n] : n in &9}", 5, 4),
        ("search([1, 2], 9, 0, 7)", 3, 2),
    ],
)
async def test_an_index_out_of_range_is_shown_with_the_length(text, index, length):
    words = f"index {index} is outside a vector of length {length};"
    with pytest.raises(EvaluationError, match=words):
        PROGRAM.reference(text)
    with pytest.raises(EvaluationError, match=words):
        PROGRAM.svcode(text).reference()
    for chunk in (1, 1000):
        with pytest.raises(EvaluationError, match=words):
            await PROGRAM.eval(text, chunk=chunk)


@pytest.mark.parametrize(
    ("source", "words"),
    [
        ("function f(v:[{int}]):int = 0", "cannot hold a sequence"),
        ("function f():{[(int,{bool})]} = 0", "cannot hold a sequence"),
        *(
            (f"function f():int = length({vector})", "cannot hold a sequence")
            for vector in ("[&1]", "[]{int}", "tab({(1, &1)})")
        ),
        ("function f():int = length(&1)", "must be a vector, but this is {int}; convert it with"),
        ("function f():{int} = {x : x in [1]}", "convert it with seq"),
        ("function f():{int} = [1]", r"must be {int}, but this is \[int\]"),
        ("function f():int = [1][T]", "must be int"),
        ("function f():[int] = [1, T]", "like the first element"),
        ("function f():{int} = mkseq()", "takes 1 argument, not 0"),
        ("function f():int = let (a, b, c) = (1, (2, 3)) in a", "needs a tuple of 3"),
    ],
)
def test_an_ill_typed_program_is_refused(source, words):
    with pytest.raises(CheckError, match=words):
        compile_snesl(source)


@pytest.mark.parametrize(
    "name", ["length", "elt", "seq", "tab", "mkseq", "iota", "append", "plus", "scanPlus"]
)
async def test_a_program_keeps_its_own_meaning_for_a_new_name(name):
    program = compile_snesl(
        f"function {name}(n:int):int = if n == 0 then 7 else {name}(n - 1) + [1][0]"
    )
    text = f"let {name} = 2 in ({name}({name}), scanExPlus(&2 ++ {{5}}))"
    assert await program.eval(text) == program.reference(text) == (9, [0, 0, 1])


@pytest.mark.parametrize("chunk", [1, 1000])
@pytest.mark.parametrize(
    ("function", "arguments", "expected"),
    [
        ("ranks", ([2, 4, 4, 8], range(1, 10, 3)), [0, 1, 3]),
        ("pick", (np.array([7, 2**63 + 1], np.uint64), [1, 0]), [2**63 + 1, 7]),
        ("cells", (np.arange(6).reshape(2, 3), np.array([[1, 2], [0, 1]])), [5, 1]),
        ("same", ([(1, True, []), [2, False, b"a"]],), [(1, True, []), (2, False, [97])]),
        ("rows", ([np.arange(2), np.arange(0), np.arange(1)],), [[0, 1], [], [0]]),
        ("rows", ([np.array([2**63], np.uint64), np.array([-1])],), [[2**63], [-1]]),
        ("times", ([[(0, 2), (2, 1)], [], [(1, -1)]], [10, 20, 30]), [50, 0, -20]),
        ("times", (np.array([[[0, 2], [2, 1]], [[1, 1], [1, 1]]]), [10, 20, 30]), [50, 40]),
        ("turn", ((1, range(2), True),), (True, 1, [0, 1])),
    ],
)
async def test_values_go_in_and_come_back(function, arguments, expected, chunk):
    assert repr(await PROGRAM.call(function, *arguments, chunk=chunk)) == repr(expected)


@pytest.mark.parametrize("greatest", [1, 127, 128, 2**15, 2**31 - 1, 2**31, 2**63 - 1, 2**63])
async def test_a_long_vector_keeps_its_values_exactly(greatest):
    program = compile_snesl("function f(v:[int]):{int} = {v[i] * v[i] + v[i] : i in &2}")
    vector = np.zeros(70_000, np.int64 if greatest < 2**63 else object)
    vector[:2] = greatest, -greatest
    assert await program.call("f", vector) == [greatest**2 + greatest, greatest**2 - greatest]


async def test_a_wrong_argument_is_named():
    with pytest.raises(ArgumentError, match=r"3 .* where \[int\] is needed"):
        await PROGRAM.call("pick", 3, [])
    with pytest.raises(ArgumentError, match="a tuple of 3"):
        await PROGRAM.call("same", [(1, True)])


async def test_a_vector_is_streamed_whole_and_serves_an_open_channel():
    async with PROGRAM.stream("same", [(1, True, [2])]) as results:
        assert [item async for item in results] == [[(1, True, [2])]]
    numbers = Channel[int]()
    async with PROGRAM.stream("ranks", range(0, 900, 3), numbers) as ranks, numbers.writer() as out:
        for batch in ([30], [31, 0], range(5000), [6]):
            await out.send_many(batch)
            assert [await ranks.receive() for _ in batch] == [min(-(-x // 3), 300) for x in batch]


@pytest.mark.parametrize(
    "body",
    [
        "v[i]",
        "if i % 2 == 0 then length(v) else v[i]",
        "reducePlus({v[i + j] : j in &2})",
        "let (_, w) = [(0, v), (1, v)][i % 2] in w[i]",
        "search(v, i, 0, 8)",
    ],
)
async def test_a_vector_from_outside_is_shared(body):
    text, costs = f"let v = tab(&20000) in reducePlus({{{body} : i in &200}})", [Costs(), Costs()]
    assert await PROGRAM.eval(text, costs=costs[0]) == PROGRAM.reference(text, costs=costs[1])
    assert max(each.work for each in costs) < 200_000
    assert 20_000 <= costs[0].peak < 80_000


@pytest.mark.parametrize(
    "body", ["[i, 1, 2][i % 3]", "let s = seq(tab(&40)) in reducePlus({x + y : x in s, y in s})"]
)
async def test_vectors_are_freed_as_they_are_used(body):
    small, large = Costs(), Costs()
    await PROGRAM.eval(f"reducePlus({{{body} : i in &100}})", chunk=32, costs=small)
    await PROGRAM.eval(f"reducePlus({{{body} : i in &400}})", chunk=32, costs=large)
    assert large.peak <= 1.2 * small.peak


@pytest.mark.parametrize("limit", ["memory", "buffer"])
async def test_vectors_count_against_the_limits(limit):
    program = compile_snesl(SOURCE, limits=Limits(**{limit: 50_000}))
    assert await program.call("pick", np.arange(30_000), [29_999]) == [29_999]
    with pytest.raises(LimitError, match=f"{limit}="):
        await program.call("pick", np.arange(60_000), [0])
    with pytest.raises(LimitError, match=f"{limit}="):
        await program.eval("length(tab({tab(&20000) : _ in &9}))")


async def test_each_copy_of_a_vector_counts_in_a_result():
    program, text = compile_snesl(limits=Limits(result=500)), "let v = tab(&30) in {v : _ in &30}"
    with pytest.raises(LimitError, match="result="):
        await program.eval(text)
    with pytest.raises(LimitError, match="result="):
        program.reference(text)


async def test_svcode_takes_and_gives_vectors():
    code = parse_svcode(
        "input m: [[int]], i: int; row := Elt(m, i); n := Size(row); v := Vector(n, i)"
    )
    inputs = {"m": [[[1], [2, 3]], [[]]], "i": [1, 0]}
    expected = {"row": [[2, 3], []], "n": [2, 0], "v": [[2, 1], [0, 0]]}
    assert code.reference(inputs) == await code.run(inputs, chunk=1) == expected
    assert await parse_svcode(str(code)).run(inputs) == expected
    with pytest.raises(CheckError, match=r"i must carry \[int\]"):
        parse_svcode("input i: int; n := Size(i)")
