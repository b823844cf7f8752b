"""Memory stays flat where it can, and what goes past a limit is refused."""

import itertools

import pytest

from lvish.svcode_bridge import Costs, LimitError, Limits, compile_snesl

pytestmark = pytest.mark.anyio

SOURCE = """
function down(n:int):int = if n == 0 then 0 else 1 + down(n - 1)
function both(n:int):int = both(n + 1) + both(n + 2)
function square(x:int, n:int):int = if n == 0 then x else square(x * x, n - 1)
function rows(n:int):{{int}} = {&i : i in &n}
function same(s:{int}):{int} = s
"""
PROGRAM = compile_snesl(SOURCE)


@pytest.fixture
def anyio_backend():
    return "asyncio"


def limited(**limits):
    return compile_snesl(SOURCE, limits=Limits(**limits))


@pytest.mark.parametrize(
    "body",
    [
        "reducePlus({x * x % 7 : x in &n})",
        "reducePlus({reducePlus({j * i : j in &(i % 10)}) : i in &n})",
        "let s = &n in (reducePlus(s), reduceMax({x : x in s | x % 3 == 0}))",
        "reducePlus(&n ++ &n)",
        "let s = &n in reducePlus({a * b : a in {0} ++ s, b in s ++ {0}})",
        "reducePlus({down(x % 4) : x in &n})",
    ],
)
async def test_the_peak_does_not_depend_on_the_length(body):
    small, large = Costs(), Costs()
    await PROGRAM.eval(f"let n = 1280 in {body}", chunk=64, costs=small)
    await PROGRAM.eval(f"let n = 12800 in {body}", chunk=64, costs=large)
    assert 0 < large.peak <= 1.2 * small.peak
    assert large.work > 9 * small.work
    assert large.steps > 5 * small.steps


async def test_a_sequence_that_is_needed_twice_is_buffered_up_to_the_limit():
    text, costs = "let s = &1000 in reducePlus(s ++ s)", Costs()
    assert await limited(buffer=1100).eval(text, chunk=8, costs=costs) == 999_000
    assert 1000 <= costs.peak < 1100
    with pytest.raises(LimitError, match=r"1:9: stream S4 .* more than 900 .*Limits\(buffer=\)"):
        await limited(buffer=900).eval(text, chunk=8)


async def test_the_buffer_that_grows_is_the_one_with_fewer_items():
    text, costs = "let s = &20000 in reducePlus(s ++ {x : x in s | x % 200 == 0})", Costs()
    assert await PROGRAM.eval(text, chunk=16, costs=costs) == PROGRAM.reference(text)
    assert costs.peak < 2000


async def test_a_captured_sequence_counts_as_a_buffer():
    text = "let s = &500 in {reducePlus(s) + x : x in &3}"
    assert await limited(buffer=600).eval(text, chunk=8) == [124750, 124751, 124752]
    with pytest.raises(LimitError, match="buffer more than 400"):
        await limited(buffer=400).eval(text, chunk=8)


async def test_all_the_buffers_together_have_a_limit():
    with pytest.raises(LimitError, match=r"Limits\(memory=\)"):
        await limited(memory=50_000).eval("let s = &100000 in reducePlus(s ++ s)", chunk=512)


async def test_recursion_is_not_bounded_by_pythons_stack():
    assert await PROGRAM.call("down", 1500) == PROGRAM.reference("down(1500)") == 1500


async def test_recursion_has_a_limit():
    program = limited(depth=50)
    assert await program.call("down", 49) == await program.eval("down(49)") == 49
    for text in ("down(50)", "both(0)"):
        with pytest.raises(LimitError, match="more than 50 calls deep"):
            await program.eval(text)
        with pytest.raises(LimitError, match="more than 50 calls deep"):
            program.reference(text)


@pytest.mark.parametrize("text", ["&1000000000000", "{&1000000000000}", "(1, &1000000000000)"])
async def test_a_huge_result_is_refused_before_it_is_computed(text):
    costs = Costs()
    with pytest.raises(LimitError, match=r"Limits\(result=\)"):
        await PROGRAM.eval(text, costs=costs)
    assert costs.work < 1_000_000


async def test_the_result_limit_counts_nested_elements_and_ends_an_endless_call():
    program = limited(result=100)
    assert await program.eval("&100") == list(range(100))
    for text in ("&101", "{&50 : _ in &3}", "(&60, &60)"):
        with pytest.raises(LimitError, match="more than 100 elements"):
            await program.eval(text)
    with pytest.raises(LimitError, match="more than 100 elements"):
        await program.call("same", itertools.count())


async def test_when_streaming_the_result_limit_is_for_each_element():
    program = limited(result=100)
    async with program.stream("rows", 101) as rows:
        assert [len(row) async for row in rows] == list(range(101))
    with pytest.raises(LimitError, match="more than 100 elements"):
        async with program.stream("rows", 102) as rows:
            async for _ in rows:
                pass


@pytest.mark.parametrize(
    "text", ["square(3, 99)", "reduceTimes({3 : _ in &9999999})", "scanExTimes({3 : _ in &9999})"]
)
async def test_a_product_has_a_limit(text):
    with pytest.raises(LimitError, match="more than 1,000 bits"):
        await limited(int_bits=1000).eval(text)


@pytest.mark.parametrize("text", [f"empty(&{2**70})", f"{{empty(&{2**61}) : _ in &16}}"])
async def test_a_length_past_int64_is_refused(text):
    with pytest.raises(LimitError, match=r"more than 2\*\*62"):
        await PROGRAM.eval(text)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("1" + " " * 1_000_000, "longer than the limit"),
        ("(" * 100_000, "nested more than"),
        ("1" + "+1" * 100_000, "nested more than"),
        ("- " * 100_000 + "1", "nested more than"),
        ("9" * 5000, "more than 4,000 digits"),
        ("{" * 300 + "1" + "}" * 300, "more than 200 parts"),
        ("let a = (1,1)" + "; a = (a,a)" * 60 + " in a", "more than 200 parts"),
    ],
    ids=range(7),
)
async def test_an_outsize_source_is_refused(text, words):
    with pytest.raises(LimitError, match=words):
        await PROGRAM.eval(text)


@pytest.mark.parametrize("item", ["1", "-1", "{T}", "[1]", "(1,2)", "{}int"])
def test_an_outsize_literal_is_refused_before_it_is_parsed(item):
    count = 200_002 if item == "1" else 100_002
    with pytest.raises(LimitError, match="more than 200,000 streams"):
        compile_snesl("not even a function {" + ",".join([item] * count) + "}")


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("(" * 1900 + "1" + ")" * 1900, 1),
        ("1" + "+1" * 1900, 1901),
        ("if F then 0 else " * 1100 + "1", 1),
        ("reducePlus({" + ",".join(map(str, range(3000))) + "})", sum(range(3000))),
        ("the(" * 50 + "{" * 50 + "1" + "}" * 50 + ")" * 50, 1),
    ],
    ids=range(5),
)
async def test_a_large_source_within_the_limits_runs(text, value):
    assert await PROGRAM.eval(text) == value


async def test_settings_are_checked():
    with pytest.raises(ValueError, match="depth"):
        Limits(depth=0)
    with pytest.raises(TypeError, match="Limits"):
        compile_snesl("", limits={"depth": 3})
    with pytest.raises(ValueError, match="chunk"):
        await PROGRAM.eval("1", chunk=0)
    with pytest.raises(TypeError, match="Costs"):
        await PROGRAM.eval("1", costs=True)


@pytest.mark.parametrize(
    "body",
    [
        "reducePlus({big} ++ &2000)",
        "reducePlus({if x == 7 then big else x : x in &2000})",
        "reducePlus(scanExPlus({big} ++ &2000))",
        "let s = {big} in reducePlus({the(s) : _ in &2000})",
    ],
)
async def test_one_long_integer_does_not_fill_the_memory(body):
    text = f"let big = square(3, 15) in {body} % 1000003"
    assert await limited(memory=300_000).eval(text) == PROGRAM.reference(text)
