import os
import sqlite3
import subprocess
import sys
import time
from contextlib import closing

import pytest

from lvish.__main__ import main
from lvish._journal.file import JournalFile, Kind, Record, summarise


def record(path, name, *records):
    with closing(JournalFile(path, name, read_only=False)) as file:
        file.commit([(os.urandom(16), each) for each in records])


def calls(site, count):
    return [Record(Kind.CALL, site, b"1")] * count


def backdate(path):
    with closing(sqlite3.connect(path)) as db:
        db.executescript("UPDATE names SET ran = 86400")


def listing(path, **environment):
    command = [sys.executable, "-m", "lvish", "journal", path]
    return subprocess.check_output(command, env={**os.environ, **environment}, text=True)


@pytest.fixture
def path(tmp_path):
    path = str(tmp_path / "run.journal")
    others = [Record(Kind.CHOICE, "", b"0"), Record(Kind.UNDO, "refund", b"1")]
    record(path, "crawl", *calls("parse", 2), *calls("fetch", 1200), *others)
    record(path, "batch", *calls("ask", 1))
    return path


def test_it_lists_each_name_with_its_calls_by_site(path, tmp_path):
    record(path, "idle")
    backdate(path)
    assert listing(path, TZ="EET-2") == (
        "batch: 1 call, last ran 1970-01-02 02:00:00 +0200\n"
        "  1  ask\n"
        "crawl: 1,202 calls, last ran 1970-01-02 02:00:00 +0200\n"
        "  1,200  fetch\n"
        "      2  parse\n"
        "idle: 0 calls, last ran 1970-01-02 02:00:00 +0200\n"
    )
    assert os.listdir(tmp_path) == ["run.journal"]


def test_a_run_counts_even_if_it_records_nothing_but_not_offline(path):
    backdate(path)
    start = int(time.time())
    JournalFile(path, "batch", read_only=False).close()
    JournalFile(path, "crawl", read_only=True).close()
    batch, crawl = (name.ran.timestamp() for name in summarise(path))
    assert batch >= start and crawl == 86400


def test_names_and_sites_stay_text_in_any_encoding(tmp_path):
    path = tmp_path / "run.journal"
    record(path, "a\nb\x1b[2J\udcff", *calls("\x07", 1), *calls("é", 1), *calls("", 1))
    first, *sites = listing(path, PYTHONIOENCODING="ascii").splitlines()
    assert first.startswith(r"'a\nb\x1b[2J\udcff': 3 calls")
    assert sites == ["  1  ''", r"  1  '\x07'", r"  1  \xe9"]


def test_forget_removes_one_name(path, tmp_path):
    assert main(["journal", path, "--forget", "crawl"]) == 0
    assert [(name.name, name.calls) for name in summarise(path)] == [("batch", {"ask": 1})]
    assert os.listdir(tmp_path) == ["run.journal"]


def test_a_name_with_a_writer_is_listed_but_not_forgotten(path, capsys):
    with closing(JournalFile(path, "crawl", read_only=False)) as file:
        file.commit([(bytes(16), Record(Kind.CALL, "parse", b"1"))])
        assert main(["journal", path, "--forget", "crawl"]) == 1
        assert "'crawl' is in use" in capsys.readouterr().err
        assert main(["journal", path, "--forget", "batch"]) == 0
        assert listing(path).startswith("crawl: 1,203 calls")


@pytest.mark.parametrize("name", ["", "%", "crawl' OR '1"])
def test_an_unknown_name_is_an_error(path, capsys, name):
    assert main(["journal", path, "--forget", name]) == 1
    assert f"it has no name {name!r}" in capsys.readouterr().err
    assert len(summarise(path)) == 2


@pytest.mark.parametrize("options", [[], ["--forget", "crawl"]])
@pytest.mark.parametrize("data", [None, b"", b"notes"])
def test_it_makes_no_journal(tmp_path, capsys, options, data):
    path = tmp_path / "other"
    if data is not None:
        path.write_bytes(data)
    assert main(["journal", str(path), *options]) == 1
    assert ("No such file" if data is None else "not a journal") in capsys.readouterr().err
    assert [each.read_bytes() for each in tmp_path.iterdir()] == ([] if data is None else [data])
