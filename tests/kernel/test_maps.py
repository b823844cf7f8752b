"""Maps and records: an LVar for each part, and how the parts and the whole end."""

import gc
import weakref

import pytest

from lvish import ConflictError, ConsumedError, FrozenError, LMap, LSet, LVar, scope
from lvish.lattices import Flat, MapOf, Max, Product, SetOf, one_of
from tests.kernel.reading import WAITING, reads, settle
from tests.testing.cancelling import hangers_on

pytestmark = pytest.mark.anyio


async def test_a_key_at_bottom_does_not_count_and_is_not_kept():
    table = LMap(SetOf())
    table.put({"empty": []})
    async with reads() as start:
        size = await start(table.wait_size, 1)
        looked_at = weakref.ref(table["k"])
        for read in (await start(table["k"].wait_for, 1), await start(table.get, {"k": {1}})):
            read.cancel_scope.cancel()
        await settle()
        gc.collect()
        assert (looked_at(), size.outcome) == (None, WAITING)
    assert table.freeze() == {}


async def test_a_key_is_kept_while_someone_waits_on_it():
    table = LMap(MapOf())
    async with reads() as start:
        read = await start(lambda: table["a"]["b"].get())
        gc.collect()
        table.put({"a": {"b": 1}})
        await settle()
    assert read.outcome == 1


def test_a_key_frozen_at_bottom_stays_frozen_at_any_depth():
    table = LMap(MapOf())
    table["a"]["b"].freeze()
    gc.collect()
    with pytest.raises(FrozenError, match="key 'b' of key 'a'"):
        table.put({"a": {"b": 1}})


async def test_freezing_one_key_ends_the_reads_that_need_it_and_no_others():
    table = LMap(MapOf())
    nested = table.lattice.at("a", MapOf().at("x"))
    either = one_of([{"a": {"x": 1}}, {"b": {"x": 1}}])
    async with reads() as start:
        lost = [await start(table.get, want) for want in (nested, {"a": {"x": 1}, "b": {"x": 1}})]
        hopeful = await start(table.get, either)
        table["a"]["x"].freeze()
        lost.append(await start(table.get, nested))
        assert [type(read.outcome) for read in lost] == [FrozenError] * 3
        assert hopeful.outcome is WAITING
        table["b"].put({"x": 1})
        await settle()
    assert hopeful.outcome == [{"a": {"x": 1}}, {"b": {"x": 1}}]
    assert hangers_on(table) == []


@pytest.mark.parametrize(
    ("end", "error"), [(lambda x: x.fail(OSError()), OSError), (LVar.consume, ConsumedError)]
)
async def test_one_key_ending_spoils_the_whole_but_not_the_other_keys(end, error):
    table = LMap()
    async with reads() as start:
        whole, other = await start(table.wait_size, 1), await start(table["other"].get)
        end(table["k"])
        table["other"].put(1)
        await settle()
    assert (type(whole.outcome), other.outcome) == (error, 1)
    with pytest.raises(error):
        table.freeze()


async def test_failing_a_map_reaches_every_key_even_after_one_has_failed():
    table, first, second = LMap(), OSError("one key"), OSError("all")
    async with reads() as start:
        waiting = await start(table["waiting"].get)
        table["k"].fail(first)
        table.fail(second)
        later = [await start(table[key].get) for key in ("k", "new")]
    assert [read.outcome for read in (waiting, *later)] == [second, first, second]


async def test_a_conflict_at_any_key_ends_them_all():
    table = LMap(MapOf(), name="t")
    table.put({"a": {"x": 1}, "b": {"x": 1}})
    async with reads() as start:
        waiting = await start(table["c"]["x"].get)
        with pytest.raises(ConflictError, match="key 'x' of key 'a' of LMap 't' holds 1"):
            table["a"]["x"].put(2)
        later = [await start(table[key]["x"].get) for key in "bd"]
    assert {type(read.outcome) for read in (waiting, *later)} == {ConflictError}


@pytest.mark.parametrize("lattice", [MapOf(), Product(a=Flat(), b=Flat())])
async def test_no_reader_sees_half_of_a_put_that_conflicts(lattice):
    whole = LVar(lattice)
    whole.put({"b": 1})
    async with reads() as start:
        read = await start(whole.get, lattice.at("a"))
        with pytest.raises(ConflictError):
            whole.put({"a": 1, "b": 2})
        await settle()
    assert type(read.outcome) is ConflictError


@pytest.mark.parametrize("lattice", [MapOf(Max()), Product(a=Max(), b=Max())])
def test_a_put_with_one_bad_part_changes_nothing(lattice):
    whole = LVar(lattice)
    whole.put({"a": 1, "b": 1})
    with pytest.raises(TypeError):
        whole.put({"a": 2, "b": "text"})
    assert whole.freeze() == {"a": 1, "b": 1}


async def test_a_bad_threshold_at_one_key_leaves_no_waiter_at_the_others():
    table = LMap(Max())
    table["b"].put(1)
    with pytest.raises(TypeError):
        await table.get({"a": 1, "b": "text"})
    assert hangers_on(table) == []


class Counting(Flat):
    """Counts how often it is asked to compare."""

    calls = 0

    def leq(self, a, b):
        Counting.calls += 1
        return super().leq(a, b)


@pytest.mark.parametrize("want", [lambda n: {n: 1}, lambda n: one_of({n: 0}, {n: 1})])
async def test_a_put_does_not_look_at_the_readers_of_other_keys(want):
    table = LMap(Counting())
    async with scope() as s:
        for n in range(200):
            s.fork(table.get, want(n))
        await settle()
        before = Counting.calls
        table[0].put(1)
        assert 0 < Counting.calls - before < 10
        table.put(dict.fromkeys(range(200), 1))


def test_a_set_in_a_record_grows_without_being_copied():
    class Element:
        pass

    record, first = LVar(Product(seen=SetOf())), Element()
    record.put({"seen": [first]})
    (holder,) = [held for held in gc.get_referrers(first) if isinstance(held, dict | frozenset)]
    record.put({"seen": [Element()]})
    assert len(holder) == 2


def test_repr_shows_a_little_of_the_state():
    index = LMap(MapOf(SetOf()), name="index")
    index.put({"a": {"b": [1]}})
    index["unused"]
    index.freeze()
    assert repr(index) == "<LMap 'index': {'a': {'b': {1}}}, frozen>"
    assert repr(LSet(range(100))) == "<LSet: {0, 1, 2, 3, 4, 5, ...}>"
    assert repr(LVar(Product(level=Max()))) == "<LVar: {'level': BOTTOM}>"
    table = LMap()
    table.put(dict.fromkeys(range(100), 0))
    assert repr(table).endswith("5: 0, ...}>")


def test_assigning_or_deleting_a_key_is_refused_with_the_remedy():
    table = LMap(name="table")
    with pytest.raises(TypeError, match=r"LMap 'table' only grows.*lmap\['a'\]\.put\(value\)"):
        table["a"] = 1
    with pytest.raises(TypeError, match=r"freeze\(\) it"):
        del table["a"]
    assert table.freeze() == {}
