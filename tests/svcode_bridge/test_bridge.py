"""Programs between channels."""

import asyncio
import dataclasses
import itertools

import anyio
import pytest
from anyio.lowlevel import checkpoint

from lvish import Channel, DeadlockError, orc, scope
from lvish.svcode_bridge import Chunks, Costs, EvaluationError, compile_snesl

PROGRAM = compile_snesl("""
function squares(s:{int}):{int} = {x * x : x in s}
function total(s:{int}):int = reducePlus(s)
function totals(a:{int}, b:{int}):(int,int) = (reducePlus(a), reducePlus(b))
function checked(s:{int}):{int} = {let _ = 1 / (x - 9) in x : x in s}
function tri(n:int):int = if n == 0 then 0 else n + tri(n - 1)
function fib(n:int):int = if n < 2 then n else fib(n - 1) + fib(n - 2)
function square(x:int, n:int):int = if n == 0 then x else square(x * x, n - 1)
function sums(s:{int}):{int} = scanExPlus(s)
function odds(s:{int}):{int} = {x : x in s | x % 2 == 1}
function spread(s:{int}):{int} = concat({&x : x in s})
function rows(s:{int}):{({int},int)} = {(&x, tri(x)) : x in s}
function after(s:{int}):{int} = if T then {7} ++ s else s
function deltas(s:{int}):{int} = {b - a : a in {0} ++ s, b in s ++ {0}}
function pairs(s:{int}):{{int}} = part(s, concat({if x % 2 == 1 then {F,T} else {F} : x in s}))
function scaled(s:{int}):{int} = let t = &3 in {x * reducePlus(t) : x in s}
function vacant(s:{int}):bool = empty(s)
""")


async def send(channel, items):
    async with channel.writer() as out:
        for item in items:
            await out.send(item)


@pytest.mark.anyio
async def test_each_result_comes_before_the_next_input_is_sent():
    numbers = Channel[int](capacity=1)
    async with scope(closed=True), PROGRAM.stream("squares", numbers) as results:
        async with numbers.writer() as out:
            for n in (3, 2**40, -1):
                await out.send(n)
                assert await results.receive() == n * n
        assert [rest async for rest in results] == []


FIRST_RESULTS = {  # Of 0, 1, 2, 3, ...
    "sums": [0, 0, 1, 3],
    "odds": [1, 3],
    "spread": [0, 0, 1, 0, 1, 2],
    "rows": [([], 0), ([0], 1), ([0, 1], 3), ([0, 1, 2], 6)],
    "after": [7, 0, 1, 2, 3],
    "deltas": [0, 1, 1, 1],
    "pairs": [[0, 1], [2, 3]],
    "scaled": [0, 3, 6, 9],
    "vacant": [False],
}


@pytest.mark.anyio
@pytest.mark.parametrize("function", FIRST_RESULTS)
async def test_results_need_no_more_input_than_they_depend_on(function):
    expected, numbers = FIRST_RESULTS[function], Channel[int]()
    await numbers.writer().send_many(range(4))  # It is never closed.
    async with scope(closed=True), PROGRAM.stream(function, numbers) as results:
        assert [await results.receive() for _ in expected] == expected
    async with PROGRAM.stream(function, itertools.count(), chunk=4) as results:
        assert [await results.receive() for _ in expected] == expected


@pytest.mark.anyio
async def test_a_slow_reader_holds_an_endless_producer_back():
    numbers, source = Channel[int](capacity=8), itertools.count()
    async with scope() as s, PROGRAM.stream("squares", numbers, chunk=8, capacity=8) as results:
        s.fork(send, numbers, source)
        for n in range(500):
            assert await results.receive() == n * n
        await anyio.wait_all_tasks_blocked()
        assert next(source) < 500 + 64
        s.cancel()


@pytest.mark.anyio
async def test_one_producer_can_feed_two_arguments_in_turn():
    left, right = Channel[int](capacity=1), Channel[int](capacity=1)

    async def produce():
        async with left.writer() as a, right.writer() as b:
            for n in range(50):
                await b.send(-n)
                await a.send(n)

    async with scope() as s:
        s.fork(produce)
        assert await PROGRAM.call("totals", left, right, chunk=2) == (1225, -1225)


@pytest.mark.anyio
async def test_programs_chain_through_their_readers():
    blocks = Channel[bytes](capacity=1)
    async with scope(closed=True) as s, PROGRAM.stream("squares", Chunks(blocks)) as squares:
        s.fork(send, blocks, [b"\x01\x02", b"", b"\x03"])
        assert await PROGRAM.call("total", squares) == 14


@pytest.mark.anyio
async def test_a_piece_that_is_none_does_not_end_the_sequence():
    blocks = Channel()
    await send(blocks, [b"\x01", None, b"\x02"])
    with pytest.raises(TypeError, match="None"):
        await PROGRAM.call("total", Chunks(blocks))


@pytest.mark.anyio
@pytest.mark.parametrize("chunk", [1, 2, 1000])
@pytest.mark.parametrize(
    ("body", "before", "words"),
    [
        ("60 / x", [60, 30, 20], "60 / 0"),
        ("reducePlus(&(x - 1))", [0, 0, 1], "negative"),
        ("reduceMax(&x)", [0, 1, 2], "no greatest"),
        ("let (_, b) = [(1, 7), (2, 8), (3, 9)][x - 1] in b", [7, 8, 9], "index -1"),
        ("x + the({1 | x > 0})", [2, 3, 4], "is empty"),
        ("the({x | x > 0})", [1, 2, 3], "is empty"),
        ("reducePlus({a + b : a in &2, b in {5 | x > 0} ++ {x}})", [7, 8, 9], "unequal"),
    ],
)
async def test_a_failure_comes_after_the_results_before_it(body, before, words, chunk):
    program = compile_snesl(f"function f(s:{{int}}):{{int}} = {{{body} : x in s}}")
    async with program.stream("f", [1, 2, 3, 0, 4], chunk=chunk, capacity=1) as results:
        assert [await results.receive() for _ in range(3)] == before
        with pytest.raises(EvaluationError, match=words):
            await results.receive()


@pytest.mark.anyio
async def test_a_failure_that_no_result_needs_still_ends_an_endless_run():
    with pytest.raises(EvaluationError, match="1 / 0"):
        async with PROGRAM.stream("checked", itertools.count(), chunk=4) as results:
            async for _ in results:
                pass


@pytest.mark.anyio
async def test_the_writers_failure_arrives_as_itself():
    numbers, error = Channel[int](), OSError("the link is down")
    await numbers.writer().send_many([2, 3])
    numbers.fail(error)
    async with PROGRAM.stream("squares", numbers) as results:
        assert [await results.receive() for _ in range(2)] == [4, 9]
        with pytest.raises(OSError) as caught:
            await results.receive()
    assert caught.value is error


@pytest.mark.anyio
async def test_leaving_the_block_stops_the_run_and_frees_the_producer():
    numbers, before = Channel[int](capacity=1), len(anyio.get_running_tasks())
    with pytest.raises(KeyError):
        async with PROGRAM.stream("squares", numbers):
            await anyio.wait_all_tasks_blocked()
            raise KeyError
    assert len(anyio.get_running_tasks()) == before
    async with scope(closed=True):
        await send(numbers, range(10))
    assert numbers.capacity == 1


@pytest.mark.anyio
async def test_a_closed_scope_sees_a_program_that_can_get_no_input():
    with pytest.raises(DeadlockError, match="'silent'"):
        async with scope(closed=True), PROGRAM.stream("squares", Channel(name="silent")) as results:
            await results.receive()


LONG_RUNS = [
    "reducePlus({x % 7 : x in &1000000000000})",
    "reduceTimes({1 : _ in &1000000000000})",
    "let big = square(3, 14) in reducePlus({big * big % (big + x) : x in &1000000000})",
    "let s = &200000 in reducePlus({reducePlus(s) : _ in &1000000000})",
    "fib(99)",
]


@pytest.mark.anyio
@pytest.mark.parametrize("text", LONG_RUNS)
async def test_a_long_run_shares_the_loop_and_can_be_cancelled(text):
    costs = Costs()
    async with scope() as s:
        s.fork(lambda: PROGRAM.eval(text, costs=costs))
        for _ in range(10):
            await checkpoint()
        s.cancel()
    assert 0 < costs.work < 40_000_000
    assert costs.steps < 5_000


def test_asyncios_own_timeout_stops_a_stream():
    async def main():
        async with asyncio.timeout(None) as limit:
            async with PROGRAM.stream("squares", itertools.count(), chunk=4) as results:
                async for square in results:
                    if square == 100:
                        limit.reschedule(0)

    with pytest.raises(TimeoutError):
        asyncio.run(main())


@pytest.mark.anyio
async def test_orc_feeds_a_program_and_consumes_its_results():
    @orc.site
    async def successor(n):
        return n + 1

    feed = orc.each(range(5)) >> successor
    async with orc.stream(feed, ordered=True) as numbers, PROGRAM.stream("sums", numbers) as sums:
        assert await orc.collect(orc.each(sums) >> successor) == [1, 2, 4, 7, 11]


@pytest.mark.anyio
async def test_a_frozen_exception_leaves_the_block_as_itself():
    @dataclasses.dataclass(frozen=True)
    class Refused(Exception):
        code: int

    with pytest.raises(Refused):
        async with PROGRAM.stream("squares", [1, 2]):
            raise Refused(1)
