"""`saga` and `undo=`."""

import asyncio
import traceback
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

import anyio
import pytest

from lvish import UsageError, scope
from lvish.orc import Retry, batched, collect, map_each, saga, settle, site, timeout, wait
from tests.orc.clock import on_asyncio, virtual
from tests.orc.services.service import Frozen, Service, in_runs


class Sold(Exception):
    pass


class Agency(Service):
    def __init__(self, *errors):
        super().__init__(*errors)
        self.undone = []

    async def undo(self, booking):
        await anyio.sleep(1)
        self.undone.append(booking)

    def site(self, **options):
        return super().site(**{"undo": self.undo} | options)


@pytest.mark.parametrize("kind", [Sold, Frozen])
@pytest.mark.parametrize("undo", ["plain", "async", "site"])
@virtual
async def test_a_block_that_raises_undoes_its_calls_latest_first(undo, kind):
    agency = Agency(None, None, None, error := kind())
    undos = {"plain": agency.undone.append, "async": agency.undo, "site": site(agency.undo)}
    book = agency.site(undo=undos[undo])
    with pytest.raises(kind) as caught:
        async with saga():
            await collect(book("slow", 2) | book("quick", 1))
            await book("last")
            await book("refused")
    assert caught.value is error
    assert agency.undone == ["last", "slow", "quick"]


@virtual
async def test_nothing_is_undone_that_ended_well_or_was_outside():
    agency = Agency()
    book = agency.site()

    async def failing():
        with suppress(Sold):
            async with saga():
                await book("inside", 2)
                raise Sold

    await book("before")
    async with saga():
        await book("committed")
    await in_runs(site(failing)(), book("beside", 1))
    assert agency.undone == ["inside"]


@virtual
async def test_a_started_call_is_left_to_finish_and_a_waiting_one_never_starts():
    agency = Agency()
    book = agency.site(limit=1)
    with anyio.move_on_after(1) as outside:
        async with saga():
            await collect(book("started", 5) | book("waiting", 5))
    assert outside.cancelled_caught
    assert (agency.starts, agency.undone, agency.clock()) == ([(0, "started")], ["started"], 6)


@virtual
async def test_outside_a_saga_such_a_call_is_killed_like_any_other():
    agency = Agency()
    await collect(timeout(agency.site()("a", 5), 1))
    assert (agency.killed, agency.undone) == (["a"], [])


@virtual
async def test_its_own_timeout_still_stops_it_and_a_kill_ends_its_retries():
    agency = Agency()
    book = agency.site(timeout=2, retry=Retry(9, on=TimeoutError))
    async with saga():
        await collect(timeout(book("a", 5), 1))
    assert (agency.times, agency.clock()) == ([0], 2)


def test_task_cancel_again_and_again_stops_neither_the_call_nor_the_undo():
    async def main():
        async def trip():
            async with saga():
                await book("flight")
                await book("hotel", 2)

        agency = Agency()
        book, task = agency.site(), asyncio.create_task(trip())
        for _ in range(8):
            await asyncio.sleep(0.6)
            task.cancel()
        assert task.cancelled()
        assert agency.undone == ["hotel", "flight"]

    on_asyncio(main)


@virtual
async def test_an_undo_that_fails_shows_in_the_traceback_and_the_others_still_run():
    agency = Agency()
    with pytest.raises(Sold) as caught:
        async with saga():
            await agency.site()("flight")
            await agency.site(undo=lambda booking: 1 / 0)("hotel")
            raise Sold
    shown = "".join(traceback.format_exception(caught.value))
    assert "ZeroDivisionError" in shown
    assert "in the undo of a call of serve, which may still stand" in shown
    assert agency.undone == ["flight"]


@virtual
async def test_an_undo_that_fails_in_a_cancelled_block_is_raised():
    with pytest.raises(ZeroDivisionError), anyio.move_on_after(1):
        async with saga():
            await Agency().site(undo=lambda booking: 1 / 0)()
            await anyio.sleep_forever()


@virtual
async def test_an_inner_saga_hands_its_calls_to_the_outer_one_unless_it_undid_them():
    agency = Agency()
    book = agency.site()
    with suppress(Sold):
        async with saga():
            await book("outer")
            async with saga():
                await book("kept")
            with suppress(Sold):
                async with saga():
                    await book("failed")
                    raise Sold
            assert agency.undone == ["failed"]
            raise Sold
    assert agency.undone == ["failed", "kept", "outer"]


@virtual
async def test_what_an_undo_does_is_not_undone():
    agency = Agency()
    with suppress(Sold):
        async with saga(), saga():
            await agency.site(undo=agency.site())("refund")
            raise Sold
    assert (len(agency.starts), agency.undone) == (2, [])


@virtual
async def test_calls_in_forks_and_within_sites_count_and_are_waited_for():
    agency = Agency()
    book = agency.site()
    async with scope() as s:
        with suppress(Sold):
            async with saga():
                s.fork(collect, book("forked", 5))
                await site(collect)(book("nested", 1))
                raise Sold
        assert agency.undone == ["forked", "nested"]


@virtual
async def test_a_saga_undoes_its_own_items_of_a_batch_that_another_run_makes():
    agency = Agency()

    @batched(undo=agency.undo, wait=1)
    async def seats(names):
        return await agency.serve(tuple(names), 5)

    async def leaving():
        with anyio.move_on_after(2):
            async with saga():
                await map_each(seats, "bc")

    assert await in_runs(seats("a"), wait(0.5) >> site(leaving)()) == ["a", None]
    assert (agency.starts, agency.undone) == ([(1, ("a", "b", "c"))], ["c", "b"])


@pytest.mark.parametrize("make", [site, batched])
@pytest.mark.anyio
async def test_a_job_that_returned_after_its_timeout_is_undone_too(make):
    undone = []
    with ThreadPoolExecutor(1) as pool, suppress(Sold):
        async with saga():
            book = make(lambda seats: seats, executor=pool, timeout=1e-9, undo=undone.append)
            assert type((await settle(book("a"))).error) is TimeoutError
            raise Sold
    assert undone == ["a"]


@virtual
async def test_a_saga_is_entered_once():
    async with (once := saga()):
        with pytest.raises(UsageError, match=r"call saga\(\) again"):
            await once.__aenter__()


def test_an_undo_that_fails_is_logged_though_asyncio_drops_the_cancellation(caplog):
    def refuse(booking):
        raise ConnectionError

    async def trip():
        async with saga():
            await Service().site(undo=refuse)("a")
            asyncio.current_task().cancel()
            await anyio.sleep_forever()

    async def main():
        await asyncio.wait([task := asyncio.create_task(trip())])
        assert task.cancelled()

    asyncio.run(main())
    (record,) = caplog.records
    assert record.getMessage() == "the undo of a call of serve failed"
    assert record.exc_info[0] is ConnectionError
