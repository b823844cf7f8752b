import asyncio
import threading
from contextlib import asynccontextmanager, closing

import anyio
import pytest

from lvish._journal.errors import JournalError
from lvish._journal.file import JournalFile, Kind, Record
from lvish._journal.writer import Writer
from lvish.testing import check_determinism


def key(n):
    return n.to_bytes(16)


def call(n):
    return Record(Kind.CALL, "site", b"%d" % n)


class Watched(JournalFile):
    """A real file, whose commits can be counted and held up."""

    def __init__(self, path):
        super().__init__(path, "job", read_only=False)
        self.commits = []
        self.entered, self.gate = threading.Event(), threading.Event()
        self.gate.set()

    def commit(self, changes):
        assert threading.current_thread().name.startswith("lvish journal")
        self.commits.append(len(changes))
        self.entered.set()
        self.gate.wait()
        super().commit(changes)


@pytest.fixture
def file(tmp_path):
    with closing(Watched(tmp_path / "run.journal")) as file:
        yield file


@asynccontextmanager
async def writing(file):
    writer = Writer(file)
    async with anyio.create_task_group() as group:
        group.start_soon(writer.run)
        try:
            yield writer
        finally:
            file.gate.set()
            writer.close()


async def write(writer, changes):
    event, errors = anyio.Event(), []
    writer.submit(changes, lambda error: (errors.append(error), event.set()))
    await event.wait()
    return errors[0]


@pytest.mark.anyio
async def test_one_turn_is_one_commit_and_each_is_told_in_order_once_on_disk(file):
    told = []
    async with writing(file) as writer:
        for n in range(50):
            writer.submit(
                [(key(n), call(n))],
                lambda error, n=n: told.append((error, file.read(key(n)), anyio.current_time())),
            )
        assert told == []
        assert await write(writer, []) is None
        assert [entry[:2] for entry in told] == [(None, call(n)) for n in range(50)]
        assert await write(writer, []) is None
    assert file.commits == [50]


@pytest.mark.anyio
async def test_tasks_woken_together_share_a_commit(file):
    async def work(n):
        for turn in range(5):
            await write(writer, [(key(n * 5 + turn), call(n))])

    async with writing(file) as writer:
        await anyio.wait_all_tasks_blocked()
        async with anyio.create_task_group() as group:
            for n in range(20):
                group.start_soon(work, n)
    assert file.commits == [20] * 5


@pytest.mark.anyio
async def test_reads_see_what_is_being_written_and_what_is_next(file):
    told = []
    async with writing(file) as writer:
        await write(writer, [(key(1), call(1)), (key(2), call(2))])
        file.gate.clear()
        file.entered.clear()
        writer.submit([(key(1), None), (key(3), call(3)), (key(4), call(4))], told.append)
        await anyio.to_thread.run_sync(file.entered.wait)
        writer.submit([(key(3), None), (key(5), call(5))], told.append)
        writer.submit([], told.append)
        await anyio.wait_all_tasks_blocked()
        expected = [None, call(2), None, call(4), call(5)]
        assert [writer.read(key(n)) for n in range(1, 6)] == expected and told == []
    assert [file.read(key(n)) for n in range(1, 6)] == expected and told == [None] * 3


@pytest.mark.anyio
@pytest.mark.parametrize("value", [b"x" * 100_000, None], ids=["full", "unexpected"])
async def test_after_a_failed_commit_every_submission_fails(file, value):
    file._writer.execute("PRAGMA max_page_count = 10")
    told = []
    async with writing(file) as writer:
        file.gate.clear()
        writer.submit([(key(1), Record(Kind.CALL, "site", value))], told.append)
        await anyio.to_thread.run_sync(file.entered.wait)
        writer.submit([(key(2), call(2))], told.append)
        file.gate.set()
        told.append(await write(writer, []))
        told.append(await write(writer, [(key(3), call(3))]))
        assert [writer.read(key(n)) for n in (1, 2, 3)] == [None] * 3
    assert isinstance(told[0], JournalError) and told == [told[0]] * 4
    assert ("the disk is full" if value else "TypeError") in str(told[0])
    assert file.commits == [1]


@pytest.mark.anyio
async def test_cancellation_loses_nothing_and_a_late_submission_fails(file):
    told = []
    with anyio.CancelScope() as scope:
        async with writing(file) as writer:
            scope.cancel()
            with anyio.CancelScope(shield=True):
                await write(writer, [(key(1), call(1))])
            writer.submit([(key(2), call(2))], told.append)
    assert told == [None] and file.read(key(2)) == call(2)
    assert "has ended" in str(await write(writer, [(key(3), call(3))]))


def test_a_native_cancel_waits_for_the_close(file):
    async def main():
        writer = Writer(file)
        task = asyncio.create_task(writer.run())
        await asyncio.sleep(0)
        task.cancel()
        assert await write(writer, [(key(1), call(1))]) is None
        writer.close()
        await asyncio.wait([task])
        assert task.cancelled()

    asyncio.run(main())


@pytest.mark.anyio
async def test_commits_do_not_wait_for_the_shared_threads(file):
    limiter = anyio.to_thread.current_default_thread_limiter()
    before, limiter.total_tokens = limiter.total_tokens, 1
    async with limiter, writing(file) as writer:
        assert await write(writer, [(key(1), call(1))]) is None
    limiter.total_tokens = before


def test_commits_take_no_virtual_time_on_any_schedule(file):
    async def work(writer, n):
        await anyio.sleep(3600 * n)
        with anyio.fail_after(60):
            await write(writer, [(key(n), call(n))])

    async def main():
        async with writing(file) as writer, anyio.create_task_group() as group:
            for n in (0, 1, 1, 2):
                group.start_soon(work, writer, n)
        return anyio.current_time(), file.read(key(2))

    assert check_determinism(main, runs=10, seed=1) == (7200, call(2))
