"""An open journal, as the engine uses it."""

from __future__ import annotations

import os
import threading
from collections.abc import AsyncGenerator, Callable, Iterable, Sequence
from contextlib import suppress
from functools import partial
from typing import Any, TypeVar
from weakref import WeakKeyDictionary

import anyio
from anyio.lowlevel import current_token
from anyio.to_thread import run_sync

from ..._backend.interrupts import protected
from ..._blocks import async_block
from ..._journal.errors import JournalError
from ..._journal.records import Change, Record
from ..._journal.values import Results, Values
from ..._journal.writer import Done, Writer
from ..._values.codec import Codec
from ...lowlevel import FailFastGroup

T = TypeVar("T")


async def _in_thread(fn: Callable[[], T]) -> T:
    """Call `fn` to its end, in a shield. A `Task.cancel()` passes that, and would leak a lock."""
    results: list[T] = []
    alone = threading.Lock()

    def once() -> None:
        with alone:
            if not results:
                results.append(fn())

    while not results:
        with suppress(anyio.get_cancelled_exc_class()):
            await run_sync(once, limiter=anyio.CapacityLimiter(1))
    return results[0]


class Book:
    """One name in one file.

    Attributes:
        counts: How often each place has met each call or choice so far.
        owed: The undos that an earlier run left unfinished.
        strays: The marks of the calls in sagas that an earlier run left open.
        failure: Why a commit failed. Nothing may start after that.
    """

    def __init__(
        self, path: str | os.PathLike[str], name: str, codecs: Iterable[Codec[Any]], offline: bool
    ) -> None:
        self.path, self.name, self.offline = path, name, offline
        self.values = Values(codecs)
        self.counts: dict[bytes, int] = {}
        self._results: WeakKeyDictionary[object, Results] = WeakKeyDictionary()
        self.owed: dict[bytes, Record] = {}
        self.strays: dict[bytes, bytes] = {}
        self.paying = anyio.Lock()
        self.failure: JournalError | None = None
        self.loop: object = None
        self.salt = b""
        self._writer: Writer | None = None

    @async_block
    @protected
    async def opened(self) -> AsyncGenerator[None, None]:
        """Have the file open for the block. At its end, all that was submitted is on disk."""
        if self._writer is not None:
            yield
            return
        if self.loop is None:  # It may be opened again, after a change of directory.
            self.loop, self.path = current_token().native_token, os.path.abspath(self.path)
        ready, left = anyio.Event(), anyio.Event()
        async with FailFastGroup() as tasks:
            tasks.start_soon(self._serve, ready, left, name="journal")
            try:
                await ready.wait()
                yield
            finally:
                left.set()
                writer, self._writer = self._writer, None
                if writer is not None:
                    writer.close()
        self.check()

    @protected
    async def _serve(self, ready: anyio.Event, left: anyio.Event) -> None:
        from ..._journal.file import JournalFile  # It loads sqlite3.

        with anyio.CancelScope(shield=True):
            file = await _in_thread(
                partial(JournalFile, self.path, self.name, read_only=self.offline)
            )
            try:
                if not left.is_set():
                    self.salt, undos = file.salt, [] if self.offline else file.owed_undos()
                    self.owed = {key: record for key, record in undos if record.site}
                    self.strays = {key: record.value for key, record in undos if not record.site}
                    self._writer = writer = Writer(file)
                    ready.set()
                    await writer.run()
            finally:
                await _in_thread(file.close)

    def check(self) -> None:
        if self.failure is not None:
            raise self._again(self.failure)

    def read(self, key: bytes) -> Record | None:
        self.check()
        if self._writer is None:
            raise self._left()
        return self._writer.read(key)

    def submit(self, changes: Sequence[Change], done: Done | None = None) -> None:
        """Call `done` once these changes and all earlier ones are on disk, or cannot be."""
        if self._writer is not None:
            self._writer.submit(() if self.offline else changes, partial(self._committed, done))
        elif done is not None:
            done(self._left())

    async def commit(self, changes: Sequence[Change]) -> None:
        written = anyio.Event()
        errors: list[JournalError | None] = []

        def done(error: JournalError | None) -> None:
            errors.append(error)
            written.set()

        self.submit(changes, done)
        await written.wait()
        if (error := errors.pop()) is not None:
            raise error

    def _committed(self, done: Done | None, error: JournalError | None) -> None:
        if error is not None:
            self.failure, error = error, self._again(error)
        if done is not None:
            done(error)

    def _again(self, failure: JournalError) -> JournalError:
        """Each run gets an exception of its own, since raising one writes on it."""
        error = JournalError(*failure.args)
        error.__cause__ = failure.__cause__
        return error

    def _left(self) -> JournalError:
        return JournalError(
            f"the block of the journal {os.fspath(self.path)!r} has ended, but a task that was "
            "started in it is still making calls; wait for that task inside the block"
        )

    def encoding(self, site: object, fn: Callable[..., object], batched: bool) -> Results:
        """The encoding of what `fn`, the function of `site`, returns."""
        if (results := self._results.get(site)) is None:
            results = self._results[site] = self.values.results(fn, batched=batched)
        return results
