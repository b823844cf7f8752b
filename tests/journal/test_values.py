from __future__ import annotations

import enum
import functools
import ipaddress
import math
import os
import re
import subprocess
import sys
import threading
from collections import Counter, OrderedDict, defaultdict, deque
from collections.abc import Awaitable, Callable, Mapping
from dataclasses import InitVar, dataclass, field, make_dataclass
from datetime import UTC, datetime, timedelta
from decimal import Decimal
from pathlib import Path, PurePosixPath, PureWindowsPath
from typing import (
    Annotated,
    Any,
    Generic,
    Literal,
    NamedTuple,
    NewType,
    NotRequired,
    Self,
    TypedDict,
    TypeVar,
)
from uuid import UUID

import attrs
import numpy as np
import pydantic
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pydantic import BaseModel, ConfigDict, Field, PrivateAttr, RootModel, field_validator
from typing_extensions import TypeAliasType

from lvish._journal import records
from lvish._journal.errors import JournalError
from lvish._journal.values import Values
from lvish._values.codec import Codec
from lvish._values.encoding import Encoding
from lvish.lattices import MapOf, SetOf

T = TypeVar("T")
fingerprint = Values(()).fingerprint


def returning(annotation, *codecs):
    def site(): ...

    site.__annotations__["return"] = annotation
    return Values(codecs).results(site)


def replay(value, annotation=None, *codecs):
    return returning(annotation, *codecs).decode(returning(annotation, *codecs).encode(value))


def assert_same(copy, value):
    assert (type(copy), repr(copy)) == (type(value), repr(value))
    assert copy == value


class Colour(enum.Enum):
    RED = object()


class Access(enum.IntFlag):
    READ = 1
    WRITE = 2


class Point(NamedTuple):
    x: int
    colour: Colour | None = None


@dataclass(frozen=True, slots=True)
class Page:
    url: str
    links: tuple[Page, ...] = ()
    at: Point | None = None


@attrs.frozen(cache_hash=True)
class Price:
    _cents: int = attrs.field(converter=lambda euros: euros * 100)
    page = attrs.field(type=Page, default=None)


@dataclass
class Box(Generic[T]):
    item: T


@dataclass
class PageBox(Box[Page]):
    pass


@dataclass
class Scaled:
    size: int
    factor: InitVar[int]
    log: list[str] = field(init=False, default_factory=list)

    def __post_init__(self, factor):
        self.size *= factor
        self.used = factor

    @functools.cached_property
    def lock(self):
        return threading.Lock()


class Listing(TypedDict):
    pages: NotRequired[list[Page]]


class Host(BaseModel):
    address: ipaddress.IPv4Address


class Account(BaseModel):
    model_config = ConfigDict(extra="allow")
    user_name: str = Field(alias="userName")
    visits: int = 0
    hidden: int = Field(0, exclude=True)
    home: pydantic.HttpUrl
    other: pydantic.AnyUrl
    database: pydantic.PostgresDsn
    token: pydantic.SecretStr
    pin: pydantic.Secret[int]
    quota: pydantic.ByteSize
    folder: Path
    joined: pydantic.AwareDatetime
    id: UUID
    hosts: dict[str, Host]
    _page: Page | None = PrivateAttr(None)

    @field_validator("visits")
    @classmethod
    def count(cls, visits):
        return visits + 1


class Reply(BaseModel, Generic[T]):
    data: T


class Hosts(RootModel[list[Host]]):
    pass


@pydantic.dataclasses.dataclass
class Checked:
    size: Annotated[int, pydantic.AfterValidator(lambda size: size * 2)]


PageId = NewType("PageId", Page)
Pages = list["Page"]
Tree = TypeAliasType("Tree", "Page | list[Tree]")
Bounded = TypeVar("Bounded", bound="Page")

PAGE = Page("a", (Page("b"),), Point(1, Colour.RED))
HOST = Host(address="10.0.0.1")

STANDARD = [
    (Path("a/b\udcff"), '["path","a/b\udcff"]'),
    (PurePosixPath("/a"), '["posixpath","/a"]'),
    (PureWindowsPath("c:/a"), r'["windowspath","c:\\a"]'),
    (ipaddress.ip_address("::1"), '["ipaddress","::1"]'),
    (ipaddress.ip_network("10.0.0.0/8"), '["ipnetwork","10.0.0.0/8"]'),
    (ipaddress.ip_interface("10.0.0.1/8"), '["ipinterface","10.0.0.1/8"]'),
    (re.compile("a+", re.I), '["pattern","a+",34]'),
    (range(1, 9, 2), '["range",1,9,2]'),
    (deque([1], 3), '["deque",["list",1],3]'),
    (Counter("aa"), '["counter",["dict","a",2]]'),
    (OrderedDict(b=1, a=2), '["ordereddict",["list",["tuple","b",1],["tuple","a",2]]]'),
    (defaultdict(list, a=[]), '["defaultdict","list",["dict","a",["list"]]]'),
    (Colour.RED, '["enum","Colour","RED"]'),
    (Access(3), '["enum","Access",null,3]'),
    (pydantic.SecretStr("s"), '["wrapper","SecretStr","s"]'),
]

scalars = (
    st.none()
    | st.booleans()
    | st.integers()
    | st.sampled_from([2**64, -(2**64), 2**64 - 1, "\ud83d\ude00", "\U0001f600"])
    | st.floats(allow_nan=False)
    | st.text(st.characters(exclude_categories=()))
    | st.binary()
    | st.datetimes(timezones=st.none() | st.just(UTC))
)
ordered = st.recursive(scalars, lambda inner: st.lists(inner) | st.lists(inner).map(tuple))


# The format


@pytest.mark.parametrize(("value", "text"), STANDARD, ids=lambda each: type(each).__name__)
def test_each_added_tag_is_as_documented_and_unknown_to_redis(value, text):
    data = text.encode("utf-8", "surrogatepass")
    results = returning(Colour | Access | pydantic.SecretStr)
    assert results.encode(value) == fingerprint(value) == data
    assert_same(results.decode(data), value)
    with pytest.raises(TypeError, match="no codec handles"):
        Encoding().encode(value)


def test_records_are_as_documented():
    assert fingerprint(Point(1)) == b'["record","Point","colour",null,"x",1]'
    assert returning(Point).encode(Point(1)) == b'["record","Point","colour x","x",1,"colour",null]'
    assert fingerprint({"b": {2, 10}, "a": {}}) == b'["dict","a",["dict"],"b",["set",10,2]]'
    model = Reply(data=1)
    assert fingerprint(model) == (
        b'["record","Reply","data",1,"__pydantic_extra__",null,"__pydantic_private__",null]'
    )
    stored = (
        b'["record","Reply","data","data",1,"__pydantic_extra__",null,'
        b'"__pydantic_fields_set__",["set","data"],"__pydantic_private__",null]'
    )
    assert_same(returning(Reply).decode(stored), model)


@given(ordered)
def test_plain_values_are_written_as_on_redis(value):
    assert fingerprint(value) == returning(None).encode(value) == Encoding().encode(value)
    assert_same(replay(value), value)


# Fingerprints


def test_different_arguments_have_different_fingerprints():
    values = [1, 1.0, True, "1", b"1", Decimal(1), (1,), [1], {1}, {1.0}, {1: 1}, {True: 1}]
    values += [math.nan, math.inf, 10**5000, "\ud83d\ude00", "\U0001f600", ("a,b",), ("a", "b")]
    values += [Access.READ, Point(1), (1, None), Box(1), PageBox(1), Box(True), Price(1), Price(2)]
    values += [OrderedDict(a=1, b=2), OrderedDict(b=2, a=1), Path("a"), "a"]
    values += [pydantic.SecretStr("a"), pydantic.SecretStr("b"), account(), account(more=2)]
    assert len({fingerprint(value) for value in values}) == len(values)


def test_fingerprints_do_not_depend_on_the_process_or_on_order():
    code = (
        "from lvish._journal.values import Values; words = set('abcdefgh');"
        "value = words, {w: frozenset([w, float('nan'), None]) for w in words};"
        "print(Values(()).fingerprint(value))"
    )
    printed = {
        subprocess.check_output(
            [sys.executable, "-c", code], env={**os.environ, "PYTHONHASHSEED": seed}
        )
        for seed in "12"
    }
    assert len(printed) == 1
    assert fingerprint(account(a=1, b=2)) == fingerprint(account(b=2, a=1))


def test_an_argument_with_no_encoding_is_named_but_never_shown():
    class Token(str):
        pass

    @dataclass
    class Stack(deque):
        pass

    with pytest.raises(TypeError, match="Token has no encoding") as caught:
        fingerprint(("hunter2", Box({"key": Token("hunter2")})))
    assert "hunter2" not in str(caught.value)
    with pytest.raises(TypeError, match="Stack has no encoding"):
        fingerprint(Stack())
    with pytest.raises(TypeError, match="type has no encoding"):
        fingerprint(Page)


def test_a_codec_comes_before_what_needs_none():
    codecs = [Codec("page", Page, lambda page: page.url, Page), Codec("p", Path, str, Path)]
    data = b'["tuple",["codec","page","a"],["codec","p","b"]]'
    assert Values(codecs).fingerprint((Page("a"), Path("b"))) == data
    assert returning(Page, *codecs).encode((Page("a"), Path("b"))) == data


def test_depth_is_limited_and_so_a_cycle_is_refused():
    value = 1
    for _ in range(100):
        value = Box(value)
    assert fingerprint(replay(value, Box)) == fingerprint(value)
    cycle = Box(None)
    cycle.item = cycle
    for bad in (Box(value), cycle):
        with pytest.raises(ValueError, match="100 deep"):
            fingerprint(bad)
        with pytest.raises(JournalError, match="100 deep"):
            replay(bad, Box)


# Annotations


@pytest.mark.parametrize(
    ("annotation", "value"),
    [
        (list[Page] | None, [PAGE]),
        (Awaitable[Mapping[str, "Page | Exception"]], {"a": PAGE}),
        ("'list[Page]'", [PAGE]),
        (Annotated[Page, "no such name"], PAGE),
        (Literal[Colour.RED, "x"], Colour.RED),
        (PageId, PAGE),
        ("Pages", [PAGE]),
        (Tree, [[PAGE]]),
        (Bounded, PAGE),
        (Listing, {"pages": [PAGE]}),
        (Box[Page], Box[Page](PAGE)),
        (PageBox, PageBox(PAGE)),
        (set[Price], {Price(2, PAGE)}),
        (Access, Access(0)),
        ("Reply[Host]", Reply[Host](data=HOST)),
        (Reply[Host], Reply(data=HOST)),
        (Hosts, Hosts([HOST])),
        (Checked, Checked(2)),
        ("OnlyForTypeChecking[Page] | Missing", PAGE),
        ("Missing.Attribute", [1]),
        ("not an annotation!", [1]),
        (Callable[[int], int], 1),
        (BaseModel | enum.Enum | Generic, 1),
    ],
    ids=lambda each: type(each).__name__,
)
def test_a_class_that_the_annotation_names_needs_no_codec(annotation, value):
    assert_same(replay(value, annotation), value)


def test_annotations_are_found_through_partials_methods_wrappers_and_closures():
    @dataclass
    class Inner:
        n: int

    @dataclass
    class Local:
        inner: Inner

    def make():
        return Local(Inner(1))

    def local() -> Local:
        return make()

    @dataclass
    class Client(Generic[T]):
        @dataclass
        class Nested:
            pass

        def page(self, url) -> Page: ...
        def nested(self) -> Nested: ...
        def get(self) -> T: ...
        def copy(self) -> Self: ...
        def __call__(self) -> Point: ...

    @functools.wraps(local)
    def wrapper(): ...

    for fn, value in [
        (local, make()),
        (wrapper, make()),
        (functools.cache(local), make()),
        (functools.partial(Client().page, "a"), PAGE),
        (Client().nested, Client.Nested()),
        (Client[Page]().get, PAGE),
        (Client().copy, Client()),
        (Client(), Point(1)),
        (Page, PAGE),
        (len, 1),
    ]:
        results = Values(()).results(fn)
        assert_same(results.decode(results.encode(value)), value)


def test_a_long_chain_of_classes_is_followed_to_its_end():
    cls = Page
    for n in range(600):
        cls = make_dataclass(f"Link{n}", [("next", list[cls])])
    assert replay(PAGE, cls) == PAGE


def test_the_items_of_a_batch_are_stored_one_by_one():
    def fetch(urls) -> list[Page | Exception]: ...

    results = Values(()).results(fetch, batched=True)
    assert results.decode(results.encode(PAGE)) == PAGE
    with pytest.raises(JournalError, match="an item of the result"):
        results.encode(Box(1))


def test_classes_of_one_name_are_told_apart():
    first, second = make_dataclass("Item", ["n"]), make_dataclass("Item", ["n"])
    second.__module__ = "elsewhere"
    assert replay([first(1), second(2)], list[first | second]) == [first(1), second(2)]


# Results


def account(**extra):
    return Account(
        userName="ann",
        visits=1,
        hidden=5,
        home="https://example.com/é?q=1",
        other="ftp://example.com",
        database="postgres://u:p@a:1,b:2/db",
        token="hunter2",
        pin=1234,
        quota="1KiB",
        folder="a/b",
        joined="2020-01-02T03:04:05+02:00",
        id=UUID(int=1),
        hosts={"a": HOST},
        **extra,
    )


def test_a_model_comes_back_equal_without_being_validated_again():
    value = account(more=(1, b"2"))
    value._page = PAGE
    copy = replay(value, Account)
    assert copy == value and copy.model_fields_set == value.model_fields_set
    assert (copy.visits, copy.hidden, copy.more, copy._page) == (2, 5, (1, b"2"), PAGE)
    assert [type(part) for _, part in copy] == [type(part) for _, part in value]
    assert copy.model_dump_json() == value.model_dump_json()
    assert copy.joined.utcoffset() == timedelta(hours=2)
    assert fingerprint(copy) == fingerprint(value)


def test_a_record_comes_back_as_it_stood_but_for_its_caches():
    value = Scaled(2, 3)
    value.log.append("seen")
    lock, copy = value.lock, replay(value, Scaled)
    assert (copy.size, copy.used, copy.log) == (6, 3, ["seen"]) and copy.lock is not lock
    price = Price(1)
    assert str(hash(price)).encode() not in returning(Price).encode(price)


def test_a_frozen_lvars_contents_keep_their_types():
    for value in (SetOf().snapshot({2, 1}), MapOf().bottom):
        assert_same(replay(value), value)


def test_a_class_that_is_not_named_or_has_no_encoding_is_refused_with_the_remedy():
    with pytest.raises(JournalError, match=r"of type list.*annotation does not name PageBox"):
        returning(list[Box]).encode([PageBox(1)])
    with pytest.raises(JournalError, match=r"annotation does not name Page\b"):
        returning(Any).encode(PAGE)
    with pytest.raises(JournalError, match=r"object has no encoding.*codecs="):
        returning(Box).encode(Box(object()))
    with pytest.raises(JournalError, match="factory"):
        returning(None).encode(defaultdict(lambda: 1))


def test_a_codec_that_would_change_a_result_is_refused_when_recording():
    class Moment(datetime):
        pass

    with pytest.raises(JournalError, match="Page would not come back equal"):
        replay([PAGE], None, Codec("page", Page, lambda page: page.url, Page))
    with pytest.raises(JournalError, match="PageBox would come back as a Box"):
        replay(PageBox(1), None, Codec("box", Box, lambda box: box.item, Box))
    with pytest.raises(JournalError, match="division by zero"):
        replay(Box(1), None, Codec("box", Box, lambda box: 0, lambda n: 1 / n))
    with pytest.raises(JournalError, match="Moment has no encoding"):
        replay(Moment(2020, 1, 1))


def test_a_codec_serves_values_that_cannot_be_compared():
    array = Codec("array", np.ndarray, np.ndarray.tolist, np.array)
    assert replay(np.arange(3), None, array).tolist() == [0, 1, 2]
    assert math.isnan(replay(Box(math.nan), None, Codec.of(Box)).item)
    assert replay(PAGE, None, Codec.of(Page)) == PAGE


def test_a_result_too_large_is_refused_when_encoded(monkeypatch):
    monkeypatch.setattr(records, "LARGEST_VALUE", 10)
    assert replay("x" * 8) == "x" * 8
    with pytest.raises(JournalError, match="11 bytes is too large"):
        replay("x" * 9)


def test_changed_classes_and_missing_codecs_are_errors_on_replay():
    before = make_dataclass("Item", ["a", "b"])
    data = returning(before).encode(before(1, 2))
    reordered = make_dataclass("Item", ["b", "a"], slots=True)
    assert returning(reordered).decode(data) == reordered(a=1, b=2)
    with pytest.raises(JournalError, match=r"Item were \(a b\), and are now \(a c\).*--forget"):
        returning(make_dataclass("Item", ["a", "c"])).decode(data)
    with pytest.raises(JournalError, match="no longer the kind"):
        returning(enum.Enum("Item", "a")).decode(data)
    with pytest.raises(JournalError, match="no longer has the member BLUE"):
        returning(Colour).decode(b'["enum","Colour","BLUE"]')
    with pytest.raises(JournalError, match=r"codec 'Box'.*journal\(codecs=\)"):
        returning(Box).decode(returning(None, Codec.of(Box)).encode(Box(1)))
    with pytest.raises(JournalError, match="unknown tag"):
        returning(None).decode(b'["later",1]')


def test_stored_data_causes_no_import():
    with pytest.raises(JournalError, match="no longer names this:Page"):
        returning(Page).decode(b'["record","this:Page",""]')
    assert "this" not in sys.modules
