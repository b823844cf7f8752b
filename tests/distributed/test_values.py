import dataclasses
import enum
from decimal import Decimal
from fractions import Fraction
from typing import NamedTuple

import attrs
import pytest
from hypothesis import given
from hypothesis import strategies as st

from lvish import ConflictError
from lvish._values.encoding import Encoding
from lvish.distributed import Codec, RemoteError, _writer
from tests.distributed.waiting import outcome

on_asyncio = pytest.mark.parametrize("anyio_backend", ["asyncio"])

numbers = (
    st.integers()
    | st.booleans()
    | st.floats(allow_nan=False)
    | st.fractions()
    | st.decimals(allow_nan=False)
    | st.complex_numbers(allow_nan=False)
)
hashables = st.recursive(
    numbers
    | st.none()
    | st.text(st.characters())
    | st.binary()
    | st.dates()
    | st.times()
    | st.datetimes()
    | st.timedeltas()
    | st.uuids(),
    lambda inner: st.lists(inner, max_size=3).map(tuple) | st.frozensets(inner, max_size=1),
    max_leaves=5,
)
values = st.recursive(
    hashables,
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(hashables, inner, max_size=3),
    max_leaves=5,
)


def identity(value):
    return Encoding().encode_path((value,))[0]


@given(values)
def test_a_value_comes_back_with_its_exact_types(value):
    assert repr(Encoding().decode(Encoding().encode(value))) == repr(value)


@given(hashables, hashables)
def test_keys_share_an_identity_exactly_if_they_are_equal(a, b):
    assert (identity(a) == identity(b)) == (a == b)


@given(st.floats(allow_nan=False, allow_infinity=False))
def test_a_number_has_one_identity_in_every_type(x):
    forms = [x, complex(x), Decimal(x), Fraction(x), *([int(x)] if x.is_integer() else [])]
    assert len({identity((form,)) for form in forms}) == 1


class Colour(enum.Enum):
    RED = 1


@dataclasses.dataclass(frozen=True)
class Pixel:
    colour: Colour
    note: str = dataclasses.field(default="", compare=False)


@attrs.frozen
class Hidden:
    _depth: int


class Point(NamedTuple):
    x: int


class QuotaError(Exception):
    pass


CODECS = [
    *map(Codec.of, (Colour, Pixel, Hidden, Point)),
    Codec("quota", QuotaError, str, QuotaError),
]


@pytest.fixture
async def pair(join):
    async with join(codecs=CODECS) as here, join(codecs=CODECS) as there:
        yield here, there


@pytest.mark.anyio
@on_asyncio
async def test_awkward_values_cross_the_server_unchanged(pair):
    here, there = pair
    items = [
        Pixel(Colour.RED),
        Hidden(2),
        Point(3),
        "\ud800",
        "]]\r\n$1\r\n",
        "format",
        b"\0",
        -0.0,
    ]
    await here.lset("set").put(items)
    await here.ivar("huge").put(7**20_000)
    assert sorted(map(repr, await there.lset("set").freeze())) == sorted(map(repr, items))
    assert await there.ivar("huge").get() == 7**20_000


@pytest.mark.anyio
@on_asyncio
async def test_equal_keys_that_a_codec_stores_apart_still_conflict(pair):
    here, there = pair
    await here.lmap("x")[Pixel(Colour.RED, "one")].put(1)
    await here.lmap("x")[Pixel(Colour.RED, "two")].put(2)
    with pytest.raises(ConflictError):
        await there.lmap("x").freeze()


@pytest.mark.anyio
@on_asyncio
async def test_a_failure_crosses_as_itself_only_with_a_codec(pair, store):
    here, there = pair
    error = QuotaError("too many")
    await here.ivar("x").fail(error)
    assert await outcome(here.ivar("x").get) is error
    assert repr(await outcome(there.ivar("x").get)) == repr(error)
    with pytest.raises(RemoteError, match="QuotaError: too many"):
        await store.ivar("x").get()


@pytest.mark.anyio
@on_asyncio
async def test_what_cannot_be_stored_is_refused_before_anything_is_sent(
    relay, relayed, monkeypatch
):
    cycle = []
    cycle.append(cycle)
    monkeypatch.setattr(_writer, "_LARGEST_WRITE", 1000)
    relay.sent.clear()
    with pytest.raises(TypeError, match=r"no codec handles Pixel.*Codec\.of\(Pixel\)"):
        await relayed.lset("x").put([1, Pixel(Colour.RED)])
    with pytest.raises(TypeError, match="no codec handles Point"):
        await relayed.ivar("x").put(Point(1))
    with pytest.raises(ValueError, match="100 deep"):
        await relayed.ivar("x").put(cycle)
    with pytest.raises(ValueError, match="not equal to itself"):
        await relayed.lset("x").add((float("nan"),))
    with pytest.raises(ValueError, match="exponent"):
        await relayed.lset("x").add(Decimal("1e999999999"))
    with pytest.raises(ValueError, match="over the limit"):
        await relayed.ivar("x").put("x" * 1000)
    assert not relay.sent


def test_bad_codecs_are_refused():
    class Sprite(Pixel):
        pass

    with pytest.raises(TypeError, match="would come back as a Pixel"):
        Encoding(CODECS).encode(Sprite(Colour.RED))
    with pytest.raises(TypeError, match="not an enum"):
        Codec.of(QuotaError)
    with pytest.raises(TypeError, match="must be Codec objects"):
        Encoding([Pixel])
    with pytest.raises(ValueError, match="share the name"):
        Encoding([Codec.of(Pixel), Codec.of(Point, name="Pixel")])
    with pytest.raises(ValueError, match="built in"):
        Encoding([Codec("int", int, str, int)])
