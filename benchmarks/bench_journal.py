"""The journal beside DBOS on SQLite, and beside bare SQLite commits.

All use `synchronous=FULL`, in a new file in the temporary folder, and the time includes opening and
closing a journal. Each call awaits `sleep(0)`, and returns a dict of three items.

A bare commit inserts one row, in WAL mode. DBOS is timed after its launch, on 1,000 steps of one
workflow, 100 at a time. The rest are the best of three rounds, but for one round of 10^6 calls.
Memory is the peak that tracemalloc sees while a journal of that size is opened and one call is
replayed.
"""

import asyncio
import itertools
import sqlite3
import tempfile
import time
import tracemalloc
from contextlib import closing
from pathlib import Path

from dbos import DBOS

from lvish.orc import journal, map_each, site

from .timing import Row, best_of

CALLS = 10_000
FEW = 1_000
LIMIT = 100


async def fetch(x):
    await asyncio.sleep(0)
    return {"id": x, "title": f"page {x}", "ok": True}


FETCH = site(fetch, limit=LIMIT)


def all_at_once(path, n):
    async def main():
        async with journal(path):
            assert len(await map_each(FETCH, range(n))) == n

    asyncio.run(main())


def one_by_one(path):
    async def main():
        async with journal(path):
            for x in range(FEW):
                await FETCH(x)

    asyncio.run(main())


def bare_commits(path):
    with closing(sqlite3.connect(path, isolation_level=None)) as database:
        database.execute("PRAGMA journal_mode=WAL")
        database.execute("PRAGMA synchronous=FULL")
        database.execute("CREATE TABLE results (id INTEGER PRIMARY KEY, value BLOB)")
        for x in range(FEW):
            database.execute("INSERT INTO results VALUES (?, ?)", (x, b"x" * 50))


def dbos_steps(path):
    """Return the seconds that they take."""
    settings = {"system_database_url": f"sqlite:///{path}", "log_level": "ERROR"}
    DBOS(config={"name": "bench", "run_admin_server": False, **settings})
    step = DBOS.step()(fetch)

    @DBOS.workflow()
    async def batch():
        for start in range(0, FEW, LIMIT):
            await asyncio.gather(*map(step, range(start, start + LIMIT)))

    DBOS.launch()
    try:
        return timed(asyncio.run, batch())
    finally:
        DBOS.destroy()


def timed(fn, *args):
    start = time.perf_counter()
    fn(*args)
    return time.perf_counter() - start


def memory_to_open(path):
    tracemalloc.start()
    all_at_once(path, 1)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def rows():
    with tempfile.TemporaryDirectory() as folder:
        paths = (Path(folder, f"{number}.db") for number in itertools.count())
        all_at_once(finished := next(paths), CALLS)
        first, resumed, in_turn, bare = best_of(
            lambda: all_at_once(next(paths), CALLS),
            lambda: all_at_once(finished, CALLS),
            lambda: one_by_one(next(paths)),
            lambda: bare_commits(next(paths)),
            rounds=3,
        )
        work, commit = f"each of {CALLS:,} calls, `limit={LIMIT}`", bare / FEW
        yield Row(work, "a step of DBOS", first / CALLS, dbos_steps(next(paths)) / FEW, 1 / 40)
        yield Row(work, "a bare commit", first / CALLS, commit, 1 / 4)
        yield Row("each of calls one after another", "a bare commit", in_turn / FEW, commit, 2)
        yield Row(f"resuming {CALLS:,} finished calls", "their first run", resumed, first, 1 / 2)
        smaller = [next(paths) for _ in range(3)]
        small = min(timed(all_at_once, path, 10**5) for path in smaller)
        large = timed(all_at_once, largest := next(paths), 10**6)
        yield Row("each of 10^6 calls", "each of 10^5", large / 10**6, small / 10**5, 1.5)
        memory = memory_to_open(largest), memory_to_open(smaller[0])
        yield Row("opening 10^6 calls: memory", "opening 10^5", *memory, 1.1, "B")
