"""Running a journal's block in virtual time, on a disk that is a dict and takes its time."""

import asyncio
import contextlib
from random import Random
from unittest import mock

import anyio
import trio
import trio.testing

from lvish._journal.records import Kind
from lvish._journal.writer import Writer
from lvish.testing import check_determinism


class Disk:
    """Stands for a `JournalFile`. `at_commit` is called just before each commit, and just after."""

    salt = bytes(16)

    def __init__(self, records, latency, at_commit):
        self.records, self.latency, self._at_commit = records, latency, at_commit
        self.read = records.get

    def owed_undos(self):
        return [(key, record) for key, record in self.records.items() if record.kind == Kind.UNDO]

    def commit(self, changes):
        self._at_commit()
        for key, record in changes:
            if record is None:
                self.records.pop(key, None)
            else:
                self.records[key] = record
        self._at_commit()

    def close(self):
        pass


def later(seconds, fn):
    async def call():
        await anyio.sleep(seconds)
        fn()

    if trio.lowlevel.in_trio_run():
        trio.lowlevel.spawn_system_task(call)
    else:
        asyncio.get_running_loop().call_later(seconds, fn)


class _Writer(Writer):
    def _start(self, pool, call_soon):
        def commit():
            self._file.commit(list(self._writing.items()))
            self._finish()

        later(self._file.latency(), commit)


async def _call(fn, limiter):
    return fn()


@contextlib.contextmanager
def mounted(disk):
    with (
        mock.patch("lvish._journal.file.JournalFile", lambda *_, **__: disk),
        mock.patch("lvish.orc._engine.book.Writer", _Writer),
        mock.patch("lvish.orc._engine.book.run_sync", _call),
    ):
        yield


def simulate(main, seed):
    """Run `main` under the schedule of `seed`: on asyncio if that is even, and else on trio."""
    if seed % 2 == 0:
        return check_determinism(main, runs=1, seed=seed)
    with mock.patch.multiple(
        trio._core._run, _ALLOW_DETERMINISTIC_SCHEDULING=True, _r=Random(seed)
    ):
        return trio.run(main, clock=trio.testing.MockClock(autojump_threshold=0))
