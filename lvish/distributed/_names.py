"""Which LVar a name stands for in this process.

Opening a name is free, so apps do it wherever they need it. All the handles of a name share one
replica and one writer, and the most recently opened are kept even when no handle is left.

A name can be deleted and used again. A handle is therefore tied to one LVar by its first
operation, and never moves on to a successor after that.
"""

from __future__ import annotations

import math
from collections.abc import Awaitable, Callable
from threading import get_ident
from typing import Any, TypeVar
from weakref import WeakValueDictionary

import anyio
from anyio.lowlevel import checkpoint_if_cancelled

from .. import UsageError
from .._checks import require_seconds
from .._messages import brief
from .._values.encoding import Encoding
from ..lattices import Lattice
from ._cells import signature
from ._errors import VanishedError
from ._follower import Follower
from ._heartbeat import Heartbeat
from ._ledger import Ledger
from ._link import Link
from ._replica import Replica
from ._script import key_stem
from ._writer import Writer

R = TypeVar("R")

_MOST_KEPT = 256
_LONGEST_SPAN = 100 * 365 * 86400


def require_span(seconds: float, role: str, most: float = _LONGEST_SPAN) -> float:
    if not 0 < require_seconds(seconds, role) <= most:
        limit = "" if most == math.inf else f" and at most {most:,}"
        raise ValueError(f"{role} must be more than 0{limit} seconds, not {brief(seconds)}")
    return float(seconds)


def milliseconds(lifetime: float | None) -> bytes:
    """A lifetime as the script takes it."""
    if lifetime is None:
        return b""
    return b"%d" % math.ceil(require_span(lifetime, "a lifetime") * 1000)


def require_name(name: str, whose: str = "an LVar's") -> None:
    if not isinstance(name, str):
        raise TypeError(f"{whose} name must be a str, not {brief(name)}")
    if not name:
        raise ValueError(f"{whose} name cannot be empty")


class Names:
    """The LVars that one store has opened, and the connections that they share."""

    def __init__(self, link: Link, follower: Follower, prefix: str, encoding: Encoding) -> None:
        self.link = link
        self.prefix = prefix
        self.encoding = encoding
        self.follower = follower
        self.heartbeat = Heartbeat(link.address)
        self._thread = get_ident()
        self._open: WeakValueDictionary[str, Writer] = WeakValueDictionary()
        self._kept: dict[str, Writer] = {}

    def require_usable(self) -> None:
        self.link.require_open()
        if get_ident() != self._thread:
            raise UsageError(
                f"the store on {self.link.address} belongs to another thread; hand the call to its "
                "event loop, as in anyio.from_thread.run(lvar.put, value), or connect again here"
            )

    def open(self, name: str, lattice: Lattice[Any] | None) -> Writer:
        """A `lattice` of None stands for a counter."""
        writer = self._open.get(name)
        if (
            writer is None
            or writer.replica.ledger.retired
            or writer.replica.mirror.lattice != lattice
        ):
            kind = b"Counter()" if lattice is None else signature(self.encoding, lattice)
            ledger = Ledger(self.link, self.prefix, name, kind)
            writer = Writer(Replica(ledger, lattice, self.encoding, self.follower))
            self._open[name] = writer
        self._kept.pop(name, None)
        self._kept[name] = writer
        if len(self._kept) > _MOST_KEPT:
            del self._kept[next(iter(self._kept))]
        return writer

    async def delete(self, name: str) -> None:
        require_name(name)
        self.require_usable()
        await checkpoint_if_cancelled()
        await Ledger(self.link, self.prefix, name, b"").delete(anyio.current_time())
        self.deleted(name)

    def deleted(self, name: str) -> None:
        """Let this process's readers find out now, not at the next sweep."""
        self._kept.pop(name, None)
        self._open.pop(name, None)
        for reader in self.follower.readers_of(key_stem(self.prefix, name) + b":log"):
            reader.sync_soon()


class Tie:
    """The LVar of one handle, and of the handles for its keys."""

    def __init__(
        self, names: Names, name: str, lattice: Lattice[Any] | None, ttl: float | None
    ) -> None:
        require_name(name)
        names.require_usable()
        self.names = names
        self.name = name
        self._lattice = lattice
        self._ttl = milliseconds(ttl)
        self._used = False
        self.writer = names.open(name, lattice)

    async def run(self, operation: Callable[[Writer], Awaitable[R]]) -> R:
        self.names.require_usable()
        await checkpoint_if_cancelled()
        while True:
            ledger, is_first = self.writer.replica.ledger, not self._used
            if is_first:
                ledger.ttl = self._ttl or ledger.ttl
            try:
                result = await operation(self.writer)
            except VanishedError:
                ledger.retired = True
                # Only earlier handles knew the one that is gone. But if the server may have
                # restarted, starting afresh in silence would hide a loss.
                if not (is_first and ledger.was_removed):
                    raise
                if self.writer.replica.ledger is ledger:
                    self.writer = self.names.open(self.name, self._lattice)
            else:
                self._used = True
                return result

    async def delete(self) -> None:
        async def delete(writer: Writer) -> None:
            ledger = writer.replica.ledger
            if not self._used:
                # The ledger may remember an earlier LVar of this name.
                await ledger.call(anyio.current_time(), b"open")
            await ledger.delete(anyio.current_time())

        await self.run(delete)
        self.names.deleted(self.name)
