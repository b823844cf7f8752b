"""Python values going into a program."""

import array
import enum

import numpy as np
import pytest

from lvish import Channel
from lvish.svcode_bridge import ArgumentError, Chunks, compile_snesl

pytestmark = pytest.mark.anyio

TYPES = {
    "int_": "int",
    "ints": "{int}",
    "bools": "{bool}",
    "rows": "{{int}}",
    "pairs": "{(int,bool)}",
    "points": "{(int,int)}",
    "two": "({int},{int})",
}
PROGRAM = compile_snesl(
    "\n".join(f"function {name}(v:{kind}):{kind} = v" for name, kind in TYPES.items())
    + " function unused(v:{int}):int = 0 function double(v:{int}):{int} = {x + x : x in v}"
)


class Level(enum.IntEnum):
    HIGH = 9


@pytest.fixture
def anyio_backend():
    return "asyncio"


@pytest.mark.parametrize("chunk", [1, 1000])
@pytest.mark.parametrize(
    ("function", "given", "expected"),
    [
        ("int_", np.uint8(7), 7),
        ("int_", Level.HIGH, 9),
        ("ints", range(3), [0, 1, 2]),
        ("ints", b"ab\xff", [97, 98, 255]),
        ("ints", np.bytes_(b"12"), [49, 50]),
        ("rows", [type("Body", (base,), {})(b"a") for base in (bytes, bytearray)], [[97], [97]]),
        ("ints", bytearray(b"ab"), [97, 98]),
        ("ints", memoryview(array.array("h", [-1, 300])), [-1, 300]),
        ("ints", [np.uint64(2**64 - 1), -1], [2**64 - 1, -1]),
        ("ints", np.array([1, 10**30], object), [1, 10**30]),
        ("ints", np.arange(6, dtype=">i4")[::-2], [5, 3, 1]),
        ("ints", np.array([]), []),
        ("ints", Chunks([b"a", [], np.arange(2), (5,)]), [97, 0, 1, 5]),
        ("double", np.array([200], np.uint8), [400]),
        ("double", np.array([2**64 - 1], np.uint64), [2**65 - 2]),
        ("double", np.array([-(2**63), 1]), [-(2**64), 2]),
        ("bools", np.array([True, False]), [True, False]),
        ("rows", np.arange(4).reshape(2, 2), [[0, 1], [2, 3]]),
        ("rows", np.empty((2, 0), int), [[], []]),
        ("rows", [b"a", (), [1, 2]], [[97], [], [1, 2]]),
        ("rows", [range(2), np.arange(1)], [[0, 1], [0]]),
        ("pairs", [(1, True), [2, False]], [(1, True), (2, False)]),
        ("points", np.arange(4).reshape(2, 2), [(0, 1), (2, 3)]),
        ("points", {1: 2}.items(), [(1, 2)]),
        ("two", (b"a", range(1)), ([97], [0])),
    ],
)
async def test_a_value_arrives_exactly(function, given, expected, chunk):
    assert repr(await PROGRAM.call(function, given, chunk=chunk)) == repr(expected)


@pytest.mark.parametrize(
    ("function", "given", "words"),
    [
        ("int_", 1.0, r"1.0 \(float\) where int is needed"),
        ("int_", True, r"True \(bool\) where int"),
        ("int_", "1", r"'1' \(str\) where int"),
        ("ints", 3, "3 .* where {int} is needed"),
        ("ints", 10**5000, "a number of 16,610 bits"),
        ("ints", "abc", "encode text"),
        ("ints", {1: 2}, "keys"),
        ("ints", [1, None], "None"),
        ("ints", np.array([1.5]), "float64"),
        ("ints", np.array([[1]]), "ndarray"),
        ("ints", np.array(1), "ndarray"),
        ("ints", np.ma.array([1, 2], mask=[False, True]), "masked"),
        ("ints", Chunks(b"ab"), "97 .* where {int} is needed"),
        ("bools", [0, 1], "where bool is needed"),
        ("pairs", [(1, True, 2)], "a tuple of two"),
        ("rows", [Channel()], "a whole argument"),
        ("unused", [1, "2"], "'2'"),
    ],
    ids=range(17),
)
async def test_a_value_of_the_wrong_type_is_named(function, given, words):
    with pytest.raises(ArgumentError, match=f"argument v of {function} has .*{words}"):
        await PROGRAM.call(function, given)


async def test_a_wrong_name_or_count_is_refused():
    with pytest.raises(ArgumentError, match="did you mean rows"):
        await PROGRAM.call("row", [])
    with pytest.raises(ArgumentError, match=r"ints\(v:{int}\):{int} takes 1 argument, not 2"):
        await PROGRAM.call("ints", [], [])


def broken():
    yield from [(1, 2), (3, 4)]
    raise OSError("the disk is gone")


@pytest.mark.parametrize("chunk", [1, 1000])
@pytest.mark.parametrize(
    ("given", "kind", "words"),
    [
        (broken, OSError, "the disk is gone"),
        (lambda: [(1, 2), (3, 4), ("x", 6), (7, 8)], ArgumentError, "'x'"),
        (lambda: [(1, 2), (3, 4), (5, "y"), ("x", 8)], ArgumentError, "'y'"),
    ],
)
async def test_the_elements_before_a_bad_one_are_not_lost(given, kind, words, chunk):
    async with PROGRAM.stream("points", given(), chunk=chunk) as results:
        assert [await results.receive() for _ in range(2)] == [(1, 2), (3, 4)]
        with pytest.raises(kind, match=words):
            await results.receive()
