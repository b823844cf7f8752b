"""Which thread may touch an LVar.

- Only the thread `_thread` touches the state. Until the LVar is `_settled`, an event loop on
  another thread may take it over, so a change holds `_adoption` to keep that from coming midway.
- `_quiet` is that thread's id only while a put has nobody to tell and nothing to refuse, and is 0
  otherwise. The hot paths of subclasses test that one field, so whatever adds a waiter, a watcher
  or an ending clears it, and the slow path sets it again.
- A map or a record moves between threads as a whole, with the LVars of its parts.
"""

from __future__ import annotations

import threading
from collections.abc import Callable
from threading import get_ident
from typing import TypeVar

from anyio.lowlevel import current_token

from ..errors import UsageError
from .opaque import Opaque

A = TypeVar("A")
R = TypeVar("R")

_adoption = threading.RLock()


class ThreadOwned(Opaque):
    __slots__ = ("_parent", "_quiet", "_settled", "_thread")

    _parent: ThreadOwned | None
    _quiet: int
    _settled: bool
    _thread: int

    def _here(self, change: Callable[[A], R], argument: A) -> R:
        """Return `change(argument)`, if the calling thread has this LVar or may take it."""
        if self._settled and get_ident() == self._thread:
            return change(argument)
        with _adoption:
            if get_ident() != self._thread:
                self._adopt(self._label)
            return change(argument)

    def _settle(self) -> None:
        """Tie this LVar to the calling event loop's thread, for as long as that thread lives."""
        with _adoption:
            if get_ident() != self._thread:
                self._adopt(self._label)
            self._quiet = 0
            self._settled = True
            if self._parent is not None:
                self._parent._settle()

    def _adopt(self, label: str) -> None:
        """Move to the calling thread, as an LVar made at import time may have to, or refuse."""
        if self._parent is not None:
            self._parent._adopt(label)
            return
        in_loop = _in_event_loop()
        owner_lives = any(thread.ident == self._thread for thread in threading.enumerate())
        if owner_lives and (self._settled or not in_loop):
            raise UsageError(
                f"{label} belongs to another thread; hand the call to that thread's event "
                "loop, as in anyio.from_thread.run_sync(lvar.put, value), or with "
                "anyio.from_thread.run for an async one"
            )
        self._move(get_ident())
        self._settled = in_loop

    def _move(self, thread: int) -> None:
        self._quiet = 0
        self._settled = False
        self._thread = thread


def _in_event_loop() -> bool:
    try:
        current_token()
    except RuntimeError:
        return False
    return True
