"""A saga's account of the calls that it would have to undo."""

from __future__ import annotations

import inspect
from collections.abc import Iterator
from contextvars import ContextVar

import anyio
import attrs

from ..._messages import add_note
from .calls import Callee

current_ledger: ContextVar[Ledger | None] = ContextVar("lvish.orc.saga", default=None)


@attrs.define(eq=False)
class Deed:
    """A call that has returned."""

    callee: Callee
    result: object

    async def undo(self) -> None:
        assert self.callee.undo is not None
        try:
            if inspect.isawaitable(undoing := self.callee.undo(self.result)):
                await undoing
        except Exception as error:
            add_note(error, f"in the undo of a call of {self.callee.name}, which may still stand")
            raise


class Ledger:
    """One saga's deeds, in the order in which they returned."""

    def __init__(self, outer: Ledger | None) -> None:
        self._outer = outer
        self._open = True
        self._expected = 0
        self._settled: anyio.Event | None = None
        self.deeds: list[Deed] = []

    def _and_outer(self) -> Iterator[Ledger]:
        ledger: Ledger | None = self
        while ledger is not None:
            yield ledger
            ledger = ledger._outer

    def innermost_open(self) -> Ledger | None:
        """A task may outlive the saga in which it was started."""
        return next((ledger for ledger in self._and_outer() if ledger._open), None)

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
        # In each outer one too, whose order is that of the returns, not of the sagas' ends.
        for ledger in self._and_outer():
            if ledger._open:
                ledger.deeds.append(deed)

    def commit(self) -> None:
        self._open = False
        self.deeds = []

    async def abort(self) -> list[Deed]:
        """Wait for the calls that are under way, and return all deeds, the latest first."""
        while self._expected:
            self._settled = anyio.Event()
            await self._settled.wait()
        deeds, mine = self.deeds, set(self.deeds)
        self.commit()
        for ledger in self._and_outer():
            ledger.deeds = [deed for deed in ledger.deeds if deed not in mine]
        return deeds[::-1]
