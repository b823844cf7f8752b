"""Format 1 is a promise: the same program has the same keys and records in every release."""

import itertools
import shutil
import sqlite3
from contextlib import closing
from hashlib import blake2b
from pathlib import Path

import pytest

from lvish.orc import journal
from lvish.orc._replay import deeds
from tests.journal import format1
from tests.journal.service import crashing, run

pytestmark = pytest.mark.anyio

FIXTURE = Path(__file__).with_name("format1.journal")


@pytest.fixture
def recorded(path, monkeypatch):
    monkeypatch.setattr(format1, "made", [])
    monkeypatch.setattr(format1, "undone", [])
    return shutil.copyfile(FIXTURE, path)


def query(path, sql):
    with closing(sqlite3.connect(path)) as database, database:
        return database.execute(sql).fetchall()


def records(path):
    return {key: rest for key, *rest in query(path, "SELECT key, kind, site, value FROM records")}


async def record(path):
    async with crashing(path) as crash, journal(path):
        await format1.finished()
        await format1.stopped(crash)


async def test_the_program_is_recorded_as_it_was(recorded, monkeypatch):
    before = records(recorded)
    assert {kind for kind, _, _ in before.values()} == {1, 2, 3, 4, 5}
    query(recorded, "DELETE FROM records")  # Which leaves the salt.
    stamps = itertools.count(1)
    monkeypatch.setattr(deeds, "next_stamp", lambda after=0: next(stamps))
    await record(recorded)
    assert records(recorded) == before


async def test_the_recording_is_resumed_with_no_call(recorded, monkeypatch):
    monkeypatch.setattr(format1, "resumed", True)
    results = await run(recorded, format1.finished())
    assert format1.made == []
    assert [result for result, _ in format1.undone] == ["owed", "open"]
    assert results[2][0][0][0] == format1.Order(format1.Size.SMALL, frozenset("abc"))


def test_keys_are_derived_as_documented(recorded):
    def digest(*parts):
        return blake2b(b"".join(parts), digest_size=16).digest()

    def label(name, argument):
        arguments = b'["tuple",["tuple"%b],["dict"]]' % argument
        return b"stests.journal.format1.%b\0%b" % (name, arguments)

    [(salt,)], found = query(recorded, "SELECT salt FROM names"), records(recorded)
    first = digest(salt, label(b"ask", b',"a"'))
    for key in (first, digest(first, b"#1")):
        result = b'["tuple",["tuple","a"],"%b"]' % key.hex().encode()
        assert found[key] == [1, b"tests.journal.format1.ask", result]

    race = digest(salt, b"crace", label(b"agent", b',"stands"'), b"\0", label(b"never", b""))
    winner = digest(race, b"b0")
    assert found[digest(race, b"r0")] == [2, b"", b"\0\0\0\2" + winner + race]
    agent = digest(winner, label(b"agent", b',"stands"'))
    book = digest(agent, label(b"book", b',"stands"'))
    assert found[digest(race, b"holds")] == found[digest(agent, b"holds")] == [5, b"", book]
    assert found[digest(book, b"deed")][2][24:] == digest(book, b"owed") + book + agent

    owed, still_open = (digest(salt, label(b"book", b',"%b"' % n)) for n in (b"owed", b"open"))
    assert found[digest(still_open, b"owed")] == [3, b"", still_open + b"1"]
    assert owed not in found and found[digest(owed, b"undone")][::2] == [4, b"1"]
    kind, site, value = found[digest(owed, b"owed")]
    tag = digest(b"s%b\0stests.journal.format1.cancel\0" % site)
    assert (kind, value[8:]) == (3, tag + b'"owed"')
