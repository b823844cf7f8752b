"""Group commits, made off the event loop.

One commit is under way at a time, and all that is submitted meanwhile goes into the next. The
thread is a pool's, which `lvish.testing` knows how to wait for, and the writer's own, so that
sites which fill the shared threads cannot hold up a commit.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from concurrent.futures import Executor, ThreadPoolExecutor
from functools import partial
from typing import TYPE_CHECKING, TypeAlias

import anyio
from anyio.lowlevel import current_token

from .._backend.alarm import Alarm
from .._backend.interrupts import protected, tell_trio
from .._backend.threads import call_soon_threadsafe
from .errors import JournalError
from .records import Change, Record

if TYPE_CHECKING:
    from .file import JournalFile

Done: TypeAlias = Callable[[JournalError | None], None]


class Writer:
    """Use it on one event loop, with `run` in a task. Closing it leaves the file open."""

    def __init__(self, file: JournalFile) -> None:
        tell_trio()
        self._file = file
        self._next: dict[bytes, Record | None] = {}
        self._waiting: list[Done] = []
        self._writing: dict[bytes, Record | None] = {}
        self._failure: JournalError | None = None
        self._cancelled: BaseException | None = None
        self._alarm: Alarm | None = None  # While `run` sleeps.
        self._closed = self._ended = False

    def read(self, key: bytes) -> Record | None:
        """Return what `key` will hold once all that was submitted is on disk."""
        if key in self._next:
            return self._next[key]
        if key in self._writing:
            return self._writing[key]
        return self._file.read(key)

    @protected
    def submit(self, changes: Sequence[Change], done: Done) -> None:
        """Call `done` once these changes and all earlier ones are on disk, or cannot be.

        It is called by `run`, and must not raise. If `run` has ended, it is called at once.
        """
        if self._ended:
            done(self._failure or JournalError("cannot write to the journal: its block has ended"))
            return
        if self._failure is None:
            self._next.update(changes)
        self._waiting.append(done)
        self._wake()

    @protected
    def close(self) -> None:
        self._closed = True
        self._wake()

    @protected
    async def run(self) -> None:
        """Commit until `close` has been called and nothing is left, whatever is cancelled."""
        alarm, call_soon = Alarm.on(current_token().native_token), call_soon_threadsafe()
        try:
            with anyio.CancelScope(shield=True), ThreadPoolExecutor(1, "lvish journal") as pool:
                while self._waiting or not self._closed:
                    if not self._waiting:
                        await self._sleep(alarm)
                        continue
                    waiting, self._waiting = self._waiting, []
                    self._writing, self._next = self._next, {}
                    if self._writing and self._failure is None:
                        self._start(pool, call_soon)
                        while self._writing:
                            await self._sleep(alarm)
                    self._writing = {}
                    for done in waiting:
                        done(self._failure)
        finally:
            self._ended = True
        if self._cancelled is not None:
            raise self._cancelled

    def _start(self, pool: Executor, call_soon: Callable[[Callable[[], object]], None]) -> None:
        changes = list(self._writing.items())

        def commit() -> None:
            try:
                self._file.commit(changes)
            except BaseException as error:
                call_soon(partial(self._finish, error))
            else:
                call_soon(self._finish)

        try:
            pool.submit(commit)
        except RuntimeError as error:  # There is no thread to be had.
            self._finish(error)

    def _finish(self, error: BaseException | None = None) -> None:
        self._writing = {}
        if error is not None:
            self._next = {}
            if isinstance(error, JournalError):
                self._failure = error
            else:
                self._failure = JournalError(f"cannot write to the journal: {error!r}")
                self._failure.__cause__ = error
        self._wake()

    async def _sleep(self, alarm: Alarm) -> None:
        self._alarm = alarm
        try:
            await alarm.sleep()
        except anyio.get_cancelled_exc_class() as cancelled:  # No shield stops `Task.cancel()`.
            self._cancelled = cancelled

    def _wake(self) -> None:
        if self._alarm is not None:
            self._alarm.ring()
            self._alarm = None
