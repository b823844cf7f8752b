"""`undo=`: the calls that a saga would have to undo."""

from __future__ import annotations

from functools import partial

import anyio

from .._engine.calls import NOTHING, Attempt, Call
from .._engine.ledger import Ledger, ledger_of


class Undoable:
    def admit(self, call: Call) -> bool:
        if (ledger := ledger_of(call.run)) is not None:
            ledger.expect()
            call.must_finish = True
            call.review_with(partial(_note, ledger))
        return True


def _note(ledger: Ledger, call: Call, result: object, error: Exception | None) -> bool:
    ledger.arrive(None if result is NOTHING else call.deed(result))
    return False


def note_late_result(call: Call, result: object) -> None:
    """An attempt that returned after its timeout has had its effect, though it counts as failed."""
    if call.must_finish and (ledger := ledger_of(call.run)) is not None:
        ledger.add(Call.deed(call, result))  # Not a journal's deed, since no result is recorded.


def left_to_finish(inner: Attempt) -> Attempt:
    async def attempt(call: Call) -> object:
        with anyio.CancelScope(shield=call.must_finish):
            return await inner(call)
        raise AssertionError("nothing cancels that scope")

    return attempt
