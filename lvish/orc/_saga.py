"""`saga`: undoing what a block has done, if it fails."""

from __future__ import annotations

from contextlib import AbstractAsyncContextManager
from functools import partial

import anyio

from .. import UsageError
from .._backend.interrupts import protected, tell_trio
from ..lowlevel import FailFastGroup
from ._engine.discards import clean_up
from ._engine.ledger import Ledger, current_ledger


class _Saga(AbstractAsyncContextManager[None, None]):
    _ledger: Ledger | None = None

    @protected
    async def __aenter__(self) -> None:
        tell_trio()
        if self._ledger is not None:
            raise UsageError("a saga can be entered only once; call saga() again")
        self._ledger = Ledger(current_ledger.get())
        self._token = current_ledger.set(self._ledger)

    @protected
    async def __aexit__(self, kind: object, error: BaseException | None, tb: object) -> None:
        assert self._ledger is not None
        current_ledger.reset(self._token)
        try:
            if error is None:
                self._ledger.commit()
            else:
                await clean_up(partial(_start_undoing, self._ledger), error)
        finally:
            del error, tb


def _start_undoing(ledger: Ledger, tasks: FailFastGroup) -> None:
    # In a task, since a shield does not keep a `Task.cancel()` from the task that it is in.
    tasks.start_soon(_undo, ledger, tasks, name="undo")


async def _undo(ledger: Ledger, tasks: FailFastGroup) -> None:
    current_ledger.set(None)  # An outer saga must not undo what an undo does.
    with anyio.CancelScope(shield=True):
        for deed in await ledger.abort():
            try:
                await deed.undo()
            except BaseException as error:
                tasks.fail(error)


def saga() -> AbstractAsyncContextManager[None, None]:
    """If this block raises or is cancelled, undo the calls that were made in it.

    Each call of a site with `undo=` that has returned gets `undo(result)`: the latest first, and
    shielded. Such a call, once started, is left to finish, so that there is a result to undo. An
    undo that fails shows in the traceback, and the others still run. A saga that ends well hands
    its calls to the one around it.
    """
    return _Saga()
