"""One LVar's keys on the server, and the proof that they still hold all that this process saw.

The state is a hash. Each change to it is also appended to a stream, the log, at the next
*position*: a sequence number within an *era*. A new era starts with the first write after the
server has restarted or failed over, and the hash remembers where each earlier one ended.

Every call sends the latest position that this process has seen, and the script refuses unless that
is part of its history. A sequence number alone would not do: after losing ten writes, a server
could take ten others before this process next looks. `born`, the first era, tells an LVar from a
later one of the same name.
"""

from __future__ import annotations

from typing import Any, NamedTuple

from ._errors import DataLossError, FormatError, StoreError, VanishedError
from ._link import Link
from ._script import Argument, Script, key_stem

_SCRIPT = Script("lvar", "ledger")
_WITHIN_STATE_AND_LOG = frozenset((b"put", b"end", b"tail", b"scan", b"open"))


class Position(NamedTuple):
    era: int
    seq: int

    @staticmethod
    def of(entry_id: bytes) -> Position:
        era, _, seq = entry_id.partition(b"-")
        return Position(int(era), int(seq))

    def entry_id(self) -> bytes:
        return b"%d-%d" % self


class Reply(NamedTuple):
    status: bytes
    head: Position
    ends: int
    history: bytes
    """Changes when the server restarts or is promoted. It is empty if the user may not know."""
    detail: Any


class Ledger:
    """Runs the script for one LVar. Its first call creates the LVar if there is none."""

    def __init__(self, link: Link, prefix: str, name: str, signature: bytes) -> None:
        self.link = link
        self.name = name
        self.signature = signature
        stem = key_stem(prefix, name)
        self._keys = [stem + part for part in (b":state", b":log", b":work", b":queue", b":bell")]
        self._state, self.log, self.work, self.queue, self.bell = self._keys
        self.ttl = b""
        """Milliseconds for the next call to give the LVar, if it has no lifetime yet."""
        self.retired = False
        """It vanished and a caller has been told, so that opening the name may start afresh."""
        self.was_removed = False
        """It vanished from the very server that held it, so no restart or failover is to blame."""
        self._born = b""
        self._seen = Position(0, 0)
        self._lost = False
        self._held_by: bytes | int | None = None

    def saw(self, position: Position) -> None:
        if position > self._seen:
            self._seen = position

    async def call(
        self, since: float, verb: bytes, *arguments: Argument, script: Script = _SCRIPT
    ) -> Reply:
        """Run `verb` of `script`, which must start with `lvar.lua`."""
        ttl = self.ttl
        status, *rest = await self._run(since, verb, ttl, arguments, script)
        if status in (b"vanished", b"lost", b"format", b"lattice"):
            raise self._refusal(status, *rest)
        born, era, seq, ends, history = rest[0].split(b" ")
        if born != self._born:
            if self._born:
                raise self._refusal(b"vanished", history)
            self._born = born
        if ttl is self.ttl:
            self.ttl = b""
        self._held_by = history or self.link.incarnation
        self.saw(head := Position(int(era), int(seq)))
        return Reply(status, head, int(ends), history, rest[1] if len(rest) > 1 else None)

    async def delete(self, since: float) -> None:
        """Delete the LVar that this ledger has seen, or if it has seen none, whatever is there."""
        if not self._born:
            # Learn which one it is, so that a repeat cannot delete its successor.
            self._born = await self.link.call(lambda: (b"HGET", self._state, b"born"), since) or b""
        await self._run(since, b"delete", b"", (), _SCRIPT)

    async def _run(
        self, since: float, verb: bytes, ttl: bytes, arguments: tuple[Argument, ...], script: Script
    ) -> Any:
        def checked() -> tuple[Argument, ...]:
            # No history has an era 0, so a loss stays a loss however far others write on.
            seen = (0, 0) if self._lost else self._seen
            return (verb, self.signature, self._born, *seen, ttl, *arguments)

        keys = self._keys if ttl or verb not in _WITHIN_STATE_AND_LOG else self._keys[:2]
        return await script.run(self.link, since, keys, checked)

    def _refusal(self, status: bytes, found: bytes = b"") -> StoreError:
        subject = f"LVar {self.name!r} on {self.link.address}"
        stored = found.decode(errors="replace")
        if status == b"format":
            return FormatError(
                f"{subject} has format version {stored}, and this release reads version 1; "
                "upgrade lvish, or use another name or prefix"
            )
        if status == b"lattice":
            return FormatError(
                f"{subject} was made with the lattice {stored}, not "
                f"{self.signature.decode(errors='replace')}; open it with that, or use another name"
            )
        if status == b"lost":
            self._lost = True
            return DataLossError(
                f"{subject} has lost writes: this process saw write {self._seen.seq}, which the "
                "server no longer has, as after a restore or a failover; call store.delete(name) "
                "and redo the work, and run the server with `appendfsync always`"
            )
        self.was_removed |= self._held_by == (found or self.link.incarnation)
        return VanishedError(
            f"{subject} is gone: it was deleted, expired or was evicted, or the server came back "
            "without it; to start a new one, open the name again"
        )
