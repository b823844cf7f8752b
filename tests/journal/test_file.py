import multiprocessing
import os
import shutil
import signal
import sqlite3
import stat
import subprocess
import sys
import tempfile
import textwrap
import zlib
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path

import pytest

from lvish._journal import records
from lvish._journal.errors import JournalError
from lvish._journal.file import JournalFile, Kind, Record, forget, summarise

PRELUDE = """
import os, sys
from lvish._journal.errors import JournalError
from lvish._journal.file import JournalFile, Kind, Record
path = sys.argv[1]
def entry(n, size=1):
    return n.to_bytes(16), Record(Kind.CALL, "site", b"%d" % n * size)
"""

# Root may write anywhere, so these children give that up once they have imported what they need.
AS_A_USER = "os.getuid() or os.setuid(65534)\n"

may_fork = pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")


def key(n):
    return n.to_bytes(16)


def call(n, size=1):
    return Record(Kind.CALL, "site", b"%d" % n * size)


def opened(path, name="job", read_only=False):
    return closing(JournalFile(path, name, read_only=read_only))


def fill(path, count=3, name="job"):
    with opened(path, name) as file:
        file.commit([(key(n), call(n)) for n in range(count)])


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


@contextmanager
def refused(folder, match):
    before = contents(folder)
    with pytest.raises(JournalError, match=match):
        yield
    assert contents(folder) == before


@contextmanager
def child(code, *arguments):
    command = [sys.executable, "-c", PRELUDE + textwrap.dedent(code), *map(str, arguments)]
    pipe = subprocess.PIPE
    with subprocess.Popen(command, stdin=pipe, stdout=pipe, text=True, bufsize=1) as process:
        try:
            yield process
        finally:
            process.kill()


def output(code, *arguments):
    with child(code, *arguments) as process:
        printed = process.stdout.read()
        assert process.wait() == 0
    return printed


def crash(path):
    code = """
    file = JournalFile(path, "job", read_only=False)
    file.commit([entry(7)])
    os.kill(os.getpid(), 9)
    """
    with child(code, path) as process:
        assert process.wait() == -signal.SIGKILL


@pytest.fixture
def public_folder():
    with tempfile.TemporaryDirectory() as folder:
        os.chmod(folder, 0o777)
        yield Path(folder)


# Records


def test_records_are_replaced_and_deleted_in_order_and_outlast_the_run(path):
    choice = Record(Kind.CHOICE, "", b"")
    with opened(path) as file:
        salt = file.salt
        file.commit([(key(n), call(n)) for n in range(400)])
        file.commit([(key(0), None), (key(0), choice), (key(1), choice), (key(1), None)])
        file.commit([(key(n), None) for n in range(200, 400)])
        expected = [choice, None, *map(call, range(2, 200)), *[None] * 200]
        assert [file.read(key(n)) for n in range(400)] == expected
    with opened(path) as file:
        assert file.salt == salt and len(salt) == 16
        assert [file.read(key(n)) for n in range(400)] == expected


def test_owed_undos_come_oldest_first_and_only_for_their_name(path):
    undo = Record(Kind.UNDO, "cancel", b"1")
    with opened(path) as file, opened(path, "other") as other:
        file.commit([(key(9), undo), (key(1), call(1)), (key(2), undo), (key(3), undo)])
        file.commit([(key(2), Record(Kind.UNDONE, "book", b"1"))])
        assert file.owed_undos() == [(key(9), undo), (key(3), undo)]
        assert other.owed_undos() == [] and other.salt != file.salt


def test_a_first_run_asks_only_for_what_it_wrote(path):
    with opened(path) as file:
        file.commit([(key(0), call(0))])
        queries = []
        file._database._reader.set_trace_callback(queries.append)
        assert [file.read(key(n)) for n in range(3)] == [call(0), None, None]
        assert len(queries) == 1


@pytest.mark.parametrize(
    "text", [":memory:", "a?mode=ro", "a#b", "%41", 'it\'s "so"', "file:x", "é\n\udcff", " "]
)
def test_paths_names_and_sites_are_only_text(tmp_path, monkeypatch, text):
    monkeypatch.chdir(tmp_path)
    record = Record(Kind.CALL, text, b"1")
    with opened(text, text + "\0") as file:
        file.commit([(key(1), record)])
    with opened(text, text + "\0", read_only=True) as file, opened(text, text) as other:
        assert (file.read(key(1)), other.read(key(1))) == (record, None)
    assert os.listdir() == [text]


def test_every_file_is_private_and_only_one_remains(path, tmp_path):
    path.touch(0o666)  # As `touch` or a temporary file leaves it.
    with opened(path) as file:
        file.commit([(key(1), call(1))])
        modes = [stat.S_IMODE(each.stat().st_mode) for each in tmp_path.iterdir()]
        assert modes == [0o600] * 4
    assert os.listdir(tmp_path) == [path.name]
    with opened(shutil.copy(path, tmp_path / "copy")) as file:
        assert file.read(key(1)) == call(1)


def test_the_format_is_as_documented(path):
    with opened(path) as file:
        file.commit([(key(1), Record(Kind.UNDO, "é", b"[]"))])
        assert file._writer.execute("PRAGMA synchronous").fetchone() == (2,)
        salt = file.salt
    with closing(sqlite3.connect(path)) as db:
        pragmas = ["application_id", "user_version", "journal_mode"]
        header = [db.execute(f"PRAGMA {name}").fetchone()[0] for name in pragmas]
        assert header == [0x6C767368, 1, "wal"]
        name = db.execute("SELECT id, name, salt, crc FROM names").fetchall()
        assert name == [(1, b"job", salt, zlib.crc32(salt + b"job"))]
        crc = zlib.crc32(salt + key(1) + b"\x03\xc3\xa9\x00[]")
        rows = db.execute("SELECT id, name, key, kind, site, crc, value FROM records").fetchall()
        assert rows == [(1, 1, key(1), 3, b"\xc3\xa9", crc, b"[]")]
    assert [kind.value for kind in (Kind.CALL, Kind.CHOICE, Kind.UNDONE)] == [1, 2, 4]


def test_importing_lvish_loads_neither_sqlite_nor_pydantic():
    code = (
        "import sys, lvish.__main__, lvish._journal.values, lvish._journal.writer;"
        "print({'sqlite3', 'pydantic'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "set()\n"


# Writers


def test_a_second_writer_is_refused_by_any_path_and_in_any_process(path, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    os.symlink(path, "link")
    with opened(path) as file:
        for other in (path, "link", f"../{tmp_path.name}/{path.name}"):
            with pytest.raises(JournalError, match="'job' is in use"):
                JournalFile(other, "job", read_only=False)
        code = """
        try:
            JournalFile(path, "job", read_only=False)
        except JournalError as error:
            print(error)
        """
        assert "'job' is in use" in output(code, "link")
        file.commit([(key(1), call(1))])
    with opened("link") as file:
        assert file.read(key(1)) == call(1)


def test_kill_frees_the_name_though_a_forked_child_lives_and_keeps_every_commit(path, tmp_path):
    code = """
    file = JournalFile(path, "job", read_only=False)
    if not os.fork():
        os.write(1, b"forked\\n")  # In one piece, since the parent writes to the same pipe.
        sys.stdin.read()
        os._exit(0)
    for n in range(0, 10**6, 10):
        file.commit([entry(n + i) for i in range(10)])
        os.write(1, b"%d\\n" % (n + 10))
    """
    with child(code, path) as process:
        lines = []
        while "forked" not in lines or len(lines) < 30:
            lines.append(process.stdout.readline().strip())
        process.kill()
        process.wait()
        with opened(path) as file:
            count = summarise(path)[0].calls["site"]
            assert count >= max(int(line) for line in lines if line.isdigit())
            assert count % 10 == 0
            assert all(file.read(key(n)) == call(n) for n in range(count))
    assert os.listdir(tmp_path) == [path.name]


@may_fork
def test_a_pool_forked_meanwhile_holds_no_lock_and_cannot_misuse_the_file(path):
    with ProcessPoolExecutor(1, multiprocessing.get_context("fork")) as pool:
        with opened(path):
            error = pool.submit(fill, path, 1, "other").exception()
            assert isinstance(error, JournalError) and "forked" in str(error)
        fill(path)


def test_processes_create_write_and_close_one_file_at_the_same_moment(tmp_path):
    code = """
    while turn := sys.stdin.readline().strip():
        file = JournalFile(os.path.join(path, turn), sys.argv[2], read_only=False)
        for n in range(5):
            file.commit([entry(n)])
        file.close()
        print("done", flush=True)
    """
    with ExitStack() as stack:
        processes = [stack.enter_context(child(code, tmp_path, name)) for name in "abc"]
        for turn in "0123456789":
            for process in processes:
                print(turn, file=process.stdin)
            assert [process.stdout.readline() for process in processes] == ["done\n"] * 3
            assert [name.calls for name in summarise(tmp_path / turn)] == [{"site": 5}] * 3
    assert sorted(os.listdir(tmp_path)) == list("0123456789")


def test_threads_create_one_file_at_the_same_moment(path, tmp_path):
    with ThreadPoolExecutor(6) as pool:
        list(pool.map(lambda name: fill(path, 3, name), "abcdef"))
    assert [name.name for name in summarise(path)] == list("abcdef")
    assert os.listdir(tmp_path) == [path.name]


def test_forgetting_removes_one_name_and_its_salt(path):
    fill(path, name="kept")
    fill(path)
    with opened(path) as file:
        salt = file.salt
    forget(path, "job")
    with opened(path) as file, opened(path, "kept") as kept:
        assert file.salt != salt and file.read(key(1)) is None
        assert kept.read(key(1)) == call(1)


# Read-only


@pytest.mark.parametrize("crashed", [False, True])
def test_reading_changes_nothing_and_needs_no_right_to_write(public_folder, crashed):
    path = public_folder / "run.journal"
    fill(path, 7 if crashed else 8)
    if crashed:
        crash(path)
    before = contents(public_folder)
    with opened(path, read_only=True) as file, opened(path, "new", read_only=True) as new:
        assert (file.read(key(7)), new.read(key(7)), new.owed_undos()) == (call(7), None, [])
        assert contents(public_folder) == before
        with pytest.raises(JournalError, match="not open for writing"):
            file.commit([(key(1), None)])
    for each in public_folder.iterdir():
        each.chmod(0o444)
    public_folder.chmod(0o555)
    code = "print(JournalFile(path, 'job', read_only=True).read(entry(7)[0]).value)"
    assert output(AS_A_USER + code, path) == "b'7'\n"
    assert contents(public_folder) == before


def test_a_reader_is_not_misled_by_a_writer_that_comes_later(path):
    fill(path, 2000)
    with opened(path, read_only=True) as file:
        assert file.read(key(0)) == call(0)
        fill(path, 5000, "other")
        assert all(file.read(key(n)) == call(n) for n in range(0, 2000, 7))
        with opened(path) as writer:
            writer.commit([(key(9000), call(9000))])
            assert file.read(key(9000)) == call(9000)


def test_a_reader_of_a_crashed_file_does_not_keep_out_a_writer(path, tmp_path):
    crash(path)
    with opened(path, read_only=True) as file:
        fill(path, name="other")
        assert file.read(key(7)) == call(7)
        assert not list(tmp_path.glob("*-wal"))


def test_a_reader_is_undisturbed_while_another_process_opens_writes_and_closes(path):
    fill(path, 500)
    code = """
    for turn in range(60):
        file = JournalFile(path, "other", read_only=False)
        file.commit([entry(turn * 50 + n) for n in range(50)])
        file.close()
    """
    with child(code, path) as process:
        while process.poll() is None:
            with opened(path, read_only=True) as file:
                assert all(file.read(key(n)) == call(n) for n in range(0, 500, 50))
        assert process.returncode == 0


def test_deleting_the_file_after_a_crash_starts_afresh(path, tmp_path):
    crash(path)
    path.unlink()
    with opened(path) as file:
        assert file.read(key(7)) is None
    assert os.listdir(tmp_path) == [path.name]


# Errors


def test_a_missing_folder_or_file_or_a_folder_is_refused(path, tmp_path):
    with refused(tmp_path, "there is no folder .*absent"):
        JournalFile(tmp_path / "absent" / "run", "job", read_only=False)
    with refused(tmp_path, "run.journal.*No such file"):
        JournalFile(path, "job", read_only=True)
    with refused(tmp_path, "null"):
        JournalFile(tmp_path / "a\0b", "job", read_only=False)
    path.mkdir()
    with pytest.raises(JournalError, match="not a regular file"):
        JournalFile(path, "job", read_only=False)
    assert os.listdir(tmp_path) == [path.name]


@pytest.mark.parametrize("what", ["folder", "file"])
def test_writing_where_that_is_not_allowed_is_refused(public_folder, what):
    path = public_folder / "run.journal"
    fill(path)
    path.chmod(0o444 if what == "file" else 0o666)
    public_folder.chmod(0o555 if what == "folder" else 0o777)
    before = contents(public_folder)
    code = """
    try:
        JournalFile(path, "job", read_only=False)
    except JournalError as error:
        print(error)
    """
    assert "offline=True" in output(AS_A_USER + textwrap.dedent(code), path)
    assert contents(public_folder) == before


@pytest.mark.parametrize("read_only", [False, True])
@pytest.mark.parametrize("data", [b"\n", b"id,name\n" * 1000, b"SQLite format 3\0" + bytes(5000)])
def test_a_file_that_is_not_a_journal_is_left_alone(path, tmp_path, data, read_only):
    path.write_bytes(data)
    with refused(tmp_path, "not a journal"):
        JournalFile(path, "job", read_only=read_only)


@pytest.mark.parametrize("read_only", [False, True])
def test_another_programs_database_is_not_even_recovered(path, tmp_path, read_only):
    with closing(sqlite3.connect(tmp_path / "live")) as db:
        db.executescript("PRAGMA journal_mode = WAL; CREATE TABLE names (a)")
        for suffix in ("", "-wal"):
            shutil.copy(tmp_path / f"live{suffix}", f"{path}{suffix}")
    with refused(tmp_path, "not a journal"):
        JournalFile(path, "job", read_only=read_only)


@pytest.mark.parametrize("read_only", [False, True])
def test_a_later_format_is_left_alone(path, tmp_path, read_only):
    fill(path)
    with closing(sqlite3.connect(path)) as db:
        db.execute("PRAGMA user_version = 2")
    with refused(tmp_path, "format 2.*upgrade lvish"):
        JournalFile(path, "job", read_only=read_only)


@pytest.mark.parametrize("read_only", [False, True])
def test_a_truncated_file_is_left_alone(path, tmp_path, read_only):
    fill(path, 1000)
    os.truncate(path, path.stat().st_size // 2)
    with refused(tmp_path, "damaged"):
        JournalFile(path, "job", read_only=read_only)


def test_a_crash_in_the_middle_of_a_checkpoint_is_not_damage(path, tmp_path):
    with opened(tmp_path / "live") as file:
        file.commit([(key(n), call(n)) for n in range(1000)])
        subprocess.run(["cp", tmp_path / "live", path], check=True)
        shutil.copy(tmp_path / "live-wal", f"{path}-wal")
    with path.open("r+b") as torn:  # Its first page counts pages that only the log has.
        torn.write((tmp_path / "live").read_bytes()[:4096])
    for read_only in (True, False):
        with opened(path, read_only=read_only) as file:
            assert file.read(key(999)) == call(999)


@pytest.mark.parametrize(
    "damage",
    [
        "UPDATE records SET value = x'32'",
        "UPDATE records SET value = NULL",
        "UPDATE records SET value = CAST(x'ff' AS TEXT)",
        "UPDATE records SET kind = 2",
        "UPDATE records SET kind = 300",
        "UPDATE records SET site = x'ff'",
        "UPDATE names SET salt = zeroblob(16)",
        "DROP TABLE records",
    ],
)
def test_damage_that_sqlite_cannot_see_is_found(path, tmp_path, damage):
    fill(path)
    with closing(sqlite3.connect(path)) as db:
        db.executescript(f"{damage}; UPDATE names SET ran = 0")
    with refused(tmp_path, "damaged"), opened(path) as file:
        file.read(key(1))


def test_no_damaged_byte_gives_a_wrong_result_or_another_error(path):
    fill(path, 20)
    whole, found = path.read_bytes(), 0
    for offset in [offset for offset, byte in enumerate(whole) if byte][::3]:
        path.write_bytes(whole[:offset] + bytes([whole[offset] ^ 0x11]) + whole[offset + 1 :])
        try:
            with opened(path, read_only=True) as file:
                assert all(file.read(key(n)) in (call(n), None) for n in range(20))
                assert file.owed_undos() == []
            summarise(path)
        except JournalError:
            found += 1
    assert found > 100


def test_a_value_too_large_fails_its_whole_commit(path):
    large = Record(Kind.CALL, "site", bytes(records.LARGEST_VALUE + 1))
    with opened(path) as file:
        with pytest.raises(JournalError, match=r"too large.*256 MiB"):
            file.commit([(key(1), call(1)), (key(2), large)])
        assert file.read(key(1)) is None


FILL_THE_DISK = """
import resource
resource.setrlimit(resource.RLIMIT_FSIZE, (int(sys.argv[2]),) * 2)
n, file = 0, None
try:
    file = JournalFile(path, "job", read_only=False)
    while True:
        file.commit([entry(n, 500), entry(n + 1, 500)])
        n += 2
except JournalError as error:
    print(n, error)
if file:
    file.close()
"""


def test_a_full_disk_loses_nothing_that_was_committed(path):
    count, message = output(FILL_THE_DISK, path, 300_000).split(" ", 1)
    assert "the disk is full" in message and int(count) > 10
    with opened(path) as file:
        expected = [call(n, 500) for n in range(int(count))]
        assert [file.read(key(n)) for n in range(int(count) + 2)] == [*expected, None, None]


@pytest.mark.parametrize("room", [0, 10_000, 30_000])
def test_a_disk_too_full_for_a_new_journal_is_left_as_it_was(path, tmp_path, room):
    assert "the disk is full" in output(FILL_THE_DISK, path, room)
    assert os.listdir(tmp_path) == []
