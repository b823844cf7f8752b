"""A call that a saga has undone is never replayed, and one that it should undo is never missed."""

import gc
from contextlib import nullcontext, suppress

import anyio
import pytest

from lvish import scope
from lvish._journal.file import JournalFile
from lvish.orc import (
    JournalError,
    batched,
    call_id,
    first,
    join,
    journal,
    let,
    map_each,
    saga,
    site,
)
from tests.journal.service import crashing, names, run

pytestmark = pytest.mark.anyio


class Declined(Exception):
    pass


@pytest.fixture
def undone():
    return []


@pytest.fixture
def book(service, undone):
    return service.site(undo=undone.append)


async def trip(*steps, then=None):
    async with saga():
        results = [await step for step in steps]
        if then is not None:
            then()
            await anyio.lowlevel.checkpoint()
    return results


def decline():
    raise Declined


@pytest.mark.parametrize(
    "options",
    [{}, {"journal": False}, {"discard": print}],
    ids=["recorded", "unrecorded", "discard"],
)
async def test_an_undone_call_is_made_again_as_another_and_so_are_those_around_it(
    path, service, options
):
    ids = []

    @site(undo=lambda _: None, **options)
    async def book():
        ids.append(call_id())
        return len(ids)

    @site
    async def agent():
        return [await service.ask("quote"), await book()]

    with pytest.raises(Declined):
        await run(path, trip(agent(), then=decline))
    assert await run(path, trip(agent())) == await run(path, trip(agent())) == [["quote 0", 2]]
    assert len(set(ids)) == 2


async def test_a_resumed_saga_that_ends_well_undoes_and_repeats_nothing(
    path, service, book, undone
):
    async with crashing(path) as crash:
        await run(path, trip(book("a"), then=crash))
    undone.clear()
    assert await run(path, trip(book("a"), book("b"))) == ["a 0", "b 1"]
    await run(path, let(None))
    assert undone == [] and service.made() == ["a", "b"]


async def test_a_resumed_saga_undoes_calls_that_it_does_not_meet(path, service, book, undone):
    @site
    async def agent():
        return await book("inside")

    def steps():
        lost = anyio.Event()
        loser = book("loser").map(lambda _: lost.set()) >> service.ask("slow")
        return agent(), loser | let(None) >> (lambda _: lost.wait()), book("last")

    service.slow = {"slow"}
    async with crashing(path) as crash:
        await run(path, trip(*steps(), then=crash))
    undone.clear()
    service.made()

    def resumed():
        loser = book("loser").map(print) >> service.ask("slow")
        return agent(), loser | let(None) >> (lambda _: anyio.sleep(0)), book("last")

    async with journal(path):
        with pytest.raises(Declined):
            await trip(*resumed(), then=decline)
        assert names(undone) == ["last", "loser", "inside"]
    assert service.made() == [] and len(undone) == 3


@pytest.mark.parametrize("caught", [False, True])
async def test_what_a_resumed_saga_never_reaches_is_undone_at_the_end(path, book, undone, caught):
    async with crashing(path) as crash:
        await run(path, trip(map_each(book, "ab"), book("c"), then=crash))
    undone.clear()
    with suppress(Declined):
        async with journal(path):
            with suppress(*[Declined] * caught):
                await trip(map_each(book, "a"), then=decline)
    assert names(undone) == ["a", "c", "b"]
    assert await run(path, trip(book("c"))) == ["c 3"]


async def test_a_cancelled_block_leaves_the_saga_of_a_crash_to_the_next(path, book, undone):
    async with crashing(path) as crash:
        await run(path, trip(book("a"), then=crash))
    undone.clear()
    with anyio.CancelScope() as scope:
        async with journal(path):
            scope.cancel()
            await anyio.sleep_forever()
    assert await run(path, trip(book("a"))) == ["a 0"] and undone == []


async def test_a_call_whose_saga_is_gone_from_the_program_stands(path, book, undone):
    async with crashing(path) as crash:
        await run(path, trip(book("a"), then=crash))
    undone.clear()
    assert await run(path, book("a")) == "a 0"
    await run(path, let(None))
    assert undone == []


async def test_an_interrupted_undo_is_finished_first_under_the_same_id(path, service):
    log = []

    def cancel(result):
        log.append((result, call_id()))
        if result == "b 1" and len(log) == 2:
            crash()

    book = service.site(undo=cancel)
    with suppress(Declined):
        async with crashing(path) as crash:
            await run(path, trip(book("a"), book("b"), book("c"), then=decline))
    async with journal(path):
        assert names(result for result, _ in log) == ["c", "b", "a", "b", "a"]
        assert log[1:3] == log[3:] and len(set(log)) == 3
        assert await trip(book("c")) == ["c 3"]


async def test_an_undo_that_failed_stays_owed_to_its_own_site(path, service):
    log, broken = [], True

    def refund(result):
        if broken:
            raise OSError("no refund")
        log.append(("refund", result))

    charge = service.site(undo=refund)
    book = service.site(undo=lambda result: log.append(("cancel", result)))
    with pytest.raises(Declined):
        await run(path, trip(charge("a"), book("b"), then=decline))
    with pytest.raises(OSError, match="no refund"):
        await run(path, let(None))
    broken = False
    for _ in range(2):
        await run(path, let(None))
    assert log == [("cancel", "b 1"), ("refund", "a 0")]


async def test_an_undo_whose_site_does_not_exist_is_an_error_and_stays_owed(path, undone, caplog):
    def define(undo):
        @site(undo=undo)
        async def only_here():
            return "a"

        return only_here

    # A log record would keep the site alive.
    with suppress(Declined), caplog.at_level("CRITICAL", "lvish.orc"):
        await run(path, trip(define(lambda _: 1 / 0)(), then=decline))
    gc.collect()
    with pytest.raises(JournalError, match=r"owes an undo.*only_here"):
        await run(path, let(None))
    async with journal(path):
        repaired = define(undone.append)
        # A saga on another event loop is outside the block.
        await anyio.to_thread.run_sync(anyio.run, trip, abandon_on_cancel=True)
        assert undone == []
        async with saga():
            assert undone == ["a"]
            await repaired()


async def test_a_saga_may_be_around_the_block(path, book, undone):
    with pytest.raises(Declined):
        await trip(run(path, book("a")), run(path, book("b")), then=decline)
    assert undone == ["b 1", "a 0"]
    assert await trip(run(path, book("a")), run(path, book("b"))) == ["a 2", "b 3"]
    assert await run(path, book("a")) == "a 2"
    assert len(undone) == 2


async def test_an_inner_saga_stands_only_once_the_outer_has_ended(path, book, undone):
    async with crashing(path) as crash:
        await run(path, trip(trip(book("a")), then=crash))
    undone.clear()
    await run(path, let(None))
    assert undone == ["a 0"]


@pytest.mark.parametrize("ended", [False, True])
async def test_the_saga_of_a_loser_is_undone_unless_it_had_ended(path, book, undone, ended):
    def race(won):
        booked = anyio.Event()

        async def loser(_):
            async with saga():
                await book("a")
                if not ended:
                    booked.set()
                    try:
                        await anyio.sleep_forever()
                    finally:
                        with anyio.CancelScope(shield=True):
                            await won.wait()
            booked.set()
            await anyio.sleep_forever()

        return let(None) >> loser | let(None) >> (
            lambda _: (won if won.is_set() else booked).wait()
        )

    async with crashing(path) as crash:
        won = anyio.Event()
        await run(path, trip(first(race(won)).map(lambda _: (crash(), won.set()))))
    undone.clear()
    await run(path, trip(first(race(won)).map(print)))
    assert undone == ([] if ended else ["a 0"])


async def test_offline_nothing_recorded_is_undone(path, book, undone):
    await run(path, trip(join(book("a"), book("b"))))
    with pytest.raises(Declined):
        await run(path, trip(join(book("a"), book("b")), then=decline), offline=True)
    assert undone == []


async def fork_an_open_saga(s, step):
    async def worker():
        async with saga():
            await step
            made.set()
            await anyio.sleep_forever()

    made = anyio.Event()
    s.fork(worker)
    await made.wait()


@pytest.mark.parametrize("recorded", [False, True])
async def test_a_forks_saga_does_not_undo_again_what_the_outer_has(path, book, undone, recorded):
    with pytest.raises(Declined):
        async with journal(path) if recorded else nullcontext(), scope() as s, saga():
            await fork_an_open_saga(s, book("a"))
            decline()
    assert undone == ["a 0"]


async def test_a_forks_saga_stays_open_when_the_outer_ends_first(path, book, undone):
    async with crashing(path) as crash, journal(path), scope() as s:
        async with saga():
            await book("outer")
            await fork_an_open_saga(s, book("inner"))
        crash()
    undone.clear()
    await run(path, let(None))
    assert undone == ["inner 1"]


@pytest.mark.parametrize("nested", [False, True])
@pytest.mark.parametrize("cancelled", [False, True])
async def test_a_saga_that_ended_well_stands_though_its_replay_is_cut_short(
    path, service, book, undone, cancelled, nested
):
    @site
    async def agent(name):
        return await book(name)

    ask = agent if nested else book
    assert await run(path, trip(ask("a"), ask("b"))) == ["a 0", "b 1"]
    with suppress(Declined), anyio.CancelScope() as stop:
        await run(path, trip(ask("a"), ask("new"), then=stop.cancel if cancelled else decline))
    assert undone == ["new 2"]
    assert await run(path, trip(ask("a"), ask("b"))) == ["a 0", "b 1"]


async def test_the_undo_of_an_unrecorded_call_is_not_replayed_for_the_next(path, service):
    @site(undo=service.ask, journal=False)
    async def hold():
        return "seat"

    for _ in range(2):
        with pytest.raises(Declined):
            await run(path, trip(hold(), then=decline))
        assert service.made() == ["seat"]


async def test_after_a_failed_commit_only_what_no_later_run_could_undo_is_undone(
    path, service, book, undone, monkeypatch
):
    def full(file, changes):
        raise JournalError("the disk is full")

    def fill_the_disk_and_decline():
        monkeypatch.setattr(JournalFile, "commit", full)
        decline()

    hold = service.site(undo=undone.append, journal=False)
    with pytest.raises(Declined):
        await run(path, trip(hold("a"), book("b"), hold("c"), then=fill_the_disk_and_decline))
    assert undone == ["c 2", "a 0"]
    monkeypatch.undo()
    await run(path, let(None))
    assert undone == ["c 2", "a 0", "b 1"]


@pytest.mark.parametrize("shared", [True, False], ids=["one block", "a block each"])
async def test_a_loser_in_the_batch_of_another_saga_is_no_part_of_that(path, undone, shared):
    @batched(size=2, wait=3600, undo=undone.append)
    async def book(items):
        started.set()
        await ended.wait()
        return items

    def block(name):
        return nullcontext() if shared else journal(path, name)

    async def host():
        async with block("host"):
            first_aboard = let(None).map(lambda _: aboard.set())
            assert await trip(join(book("host"), first_aboard)) == [("host", None)]

    aboard, started, ended = anyio.Event(), anyio.Event(), anyio.Event()
    async with journal(path), anyio.create_task_group() as tasks:
        tasks.start_soon(host)
        await aboard.wait()
        async with block("guest"):
            await trip(book("loser") | let(None) >> (lambda _: started.wait()))
        ended.set()
    await run(path, let(None))
    assert undone == []


@pytest.fixture
def together(book):
    @batched
    async def together(items):
        return [await book("".join(items))] * len(items)

    return together


async def test_an_undo_inside_a_batch_voids_every_member(path, together, undone):
    with pytest.raises(Declined):
        async with journal(path), saga():
            assert await map_each(together, "xyz") == ["xyz 0"] * 3
            raise Declined
    assert undone == ["xyz 0"]
    assert await run(path, map_each(together, "xyz")) == ["xyz 1"] * 3


async def test_a_saga_undoes_a_call_inside_a_batch_that_any_member_replays(path, together, undone):
    async with crashing(path) as crash:
        await run(path, trip(map_each(together, "xy"), then=crash))
    undone.clear()
    async with journal(path):
        with pytest.raises(Declined):
            async with saga():
                assert await map_each(together, "y") == ["xy 0"]
                raise Declined
        assert undone == ["xy 0"]
