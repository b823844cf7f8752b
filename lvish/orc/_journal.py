"""`journal` and `call_id`: running a block again, and going on where it stopped."""

from __future__ import annotations

import os
from collections.abc import AsyncGenerator, Iterable
from contextlib import AbstractAsyncContextManager
from typing import Any

from .. import UsageError
from .._backend.interrupts import protected, tell_trio
from .._blocks import async_block
from .._kernel.tasks.setting import Setting
from .._messages import brief
from .._values.codec import Codec
from ._engine.book import Book
from ._engine.calls import current_id
from ._engine.places import Place, base_at, current_base
from ._replay.sagas import finish_undos, undo_strays


def journal(
    path: str | os.PathLike[str],
    name: str = "default",
    codecs: Iterable[Codec[Any]] = (),
    offline: bool = False,
) -> AbstractAsyncContextManager[None]:
    """Record what the site calls in this block return. Run again, it gets those without the calls.

    That includes the block's forks, handlers and nested runs, and which branch won each race. A
    call that raised, halted or was in flight is made again.

    Args:
        path: An SQLite file, which is made if it does not exist.
        name: Which job in the file this is. One name has one writer at a time.
        codecs: For classes of arguments and results that have no encoding of their own.
        offline: Change nothing, and raise `JournalError` for a call that is not recorded.

    Raises:
        JournalError: The file cannot be used, or a result cannot be recorded or replayed.
    """
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"a journal needs the path of a file, not {brief(path)}")
    if not isinstance(name, str):
        raise TypeError(f"a journal's name is a string, not {brief(name)}")
    tell_trio()
    return _recording(Book(path, name, codecs, bool(offline)))


@async_block
@protected
async def _recording(book: Book) -> AsyncGenerator[None, None]:
    async with book.opened():
        with Setting(current_base, lambda: base_at(Place(book, book.salt, None), shared=False)):
            await finish_undos(book)
            try:
                yield
            except Exception as error:
                await undo_strays(book, error)
                raise
            await undo_strays(book, None)
            await finish_undos(book, last_chance=True)


def call_id() -> str:
    """Return a string that tells the running site call from all others: an idempotency key.

    It is the same for every attempt of the call, and in a journal's block for every resumption.
    """
    known = current_id.get()
    if known is None:
        raise UsageError("call_id() names the running site call, so use it inside a site")
    if not known:
        known.append(os.urandom(16).hex())
    return known[0]
