"""The records of one name in a journal file, and the list of its names."""

from __future__ import annotations

import os
import sqlite3
import time
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager, suppress
from datetime import UTC, datetime
from typing import NamedTuple
from zlib import crc32

from .database import FAILURES, Damage, Database, Row
from .records import Change, Kind, Record, check_size

__all__ = ["Change", "JournalFile", "Kind", "Record", "Summary", "forget", "summarise"]

_KINDS = {kind.value: kind for kind in Kind}
_FIND_NAME = "SELECT id, name, salt, crc FROM names WHERE name = ?"
_SELECT = "SELECT kind, site, value, crc"

# Python gives up the GIL at each statement, and a busy event loop keeps it for milliseconds. So a
# statement takes many rows, within the 999 parameters that any SQLite allows.
_ROWS = 128

_FILTER_BYTES = 2**20


class JournalFile:
    """One name's records. `commit` may run in one thread while the rest is used in another.

    Attributes:
        salt: 16 random bytes that the name keeps until it is forgotten.
    """

    def __init__(self, path: str | os.PathLike[str], name: str, *, read_only: bool) -> None:
        self.salt = os.urandom(16)
        self._id: int | None = None
        self._writer: sqlite3.Connection | None = None
        self._ran = 0
        self._database = database = Database(path)
        try:
            with database.trying_to("open"):
                if read_only:
                    database.open_to_read()
                else:
                    self._writer = _become_writer(database, name, create=True)
                self._find(_encode(name))
                used = database.query("SELECT 1 FROM records WHERE name = ? LIMIT 1", (self._id,))
        except BaseException:
            database.close()
            raise
        # A name that was empty holds only what is committed here. A bit for each such key spares
        # a first run nearly all its queries.
        self._filter = None if used else bytearray(_FILTER_BYTES)

    def _find(self, name: bytes) -> None:
        if rows := self._database.query(_FIND_NAME, (name,)):
            self._id, _, self.salt, crc = rows[0]
            if type(self.salt) is not bytes or crc != crc32(self.salt + name):
                raise Damage("a name fails its checksum")
        elif self._writer is not None:
            self._ran = int(time.time())
            self._id = self._writer.execute(
                "INSERT INTO names (name, salt, crc, ran) VALUES (?, ?, ?, ?)",
                (name, self.salt, crc32(self.salt + name), self._ran),
            ).lastrowid

    def read(self, key: bytes) -> Record | None:
        if self._filter is not None:
            byte, bit = _spot(key)
            if not self._filter[byte] & bit:
                return None
        try:
            rows = self._database.query(
                f"{_SELECT} FROM records WHERE name = ? AND key = ?", (self._id, key)
            )
            return self._checked(key, *rows[0]) if rows else None
        except FAILURES as error:
            raise self._database.error("read", error) from error

    def owed_undos(self) -> list[tuple[bytes, Record]]:
        """Return the records of kind `UNDO` with their keys, oldest first."""
        with self._database.trying_to("read"):
            rows = self._database.query(
                f"{_SELECT}, key FROM records INDEXED BY undos "
                f"WHERE name = ? AND kind = {Kind.UNDO:d} ORDER BY id",
                (self._id,),
            )
            return [(key, self._checked(key, *row)) for *row, key in rows]

    def _checked(self, key: bytes, kind: int, site: bytes, value: bytes, crc: int) -> Record:
        whole = type(key) is type(site) is type(value) is bytes and kind in _KINDS
        if not whole or crc != self._crc(key, kind, site, value):
            raise Damage("a record fails its checksum")
        return Record(_KINDS[kind], _decode(site), value)

    def _crc(self, key: bytes, kind: int, site: bytes, value: bytes) -> int:
        return crc32(value, crc32(b"%b%b%c%b\0" % (self.salt, key, kind, site)))

    def commit(self, changes: Sequence[Change]) -> None:
        """Put all of `changes` on disk, or none."""
        if self._writer is None:
            raise self._database.error("write to", "it is not open for writing")
        rows: list[Row] = []
        deleted: list[bytes] = []
        for key, record in dict(changes).items():
            if record is None:
                deleted.append(key)
                continue
            kind, site, value = int(record.kind), _encode(record.site), record.value
            check_size(value)
            rows.append((self._id, key, kind, site, self._crc(key, kind, site, value), value))
            if self._filter is not None:
                byte, bit = _spot(key)
                self._filter[byte] |= bit
        with self._database.trying_to("write to"), _transaction(self._writer) as writer:
            for start in range(0, len(deleted), _ROWS):
                keys = deleted[start : start + _ROWS]
                writer.execute(
                    f"DELETE FROM records WHERE name = ? AND key IN ({_marks('?', len(keys))})",
                    (self._id, *keys),
                )
            for start in range(0, len(rows), _ROWS):
                some = rows[start : start + _ROWS]
                writer.execute(
                    "REPLACE INTO records (name, key, kind, site, crc, value) "
                    f"VALUES {_marks('(?,?,?,?,?,?)', len(some))}",
                    [column for row in some for column in row],
                )
            self._note_the_time(writer)

    def _note_the_time(self, writer: sqlite3.Connection) -> None:
        # Not on opening, so that a run that only meets an error changes nothing.
        if (now := int(time.time())) != self._ran:
            writer.execute("UPDATE names SET ran = ? WHERE id = ?", (now, self._id))
            self._ran = now

    def close(self) -> None:
        writer, self._writer = self._writer, None
        with closing(self._database), suppress(sqlite3.Error):
            if writer is not None and not self._database.failed:
                self._note_the_time(writer)


class Summary(NamedTuple):
    name: str
    ran: datetime
    calls: dict[str, int]  # By site.


def summarise(path: str | os.PathLike[str]) -> list[Summary]:
    """Describe each name in the file, in order."""
    with closing(Database(path)) as database, database.trying_to("read"):
        database.open_to_read()
        counts = database.query(
            "SELECT name, site, count(*) FROM records NOT INDEXED "
            f"WHERE kind = {Kind.CALL:d} GROUP BY name, site ORDER BY name, site"
        )
        names = database.query("SELECT id, name, ran FROM names ORDER BY name")
        calls: dict[int, dict[str, int]] = {}
        try:
            for owner, site, count in counts:
                calls.setdefault(owner, {})[_decode(site)] = count
            return [
                Summary(_decode(name), datetime.fromtimestamp(ran, UTC), calls.get(owner, {}))
                for owner, name, ran in names
            ]
        except (TypeError, ValueError, OverflowError) as error:
            raise Damage("a name, a site or a time is unreadable") from error


def forget(path: str | os.PathLike[str], name: str) -> None:
    """Remove `name` and its records."""
    with closing(Database(path)) as database, database.trying_to("change"):
        writer = _become_writer(database, name, create=False)
        with _transaction(writer):
            if (row := writer.execute(_FIND_NAME, (_encode(name),)).fetchone()) is None:
                raise database.error("change", f"it has no name {name!r}")
            writer.execute("DELETE FROM records WHERE name = ?", row[:1])
            writer.execute("DELETE FROM names WHERE id = ?", row[:1])


def _become_writer(database: Database, name: str, *, create: bool) -> sqlite3.Connection:
    if (writer := database.open_to_write(_encode(name), create=create)) is None:
        raise database.error(
            "write to", f"the name {name!r} is in use by another run; wait for that to end"
        )
    return writer


@contextmanager
def _transaction(writer: sqlite3.Connection) -> Iterator[sqlite3.Connection]:
    writer.execute("BEGIN IMMEDIATE")
    with writer:
        yield writer


def _marks(mark: str, count: int) -> str:
    return ",".join([mark] * count)


def _spot(key: bytes) -> tuple[int, int]:
    number = hash(key)
    return (number >> 3) % _FILTER_BYTES, 1 << (number & 7)


def _encode(text: str) -> bytes:
    return text.encode("utf-8", "surrogatepass")


def _decode(data: bytes) -> str:
    return str(data, "utf-8", "surrogatepass")
