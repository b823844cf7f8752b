"""Ending a saga, well or badly, and those that an earlier run did not end. See `deeds`."""

from __future__ import annotations

from collections.abc import Awaitable, Callable, Iterable, Sequence
from contextlib import nullcontext
from contextvars import ContextVar
from itertools import groupby

import anyio

from ..._journal.errors import JournalError
from ..._messages import add_note
from ...lowlevel import FailFastGroup
from .._engine.book import Book
from .._engine.discards import clean_up
from .._engine.ledger import Deed, current_ledger, latest_first, open_ledger
from .._engine.places import current_base
from .deeds import RecordedDeed, adopt, strays

_undoing = ContextVar("lvish.orc.undoing", default=False)


def _by_book(deeds: Iterable[Deed]) -> dict[Book, list[RecordedDeed]]:
    by_book: dict[Book, list[RecordedDeed]] = {}
    for deed in deeds:
        if isinstance(deed, RecordedDeed) and deed.keys:
            by_book.setdefault(deed.book, []).append(deed)
    return by_book


async def let_stand(deeds: Iterable[Deed]) -> None:
    """Record that the saga of `deeds` has ended well. With no journal, that is no checkpoint."""
    marked = (deed for deed in deeds if isinstance(deed, RecordedDeed) and deed.marked)
    for book, recorded in _by_book(marked).items():
        with anyio.CancelScope(shield=True):
            async with book.opened():  # The saga may be around its block.
                outer = open_ledger(current_ledger.get())
                await book.commit([deed.held_by(outer) for deed in recorded])


async def undo_all(
    find: Callable[[], Awaitable[Sequence[Deed]]], error: BaseException | None
) -> None:
    """Undo the deeds that `find` gives, whatever is cancelled. `error` is as for `clean_up`."""

    async def shielded(tasks: FailFastGroup) -> None:
        with anyio.CancelScope(shield=True):
            await _undo_in_turn(await find(), tasks)

    try:
        # In a task, since a shield does not keep a `Task.cancel()` from the task that it is in.
        await clean_up(lambda tasks: tasks.start_soon(shielded, tasks, name="undo"), error)
    finally:
        del error


async def _undo_in_turn(deeds: Sequence[Deed], tasks: FailFastGroup) -> None:
    current_ledger.set(None)  # An outer saga must not undo what an undo does.
    _undoing.set(True)
    # A saga may be around several blocks of one name, so their books are opened one at a time.
    for book, recorded in _by_book(deeds).items():
        try:
            async with book.opened():
                await book.commit([change for deed in recorded for change in deed.owing()])
        except JournalError as error:
            add_note(error, "so the saga's recorded calls stand, as they would after a crash")
            tasks.fail(error)
            # No later run could undo these, so this one does, without the journal.
            unkept = [Deed(d.callee, d.result, d.stamp) for d in recorded if not d.kept]
            deeds = latest_first([*set(deeds).difference(recorded), *unkept])
    base = current_base.get()
    for own, some in groupby(deeds, lambda deed: getattr(deed, "book", None)):
        try:
            async with nullcontext() if own is None else own.opened():
                for deed in some:
                    try:
                        current_base.set(base)
                        await deed.undo()
                    except BaseException as error:
                        tasks.fail(error)
        except JournalError as error:
            tasks.fail(error)


async def finish_undos(book: Book, *, last_chance: bool = False) -> None:
    """Finish what an earlier run owes, as far as its sites have been defined."""
    if _undoing.get() or not (book.owed or book.paying.locked()):
        return

    async def find() -> list[Deed]:
        owed = (RecordedDeed.owed(book, mark, record) for mark, record in book.owed.items())
        deeds = [deed for deed in owed if last_chance or deed.find_site() is not None]
        for deed in deeds:
            del book.owed[deed.mark]
        return latest_first(deeds)

    async with book.paying:
        await undo_all(find, None)


async def undo_strays(book: Book, error: Exception | None) -> None:
    """Undo the calls of sagas that a crash left open, and that this run has not taken up."""
    if not book.strays or book.failure is not None:
        return
    deeds = [deed for deed in strays(book) if deed.find_site() is not None]

    async def find() -> list[Deed]:
        return latest_first(deeds)

    try:
        if (ledger := open_ledger(current_ledger.get())) is None:
            await undo_all(find, error)
        else:  # They may be its own.
            for deed in deeds:
                adopt(ledger, deed, used=False)
    finally:
        del error
