"""A recursion's small calls build no network, and nothing else about them changes."""

import math

import pytest

from lvish import Channel
from lvish.svcode_bridge import Costs, EvaluationError, LimitError, Limits, compile_snesl

pytestmark = pytest.mark.anyio

SOURCE = f"""
function fib(n:int):int = if n < 2 then n else fib(n - 1) + fib(n - 2)
function qs(s:{{int}}):{{int}} =
  if empty(s) then s else
  let p = (reduceMin(s) + reduceMax(s)) / 2
  in qs({{x : x in s | x < p}}) ++ {{x : x in s | x == p}} ++ qs({{x : x in s | x > p}})
function ack(m:int, n:int):int =
  if m == 0 then n + 1 else ack(m - 1, if n == 0 then 1 else ack(m, n - 1))
function total(v:[int], lo:int, hi:int):int =
  if hi - lo == 1 then v[lo] else total(v, lo, (lo + hi) / 2) + total(v, (lo + hi) / 2, hi)
function fact(n:int):int = if n == 0 then 1 else n * fact(n - 1)
function wide(n:int):int = if n == 0 then 1 else reducePlus({{wide(n - 1) : _ in &2}})
function deep(n:int):int = if n == 0 then reducePlus(&100000) else deep(n - 1)
function nested(n:int):int = {"if n < 0 then 0 else " * 120} if n == 0 then 0 else nested(n - 1) + 1
function from(n:int):{{int}} = {{60 / n}} ++ from(n - 1)
function dot(s:{{int}}, k:int):int =
  if k > 0 then dot(s, k - 1) else reducePlus({{x * y : x in s, y in scanPlus(s) ++ {{}}int}})
function dots(rows:{{{{int}}}}):{{int}} = {{dot(row, 1) : row in rows}}
"""
PROGRAM = compile_snesl(SOURCE)


@pytest.fixture
def anyio_backend():
    return "asyncio"


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("fib(20)", 6765),
        ("qs({x * 7919 % 10000 : x in &10000})", list(range(10_000))),
        ("ack(2, 50)", 103),
        ("total(tab(&5000), 0, 5000)", sum(range(5000))),
    ],
    ids=range(4),
)
async def test_thousands_of_calls_take_few_steps(text, value):
    costs = Costs()
    assert await PROGRAM.eval(text, costs=costs) == value
    assert costs.steps < 1000


async def test_calls_that_share_a_network_still_get_one():
    costs = Costs()
    assert await PROGRAM.eval("wide(16)", costs=costs) == 2**16
    assert costs.steps > 16


async def test_giving_up_late_is_not_repeated_at_every_level():
    small, large = Costs(), Costs()
    for depth, costs in ((200, small), (800, large)):
        assert await PROGRAM.call("deep", depth, costs=costs) == sum(range(100_000))
    assert large.work < 6 * small.work


async def test_what_is_too_much_for_python_code_is_left_to_the_network():
    assert await PROGRAM.eval("(fact(200), nested(2))") == (math.factorial(200), 2)
    with pytest.raises(LimitError, match="more than 40 bits"):
        await compile_snesl(SOURCE, limits=Limits(int_bits=40)).eval("fact(20)")


@pytest.mark.parametrize(("depth", "kind"), [(100, EvaluationError), (7, LimitError)])
async def test_results_before_a_failure_in_a_small_call_are_streamed(depth, kind):
    seen = []
    with pytest.raises(kind):
        async with compile_snesl(SOURCE, limits=Limits(depth=depth)).stream("from", 9) as results:
            async for item in results:
                seen.append(item)
    assert seen == [60 // n for n in range(9, 0, -1)][:depth]


async def test_a_network_takes_over_in_the_middle_of_a_stream():
    rows = Channel()
    async with PROGRAM.stream("dots", rows) as results, rows.writer() as out:
        for length in (3, 2, 5000, 4):
            await out.send([1] * length)
            assert await results.receive() == sum(range(length))
