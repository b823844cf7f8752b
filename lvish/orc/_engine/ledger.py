"""A saga's account of the calls that it would have to undo."""

from __future__ import annotations

import inspect
import time
from collections.abc import Callable, Iterable, Iterator
from contextvars import ContextVar
from typing import Protocol

import anyio
import attrs

from ..._messages import add_note
from .events import logger
from .run import Run

current_ledger: ContextVar[Ledger | None] = ContextVar("lvish.orc.saga", default=None)

_last_stamp = 0


def next_stamp(after: int = 0) -> int:
    """Return a number above all earlier ones. It is the time, so that holds across processes."""
    global _last_stamp
    _last_stamp = max(_last_stamp + 1, after + 1, time.time_ns())
    return _last_stamp


class UndoableSite(Protocol):
    @property
    def name(self) -> str: ...
    @property
    def undo(self) -> Callable[[object], object] | None: ...


@attrs.define(eq=False)
class Deed:
    """A call that has returned."""

    callee: UndoableSite | None
    result: object
    stamp: int

    @property
    def identity(self) -> object:
        return self

    async def undo(self) -> None:
        assert self.callee is not None and self.callee.undo is not None
        try:
            if inspect.isawaitable(undoing := self.callee.undo(self.result)):
                await undoing
        except Exception as error:
            add_note(error, f"in the undo of a call of {self.callee.name}, which may still stand")
            # A note alone goes unseen if the saga's own error is caught, or is a cancellation.
            logger.error("the undo of a call of %s failed", self.callee.name, exc_info=error)
            raise


def latest_first(deeds: Iterable[Deed]) -> list[Deed]:
    return sorted(deeds, key=lambda deed: -deed.stamp)


class Ledger:
    """One saga's deeds, which include those of the sagas inside it."""

    def __init__(self, outer: Ledger | None) -> None:
        self.outer = outer
        self.depth: int = 1 if outer is None else outer.depth + 1
        self.open = True
        self._expected = 0
        self._settled: anyio.Event | None = None
        self._deeds: dict[object, Deed] = {}
        self._inner: set[Ledger] = set()  # Those that are open. A fork's saga may outlive this.
        for ledger in self._and_outer():
            if ledger is not self:
                ledger._inner.add(self)

    def _and_outer(self) -> Iterator[Ledger]:
        ledger: Ledger | None = self
        while ledger is not None:
            yield ledger
            ledger = ledger.outer

    def expect(self) -> None:
        """Count a call that is under way."""
        for ledger in self._and_outer():
            ledger._expected += 1

    def arrive(self, deed: Deed | None) -> None:
        """That call has ended, and if it returned this is its deed."""
        if deed is not None:
            self.add(deed)
        for ledger in self._and_outer():
            ledger._expected -= 1
            if not ledger._expected and ledger._settled is not None:
                ledger._settled.set()

    def add(self, deed: Deed) -> None:
        for ledger in self._and_outer():
            if ledger.open:
                ledger._deeds[deed.identity] = deed

    def find(self, identity: object) -> Deed | None:
        """The deed that this saga, or one around it, has by that identity."""
        return next(filter(None, (each._deeds.get(identity) for each in self._and_outer())), None)

    def commit(self) -> Iterable[Deed]:
        """End well, and return its deeds, except those that a saga inside it may yet undo."""
        deeds = self._close()
        for ledger in self._inner:
            for identity in ledger._deeds:
                deeds.pop(identity, None)
        return deeds.values()

    async def abort(self) -> list[Deed]:
        """Wait for the calls that are under way, and return all deeds, the latest first."""
        while self._expected:
            self._settled = anyio.Event()
            await self._settled.wait()
        deeds = self._close()
        for ledger in self._inner:
            ledger._deeds.clear()
        for ledger in self._and_outer():
            for identity in deeds:
                ledger._deeds.pop(identity, None)
        return latest_first(deeds.values())

    def _close(self) -> dict[object, Deed]:
        self.open = False
        for ledger in self._and_outer():
            ledger._inner.discard(self)
        deeds, self._deeds = self._deeds, {}
        return deeds


def ledger_of(run: Run) -> Ledger | None:
    return open_ledger(run.context.get(current_ledger))


def open_ledger(ledger: Ledger | None) -> Ledger | None:
    """That of the innermost saga that is still open, since a task may outlive its own."""
    while ledger is not None and not ledger.open:
        ledger = ledger.outer
    return ledger
