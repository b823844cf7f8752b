"""What cannot be recorded is a clear error, and costs nothing that was."""

import asyncio
import sqlite3
import threading
from contextlib import closing
from dataclasses import make_dataclass

import anyio
import pytest

from lvish import scope
from lvish._journal import records
from lvish._journal.file import JournalFile
from lvish.orc import JournalError, journal, let, saga, settle, settle_each, site
from tests.journal.service import run

pytestmark = pytest.mark.anyio


def nested(depth):
    return [nested(depth - 1)] if depth else []


@pytest.mark.parametrize(
    ("result", "why"),
    [(object(), "of type object"), (nested(101), "deep"), ("x" * 2000, "too large")],
    ids=["class", "depth", "size"],
)
async def test_a_result_that_cannot_be_recorded_says_that_the_call_was_made(
    path, service, monkeypatch, result, why
):
    @site(halts_on=Exception)
    async def odd():
        return result

    monkeypatch.setattr(records, "LARGEST_VALUE", 1000)
    for _ in range(2):
        async with journal(path):
            assert await service.ask("a") == "a 0"
            with pytest.raises(JournalError, match=f"odd was made, but is not recorded.*{why}"):
                await odd()
            assert await service.ask("b") == "b 1"


async def test_a_saga_undoes_a_call_whose_result_cannot_be_recorded(path):
    result, undone = object(), []

    @site(undo=undone.append)
    async def odd():
        return result

    with pytest.raises(JournalError, match="was made"):
        async with journal(path), saga():
            await odd()
    await run(path, let(None))
    assert undone == [result]


async def test_a_result_whose_class_has_changed_is_not_replayed_or_lost(path):
    def fetch(*fields):
        async def page():
            return Page(*fields)

        page.__annotations__["return"] = Page = make_dataclass("Page", fields)
        return site(page)()

    await run(path, fetch("url"))
    with pytest.raises(JournalError, match=r"page.*fields of Page were \(url\)"):
        await run(path, fetch("url", "size"))
    assert (await run(path, fetch("url"), offline=True)).url == "url"


@pytest.mark.parametrize("apart", [False, True], ids=["one run", "a run each"])
async def test_after_a_commit_has_failed_no_call_starts(path, service, monkeypatch, apart):
    def full(file, changes):
        raise JournalError("the disk is full")

    ask = service.site(limit=1)
    await run(path, ask("a"))
    with monkeypatch.context() as patch, pytest.raises(JournalError, match="the disk is full"):
        patch.setattr(JournalFile, "commit", full)
        async with journal(path), anyio.create_task_group() as tasks:

            async def ignoring_errors(program):
                with pytest.raises(JournalError):
                    await (await settle(program)).value

            programs = map(ask, "bcd") if apart else [settle_each(ask, "bcd")]
            for program in programs:
                tasks.start_soon(ignoring_errors, program)
    assert len(service.made()) == 2
    assert await run(path, ask("a")) == "a 0"


async def test_a_second_writer_is_refused_and_the_first_goes_on(path, service):
    async with journal(path, "job"):
        with pytest.raises(JournalError, match="'job' is in use"):
            await run(path, let(None), name="job")
        await service.ask("a")
        assert await run(path, service.ask("a"), name="job", offline=True) == "a 0"
    assert await run(path, service.ask("a"), name="job") == "a 0"


@pytest.mark.parametrize("step", ["__init__", "close"])
def test_cancelling_every_task_leaves_the_name_free(path, service, monkeypatch, step):
    async def ask():
        async with journal(path):
            return await service.ask("a")

    async def main():
        def held_up(*args, **kwargs):
            loop.call_soon_threadsafe(reached.set)
            cancelled.wait()
            own(*args, **kwargs)
            finished.set()

        loop, reached = asyncio.get_running_loop(), asyncio.Event()
        with monkeypatch.context() as patch:
            patch.setattr(JournalFile, step, held_up)
            job = asyncio.create_task(ask())
            await reached.wait()
            for task in asyncio.all_tasks() - {asyncio.current_task()}:
                task.cancel()
            await asyncio.sleep(0)
            cancelled.set()
            await asyncio.wait([job])
        assert job.cancelled() and finished.is_set()
        assert list(path.parent.iterdir()) == [path]
        assert await ask() == "a 0"

    own, cancelled, finished = getattr(JournalFile, step), threading.Event(), threading.Event()
    asyncio.run(main())


async def test_a_missing_folder_is_refused_and_so_offline_is_a_missing_file(path, tmp_path):
    with pytest.raises(JournalError, match="folder"):
        await run(tmp_path / "missing" / "file", let(None))
    with pytest.raises(JournalError, match=path.name):
        await run(path, let(None), offline=True)
    assert list(tmp_path.iterdir()) == []


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ("PRAGMA user_version = 2", "format"),
        ("PRAGMA application_id = 7", "not a journal"),
        ("UPDATE records SET value = CAST('\"b 0\"' AS BLOB)", "damaged"),
    ],
)
async def test_a_file_that_cannot_be_trusted_is_left_alone(path, service, change, message):
    await run(path, service.ask("a"))
    with closing(sqlite3.connect(path)) as database, database:
        database.execute(change)
    before = path.read_bytes()
    with pytest.raises(JournalError, match=message):
        async with journal(path):
            await service.ask("a")
    assert path.read_bytes() == before and service.made() == ["a"]


async def test_a_task_that_outlives_the_block_makes_no_unrecorded_call(path, service):
    async def late():
        await left.wait()
        await service.ask("a")

    left = anyio.Event()
    with pytest.raises(JournalError, match="wait for that task inside the block"):
        async with scope() as s:
            async with journal(path):
                s.fork(late)
            left.set()
    assert service.made() == []


@pytest.mark.parametrize("arguments", [(None,), (b"file",), ("file", 7)])
def test_arguments_of_the_wrong_type_are_refused(arguments):
    with pytest.raises(TypeError, match="a journal"):
        journal(*arguments)
