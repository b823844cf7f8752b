"""`batched`."""

from concurrent.futures import ThreadPoolExecutor

import anyio
import numpy as np
import pytest

from lvish.orc import (
    Cache,
    Limit,
    Rate,
    Retry,
    batched,
    collect,
    definition,
    each,
    first,
    let,
    map_each,
    par,
    settle,
    settle_each,
    stop,
    stream,
    timeout,
    wait,
)
from tests.orc.clock import virtual
from tests.orc.services.service import Frozen, Service, at, cancelled_after, in_runs, kinds


class Table(Service):
    """Answers each number with ten times that, after `seconds`."""

    def site(self, seconds=0, **options):
        @batched(**options)
        async def rows(ids):
            await self.serve(tuple(ids), seconds)
            return [10 * n for n in ids]

        return rows

    @property
    def batches(self):
        return sorted(sorted(ids) for _, ids in self.starts)


def answering(answer, **options):
    async def rows(ids):
        return answer

    return batched(rows, **options)


@virtual
async def test_calls_go_in_one_batch_and_each_gets_its_own_result():
    table = Table()
    assert await map_each(table.site(), [3, 1, 3]) == [30, 10, 30]
    assert table.starts == [(0, (3, 1, 3))]


@pytest.mark.anyio
async def test_calls_from_any_run_go_in_one_batch():
    table = Table()
    assert await in_runs(*map(table.site(), range(20))) == list(range(0, 200, 10))
    assert table.batches == [list(range(20))]


@virtual
async def test_a_full_batch_leaves_at_once_and_another_when_wait_has_passed():
    table = Table()
    rows = table.site(size=2, wait=5)
    await in_runs(*(at(n, rows(n)) for n in [0, 1, 2, 8, 12]))
    assert table.starts == [(1, (0, 1)), (7, (2,)), (12, (8, 12))]


@virtual
async def test_there_is_one_batch_for_each_key():
    table = Table()
    await map_each(table.site(key=lambda n: n % 2), range(5))
    assert table.batches == [[0, 2, 4], [1, 3]]


@pytest.mark.anyio
async def test_nested_lookups_cost_one_batch_a_level():
    table = Table()
    rows = table.site()

    @definition
    def tree(n):
        return rows(n) >> (lambda row: tree(row) | let(row + 1) >> tree if n < 100 else let(row))

    await in_runs(collect(tree(1)), collect(tree(2)))
    assert [len(batch) for batch in table.batches] == [2, 4, 8]


@pytest.mark.anyio
async def test_nested_lookups_in_async_functions_cost_one_batch_a_level_too():
    table = Table()
    rows = table.site()

    async def resolve(n):
        return await rows(await rows(await rows(n)))

    assert await map_each(resolve, [1, 2, 3]) == [1000, 2000, 3000]
    assert table.batches == [[1, 2, 3], [10, 20, 30], [100, 200, 300]]


@pytest.mark.anyio
async def test_a_batch_waits_for_the_steps_of_its_callers_but_not_for_ever():
    table = Table()
    rows = table.site()

    @definition
    def spin(steps, then):
        return spin(steps - 1, then) if steps else then

    await collect(rows(1) | spin(12_000, rows(2)))
    assert await first(rows(3) | spin(-1, stop)) == 30
    assert table.batches == [[1, 2], [3]]


@virtual
async def test_a_method_is_batched_for_each_instance():
    class Shelf(list):  # Which cannot be hashed.
        @batched
        async def get(self, indexes, *, twice=False):
            calls.append(indexes)
            return [self[index] * (1 + twice) for index in indexes]

    a, b, calls = Shelf("ab"), Shelf("cd"), []
    f = par(a.get(0), b.get(0), a.get(1), b.get(1, twice=True))
    assert await collect(f) == ["a", "c", "b", "dd"]
    assert sorted(calls) == [[0], [0, 1], [1]]


@pytest.mark.parametrize("answer", [(5, 6), np.array([5, 6]), {"b": 6, "a": 5, "c": 7}], ids=type)
@virtual
async def test_the_function_returns_a_sequence_or_a_mapping(answer):
    assert await map_each(answering(answer), "ab") == [5, 6]


@virtual
async def test_an_exception_or_a_missing_key_fails_that_call_alone():
    assert kinds(await settle_each(answering([1, Frozen()]), "ab")) == [1, Frozen]
    outcomes = await settle_each(answering({"a": OSError(), "c": None}), "abc")
    assert kinds(outcomes) == [OSError, KeyError, None]
    assert outcomes[1].error.args == ("b",)
    assert await collect(each("ab") >> answering({"b": 2}, halts_on=KeyError)) == [2]


@virtual
async def test_a_sequence_of_the_wrong_length_fails_them_all():
    outcomes = await settle_each(answering([1]), "ab")
    assert kinds(outcomes) == [ValueError] * 2
    assert "rows returned 1 results for 2 items; return one for each" in str(outcomes[0].error)


@pytest.mark.parametrize("answer", [None, "ab", {1, 2}, iter([1, 2])], ids=type)
@virtual
async def test_any_other_answer_is_a_mistake_that_halts_on_does_not_hide(answer):
    with pytest.raises(TypeError, match="rows must return a sequence in the order of its items"):
        await map_each(answering(answer, halts_on=Exception), "ab")


@virtual
async def test_the_item_is_passed_by_position():
    with pytest.raises(TypeError, match=r"pass its item by position: rows\(item\)"):
        await Table().site(halts_on=Exception)(ids=1)


@virtual
async def test_a_failure_of_the_function_fails_them_all():
    assert kinds(await settle_each(Table(OSError()).site(), [1, 2])) == [OSError] * 2


@virtual
async def test_retry_limit_rate_and_timeout_are_for_each_batch():
    table, keys = Table(OSError()), []
    rows = table.site(
        1,
        size=2,
        retry=Retry(2, on=OSError),
        limit=Limit(1, key=lambda ids: keys.append(list(ids))),
        rate=Rate(2, per=10, cost=len),
        timeout=2,
    )
    assert await map_each(rows, range(4)) == [0, 10, 20, 30]
    assert table.starts == [(0, (0, 1)), (10, (2, 3)), (20, (0, 1))]
    assert keys == [[0, 1], [2, 3], [0, 1]]


@virtual
async def test_the_cache_is_for_each_item():
    table = Table()
    rows = table.site(cache=Cache(ttl=9))
    assert await map_each(rows, [1, 2, 1]) + await map_each(rows, [2, 3]) == [10, 20, 10, 20, 30]
    assert table.batches == [[1, 2], [3]]


@virtual
async def test_a_call_that_is_killed_before_its_batch_starts_is_left_out():
    table = Table()
    rows = table.site(wait=2)
    assert await collect(timeout(rows(1), 1) | rows(2)) == [20]
    assert await collect(timeout(rows(3), 1) | wait(9) >> stop) == []
    assert table.batches == [[2]]


@virtual
async def test_the_result_of_a_call_that_is_killed_in_flight_is_discarded():
    discarded = []
    rows = Table().site(2, discard=discarded.append)
    assert await collect(timeout(rows(1), 1) | rows(2)) == [20]
    assert await (rows(3) | rows(4)) == 30
    assert discarded == [10, 40]


@virtual
async def test_when_the_run_that_makes_the_batch_ends_another_takes_over():
    table = Table()
    rows = table.site(5, wait=2)
    runs = [cancelled_after(end, at(n / 4, rows(n))) for n, end in [(0, 1), (1, 3), (2, 99)]]
    assert (await in_runs(*runs))[2].value == 20
    assert table.starts == [(2, (1, 2)), (3, (2,))]


@virtual
async def test_a_source_is_held_back_by_the_batches_that_wait():
    items = iter(range(10_000))
    async with stream(each(items) >> Table().site(1, size=10, limit=2)):
        await anyio.sleep(0.5)
    assert next(items) == 40


@pytest.mark.anyio
async def test_a_plain_function_is_batched_in_an_executor():
    with ThreadPoolExecutor(1) as pool:
        sizes = batched(lambda ids: [len(ids)] * len(ids), executor=pool)
        assert await map_each(sizes, "abc") == [3, 3, 3]


@pytest.mark.anyio
async def test_each_result_of_a_batch_that_came_too_late_is_discarded():
    discarded = []
    with ThreadPoolExecutor(1) as pool:
        late = batched(
            lambda ids: [*ids[1:], OSError()], executor=pool, timeout=1e-9, discard=discarded.append
        )
        assert kinds(await collect(par(*(settle(late(n)) for n in "abc")))) == [TimeoutError] * 3
    assert discarded == ["b", "c"]
