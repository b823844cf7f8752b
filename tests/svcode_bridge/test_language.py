"""What SNESL expressions mean, and how bad ones are refused."""

import codecs
import math

import pytest

from lvish.svcode_bridge import (
    CheckError,
    Costs,
    EvaluationError,
    ParseError,
    compile_snesl,
)

SOURCE = """\
-- Über recursion.
function fact(n:int):int = if n <= 1 then 1 else n * fact(n - 1)
function steps(n:int):int =
    if n == 1 then 0 else 1 + steps(if n % 2 == 0 then n / 2 else 3 * n + 1)
function even(n:int):bool = if n == 0 then T else odd(n - 1)
function odd(n:int):bool = if n == 0 then F else even(n - 1)
function fib(n:int):int = if n < 2 then n else fib(n - 1) + fib(n - 2)
function or(a:int, b:int):int = a + b
"""
PROGRAM = compile_snesl(SOURCE)

VALUES = {
    "1 + 2 * 3 - -4": 11,
    "(-7 / 2, -7 % 2)": (-4, 1),
    "{x % -3 : x in &300}": [x % -3 for x in range(300)],
    "{(x - 150) % 8 : x in &300}": [(x - 150) % 8 for x in range(300)],
    "let (a, _) = (1, T); b = a + 1 in (b, a)": (2, 1),
    "let s = &5 in s ++ &2 ++ s": [0, 1, 2, 3, 4, 0, 1, 0, 1, 2, 3, 4],
    "concat({{3,1}, {}int, {4}})": [3, 1, 4],
    "part({3,1,4,1,5,9}, {F,F,T,F,T,T,F,F,F,T})": [[3, 1], [4], [], [1, 5, 9]],
    "{x + y : x <- &3; y <- {10,20,30}}": [10, 21, 32],
    "let k = 2 in {x * k : x in &3 using k}": [0, 2, 4],
    "let s = {&1, &2} in {(x, s) : x in &2}": [(0, [[0], [0, 1]]), (1, [[0], [0, 1]])],
    "{6 / x : x in &4 | x != 0}": [6, 3, 2],
    "{x == 0 or 6 / x > 2 : x in &4}": [True, True, True, False],
    "{{x | x > 0} : x in &2}": [[], [1]],
    "zip(&2, {T, F})": [(0, True), (1, False)],
    "(the({7}), (empty({}bool), empty(&1)))": (7, (True, False)),
    "(scanExPlus({3,1,4}), scanExTimes({3,1,4}))": ([0, 3, 4], [1, 3, 3]),
    "(reduceMax({3,-1,4}), reduceMin({3,-1,4}))": (4, -1),
    "(reducePlus({}int), reduceTimes({}int))": (0, 1),
    "{(if x > 0 then T else F, if x > 0 then 1 else 0) : x in &2}": [(False, 0), (True, 1)],
    "(or(1, 2), F or T)": (3, True),
    "fact(25)": math.factorial(25),
    "reduceTimes({x + 1 : x in &200})": math.factorial(200),
    "reducePlus({4611686018427387904 + x : x in &99})": 99 * 2**62 + sum(range(99)),
    "{steps(n + 1) : n in &9}": [0, 1, 7, 2, 5, 8, 16, 3, 19],
    "{even(n) : n in &4}": [True, False, True, False],
    "{fib(n) : n in &8}": [0, 1, 1, 2, 3, 5, 8, 13],
}


@pytest.mark.anyio
@pytest.mark.parametrize("text", VALUES)
async def test_an_expression_has_one_value_at_every_chunk_size(text):
    assert repr(PROGRAM.reference(text)) == repr(VALUES[text])
    for chunk in (1, 2, 7, 10**9):
        assert repr(await PROGRAM.eval(text, chunk=chunk)) == repr(VALUES[text])


FAILURES = {
    "{6 / (2 - x) : x in &4}": "1:4: division by zero in 6 / 0",
    "5 % 0": "1:3: division by zero in 5 % 0",
    "let unused = 1 / 0 in 5": "1:16: division by zero",
    "the({}int)": "1:1: `the` needs .* is empty",
    "the(&2)": "1:1: `the` needs .* has more",
    "{x + y : x in &3, y in &4}": "1:1: .*unequal lengths: one has length 3",
    "{{9 / (x - y + 1) : x in &n, y in &(n + n % 2)} : n in &5}": "1:2: .*unequal lengths",
    "zip(&0, &1)": "unequal lengths: one has length 0",
    "{&(1 - n) : n in &3}": "1:2: .*negative length, and this one's is -1",
    "reduceMax(&0)": "no greatest or least",
    "part(&2, {F,T})": "have 1 F for 2 elements",
    "part(&1, {F,T,F,F,T})": "have 3 F for 1 elements",
    "part(&2, {F,T,F})": "end with F",
}


@pytest.mark.anyio
@pytest.mark.parametrize("text", FAILURES)
async def test_a_failure_names_its_place_and_its_values(text):
    with pytest.raises(EvaluationError, match=FAILURES[text]):
        PROGRAM.reference(text)
    for chunk in (1, 2, 1000):
        with pytest.raises(EvaluationError, match=FAILURES[text]):
            await PROGRAM.eval(text, chunk=chunk)


def test_a_comprehension_costs_the_sum_of_its_work_and_the_most_of_its_steps():
    small, large = Costs(), Costs()
    PROGRAM.reference("{x * x : x in &100}", costs=small)
    PROGRAM.reference("{x * x : x in &1000}", costs=large)
    assert large.steps == small.steps
    assert 9 * small.work < large.work < 11 * small.work


@pytest.mark.parametrize(
    ("body", "kind", "column", "words"),
    [
        ("1 + * 2", ParseError, 5, "expected an expression, but found `\\*`"),
        ("(1 + 2", ParseError, 7, "the text ends"),
        ("1 \u2212 2", ParseError, 3, "minus sign"),
        ("1 < 2 < 3", ParseError, 7, "found `<`"),
        ("(1, 2 3", ParseError, 7, "expected an operator, `\\)` or `,`, but"),
        ("(1, 2]", ParseError, 6, "expected an operator, `\\)` or `,`, but"),
        ("if T, 1", ParseError, 5, "expected an operator or `then`, but"),
        ("[1][0 :", ParseError, 7, "expected an operator or `]`, but"),
        ("1 + T", CheckError, 5, "must be int, but this is bool"),
        ("if T then 1 else &1", CheckError, 18, "must be int, but this is {int}"),
        ("totl", CheckError, 1, "did you mean total"),
        ("reduceplus(&3)", CheckError, 1, "did you mean reducePlus"),
        ("f(1, 2)", CheckError, 1, "takes 1 argument, not 2"),
        ("the({x : x in 3})", CheckError, 15, "must be a sequence"),
        ("let (a, b) = 1 in a", CheckError, 5, "needs a pair"),
        ("T", CheckError, 1, "the result of f must be int"),
    ],
)
def test_a_source_error_shows_line_column_and_caret(body, kind, column, words):
    with pytest.raises(kind, match=words) as caught:
        compile_snesl(f"function f(total:int):int =\n{body}", name="f.snesl")
    assert (caught.value.line, caught.value.column) == (2, column)
    message, shown, caret = str(caught.value).splitlines()
    assert message.startswith(f"f.snesl:2:{column}: ")
    assert (shown, caret) == (f"    {body}", " " * (3 + column) + "^")


@pytest.mark.parametrize(
    "data",
    [
        SOURCE.encode("utf-8-sig"),
        SOURCE.encode("utf-16"),
        codecs.BOM_UTF16_BE + SOURCE.encode("utf-16-be"),
        SOURCE.encode("utf-16-le"),
        SOURCE.encode("utf-32"),
        SOURCE.encode("cp1252"),
        SOURCE.replace("\n", "\r\n").encode(),
        SOURCE.replace("\n", "\r").encode(),
        SOURCE.replace(" ", "\t").encode(),
        SOURCE.rstrip().encode(),
        "\ufeff" + SOURCE,
    ],
    ids=range(11),
)
def test_a_file_reads_the_same_however_it_was_saved(data):
    program = compile_snesl(data)
    assert program.functions == PROGRAM.functions
    assert program.reference("steps(27)") == 111
