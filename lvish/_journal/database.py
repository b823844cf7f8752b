"""A journal's SQLite database: telling it from other files, making it, and reaching it.

Nothing here opens an existing database but through SQLite, because closing any other descriptor
of it would drop the locks that SQLite holds for the whole process.
"""

from __future__ import annotations

import errno
import hashlib
import os
import sqlite3
import stat
import sys
import threading
import time
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager, suppress
from pathlib import Path
from typing import Any, NoReturn, TypeAlias

from .errors import JournalError
from .locks import Lock
from .records import Kind

APPLICATION_ID = int.from_bytes(b"lvsh")
FORMAT = 1

# Values are appended to `records`. Only the narrow index is written at random places.
_SCHEMA = f"""
BEGIN;
PRAGMA application_id = {APPLICATION_ID};
PRAGMA user_version = {FORMAT};
CREATE TABLE names (
    id INTEGER PRIMARY KEY AUTOINCREMENT, name BLOB UNIQUE, salt BLOB, crc INTEGER, ran INTEGER
);
CREATE TABLE records (
    id INTEGER PRIMARY KEY, name INTEGER, key BLOB, kind INTEGER, site BLOB, crc INTEGER, value BLOB
);
CREATE UNIQUE INDEX keys ON records (name, key);
CREATE INDEX undos ON records (name) WHERE kind = {Kind.UNDO:d};
COMMIT;
"""

_HEADER = ("application_id", "user_version")
_IDENTIFY = "SELECT * FROM pragma_application_id, pragma_user_version"

_PATIENCE = 60  # Seconds to wait for another process to finish one step.

_DAMAGED = "it is damaged; restore a copy, or delete it to start again"
_FOREIGN = "it is not a journal; choose another path"
_BUSY = f"another process has kept it locked for {_PATIENCE} seconds"
_READ_ONLY = "it or its folder is read-only; to replay it without writing, pass offline=True"
_REASONS = {
    sqlite3.SQLITE_BUSY: _BUSY,
    sqlite3.SQLITE_CANTOPEN: "check the permissions of the file and its folder",
    sqlite3.SQLITE_CORRUPT: _DAMAGED,
    sqlite3.SQLITE_ERROR: _DAMAGED,  # A table or a column is missing.
    sqlite3.SQLITE_FULL: "the disk is full; make room, and run again",
    sqlite3.SQLITE_IOERR: "the disk is full, over a quota or failing",
    sqlite3.SQLITE_NOTADB: "it is not a journal, or its header is damaged",
    sqlite3.SQLITE_READONLY: _READ_ONLY,
}

Row: TypeAlias = tuple[Any, ...]

# A forked child inherits SQLite's belief that it holds the locks of the open databases, but not
# the locks. Its parent could then delete the log from under it.
_open: list[Database] = []
_inherited: set[str] = set()
if sys.platform != "win32":
    os.register_at_fork(after_in_child=lambda: _inherited.update(each._path for each in _open))


class Damage(Exception):
    """SQLite returned something that was never stored."""


FAILURES = (sqlite3.Error, OSError, UnicodeError, Damage)


class Database:
    """The file at `path`. What is opened or locked through this lasts until `close`.

    Attributes:
        failed: Whether any error has been reported.
    """

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.failed = False
        self._shown = os.fsdecode(path)
        self._cleanup = ExitStack()
        self._reader: sqlite3.Connection | None = None
        self._reading = threading.Lock()
        self._read_only = self._immutable = False
        self._connected_at: object = None  # The state of a read-only file, when it was reached.
        try:
            self._path: str = os.path.realpath(self._shown)
        except (OSError, ValueError) as error:
            raise self.error("open", str(error)) from error
        if self._path in _inherited:
            raise self.error(
                "open",
                "this process was forked while the file was open, which SQLite cannot survive; "
                "use another file, or the start method 'spawn'",
            )
        _open.append(self)
        self._cleanup.callback(_open.remove, self)

    def close(self) -> None:
        with self._reading:
            self._close_reader()
        self._cleanup.close()

    # Errors

    def error(self, verb: str, reason: str | Exception) -> JournalError:
        self.failed = True
        if isinstance(reason, OSError):
            reason = reason.strerror or str(reason)
        elif isinstance(reason, Exception):
            code = _code(reason)
            reason = f"{_REASONS[code]} ({reason})" if code in _REASONS else str(reason)
        return JournalError(f"cannot {verb} the journal {self._shown!r}: {reason}")

    @contextmanager
    def trying_to(self, verb: str) -> Iterator[None]:
        try:
            yield
        except FAILURES as error:
            raise self.error(verb, error) from error

    # Reading

    def open_to_read(self) -> None:
        """Prepare for `query`, and create and change nothing."""
        self._read_only = True
        self._recognise()
        self._check_format(*self.query(_IDENTIFY)[0])

    def query(self, sql: str, parameters: Sequence[object] = ()) -> list[Row]:
        """Read through a connection that never waits for this process's commits."""
        pauses = 0
        with self._reading:
            while True:
                try:
                    self._reader = self._reader or self._connect_to_read()
                    rows = self._reader.execute(sql, parameters).fetchall()
                    if not (self._immutable and self._changed()):
                        return rows
                except sqlite3.Error as error:
                    if _code(error) == sqlite3.SQLITE_READONLY and pauses < 1000:
                        pauses += 1  # A writer that is just starting has yet to index the log.
                        time.sleep(0.001)
                    elif not (self._read_only and self._changed()):
                        raise
                self._close_reader()

    def _connect_to_read(self) -> sqlite3.Connection:
        if self not in _open:
            raise OSError(errno.EBADF, "it is closed")
        if not self._read_only:
            return self._connect("mode=ro")
        # SQLite makes a log and its index even to read, unless it is told that the file will
        # never change. That may prove false, so `query` checks.
        self._connected_at = self._state()
        self._immutable = not _size(f"{self._path}-wal")
        if self._immutable:
            return self._connect("mode=ro&immutable=1")
        return self._connect("mode=ro&readonly_shm=1" if _size(f"{self._path}-shm") else "mode=ro")

    def _state(self) -> object:
        logged = _size(f"{self._path}-wal")
        status = os.stat(self._path)
        return logged, status.st_size, status.st_mtime_ns

    def _changed(self) -> bool:
        return self._connected_at != self._state()

    def _close_reader(self) -> None:
        if self._reader is not None:
            self._reader.close()
            self._reader = None

    # Writing

    def open_to_write(self, name: bytes, *, create: bool) -> sqlite3.Connection | None:
        """Become the one writer of `name`, or return `None` if it has one."""
        folder = os.path.dirname(self._path)
        if not os.path.isdir(folder):
            raise self.error("open", f"there is no folder {folder!r}")
        if not create:
            self._recognise()
        if any(os.path.exists(p) and not os.access(p, os.W_OK) for p in (folder, self._path)):
            raise self.error("open", _READ_ONLY)
        lock = Lock(f"{self._path}-lock-{hashlib.sha256(name).hexdigest()[:16]}")
        if not lock.acquire():
            return None
        self._cleanup.callback(lock.release)
        with self._alone(), ExitStack() as undo:
            with suppress(FileExistsError):
                os.close(os.open(self._path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600))
                for suffix in ("", "-journal", "-wal", "-shm"):
                    undo.callback(Path(self._path + suffix).unlink, missing_ok=True)
            self._recognise(or_empty=True)
            writer = undo.enter_context(closing(self._connect("mode=rw")))
            self._prepare(writer)
            undo.pop_all()
        self._cleanup.callback(self._close_writer, writer)
        return writer

    def _prepare(self, writer: sqlite3.Connection) -> None:
        writer.execute("PRAGMA synchronous = FULL")
        writer.execute("PRAGMA temp_store = MEMORY")
        if not _size(self._path):  # Also once SQLite has rolled back an interrupted creation.
            os.chmod(self._path, 0o600)
            # Before there is a log, so that the file itself always says what it is.
            writer.executescript(_SCHEMA)
        self._check_format(*writer.execute(_IDENTIFY).fetchone())
        writer.executescript("PRAGMA journal_mode = WAL")
        writer.execute("SELECT 1 FROM names LIMIT 0")

    def _close_writer(self, writer: sqlite3.Connection) -> None:
        # If this fails the log stays, and still holds all that was committed.
        with suppress(*FAILURES), self._alone():
            writer.execute("PRAGMA wal_checkpoint(PASSIVE)")  # Another's reader may keep the log.
            writer.close()
        writer.close()

    @contextmanager
    def _alone(self) -> Iterator[None]:
        """Keep other writers from opening or closing, and disconnect this process's readers.

        SQLite refuses one of two that make a file together, and two that close together each
        leave the log to the other. A read-only connection keeps the log too, and if it came
        first it makes the log's index read-only for its whole process.
        """
        lock = Lock(f"{self._path}-lock")
        if not lock.acquire(_PATIENCE):
            raise OSError(errno.EBUSY, _BUSY)
        with ExitStack() as held:
            held.callback(lock.release)
            for other in _open.copy():
                if other._read_only and other._path == self._path:
                    held.enter_context(other._reading)
                    other._close_reader()
            yield

    # Both

    def _connect(self, options: str) -> sqlite3.Connection:
        connection = sqlite3.connect(
            f"{Path(self._path).as_uri()}?{options}",
            uri=True,
            timeout=_PATIENCE,
            isolation_level=None,
            check_same_thread=False,
        )
        connection.text_factory = _refuse_text
        return connection

    def _recognise(self, *, or_empty: bool = False) -> None:
        """Refuse another's file before SQLite can recover it, or put files beside it."""
        status = os.stat(self._path)
        if not stat.S_ISREG(status.st_mode):
            raise self.error("open", "it is not a regular file")
        if or_empty and not status.st_size:
            return
        with closing(self._connect("mode=ro&immutable=1")) as probe:
            try:
                header = [probe.execute(f"PRAGMA {field}").fetchone()[0] for field in _HEADER]
            except sqlite3.Error as error:
                # Without its log, a file in the middle of a checkpoint looks damaged.
                if _code(error) != sqlite3.SQLITE_CORRUPT:
                    raise
            else:
                self._check_format(*header)

    def _check_format(self, application: int, version: int) -> None:
        if application != APPLICATION_ID:
            raise self.error("open", _FOREIGN)
        if version != FORMAT:
            raise self.error(
                "open", f"it has format {version}, and this release knows {FORMAT}; upgrade lvish"
            )


def _refuse_text(_: bytes) -> NoReturn:
    raise Damage("a column has the wrong type")


def _code(error: Exception) -> int | None:
    if isinstance(error, Damage | UnicodeError):
        return sqlite3.SQLITE_CORRUPT
    code: int | None = getattr(error, "sqlite_errorcode", None)
    return None if code is None else code & 0xFF


def _size(path: str) -> int:
    try:
        return os.stat(path).st_size
    except FileNotFoundError:
        return 0
