"""A service for the journal's tests, and a crash that leaves the process alive."""

import itertools
import sqlite3
from contextlib import asynccontextmanager, closing

import anyio

from lvish.orc import journal, site


class Service:
    """Answers `name` with "name N", where N is new each time.

    A name in `failing` raises `OSError`, one in `silent` halts, and one in `slow` never answers.
    """

    def __init__(self):
        self.failing, self.silent, self.slow = set(), set(), set()
        self._made, self._serials = [], itertools.count()
        self.ask = self.site()

    def site(self, **options):
        return site(self.answer, **{"halts_on": LookupError, **options})

    async def answer(self, name):
        self._made.append(name)
        await anyio.lowlevel.checkpoint()
        if name in self.slow:
            await anyio.sleep_forever()
        if name in self.failing:
            raise OSError(name)
        if name in self.silent:
            raise LookupError(name)
        return f"{name} {next(self._serials)}"

    def made(self):
        """The calls since the last look, sorted."""
        made, self._made = self._made, []
        return sorted(made)


def names(answers):
    return [answer.split()[0] for answer in answers]


async def run(path, program, **options):
    async with journal(path, **options):
        return await program


@asynccontextmanager
async def crashing(path):
    """Give a function to call in a journal's block. The file ends up as it was at that moment."""
    with closing(sqlite3.connect(":memory:")) as copy, anyio.CancelScope() as scope:

        def crash(*_):
            with closing(sqlite3.connect(path)) as live:
                live.backup(copy)
            scope.cancel()

        try:
            yield crash
        finally:
            if scope.cancel_called:
                with closing(sqlite3.connect(path)) as dead:
                    copy.backup(dead)
    assert scope.cancel_called
