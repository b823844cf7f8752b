"""`saga`: undoing what a block has done, if it fails."""

from __future__ import annotations

from contextlib import AbstractAsyncContextManager

from anyio.lowlevel import current_token

from .. import UsageError
from .._backend.interrupts import protected, tell_trio
from ._engine.ledger import Ledger, current_ledger
from ._engine.places import place_of_task
from ._replay.sagas import finish_undos, let_stand, undo_all


class _Saga(AbstractAsyncContextManager[None, None]):
    _ledger: Ledger | None = None

    @protected
    async def __aenter__(self) -> None:
        tell_trio()
        if self._ledger is not None:
            raise UsageError("a saga can be entered only once; call saga() again")
        if (place := place_of_task(current_token().native_token)) is not None:
            await finish_undos(place.book)
        self._ledger = Ledger(current_ledger.get())
        self._token = current_ledger.set(self._ledger)

    @protected
    async def __aexit__(self, kind: object, error: BaseException | None, tb: object) -> None:
        assert self._ledger is not None
        current_ledger.reset(self._token)
        try:
            if error is None:
                await let_stand(self._ledger.commit())
            else:
                await undo_all(self._ledger.abort, error)
        finally:
            del error, tb


def saga() -> AbstractAsyncContextManager[None, None]:
    """If this block raises or is cancelled, undo the calls that were made in it.

    Each call of a site with `undo=` that has returned gets `undo(result)`: the latest first, and
    shielded. Such a call, once started, is left to finish, so that there is a result to undo. An
    undo that fails is logged and shows in the traceback, and the others still run. A saga that ends
    well hands its calls to the one around it.
    """
    return _Saga()
