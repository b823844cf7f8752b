"""Locks that die with their process, and leave no file behind when they are released.

A lock is an empty file under `flock`, which keeps threads apart as well as processes, and is not
lost when other code opens and closes the file. A forked child would share it, so the child closes
its copy at once.
"""

from __future__ import annotations

import os
import sys
import threading
import time
from contextlib import suppress

_held: dict[Lock, int] = {}  # Each with its descriptor.
_no_fork = threading.RLock()  # Held while a descriptor is open and not in `_held`.


class Lock:
    def __init__(self, path: str) -> None:
        self._path = path

    def acquire(self, patience: float = 0) -> bool:
        """Try for `patience` seconds, and return whether the lock was had."""
        deadline = time.monotonic() + patience
        while True:
            with _no_fork, suppress(BlockingIOError):
                _held[self] = _take(self._path)
                return True
            if time.monotonic() >= deadline:
                return False
            time.sleep(0.002)

    def release(self) -> None:
        with _no_fork:
            if self in _held:
                with suppress(OSError):
                    os.unlink(self._path)
                os.close(_held.pop(self))


if sys.platform == "win32":
    import msvcrt

    def _take(path: str) -> int:
        descriptor = os.open(path, os.O_RDWR | os.O_CREAT | os.O_TEMPORARY, 0o600)
        try:
            msvcrt.locking(descriptor, msvcrt.LK_NBLCK, 1)
        except PermissionError:
            os.close(descriptor)
            raise BlockingIOError from None
        return descriptor

else:
    import fcntl

    def _take(path: str) -> int:
        while True:
            descriptor = os.open(path, os.O_RDWR | os.O_CREAT | os.O_NOFOLLOW, 0o600)
            try:
                fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
                # Its last holder may have removed the file since it was opened here.
                with suppress(FileNotFoundError):
                    if os.path.samestat(os.fstat(descriptor), os.stat(path)):
                        return descriptor
            except BaseException:
                os.close(descriptor)
                raise
            os.close(descriptor)

    def _disown() -> None:
        while _held:
            os.close(_held.popitem()[1])
        _no_fork.release()

    os.register_at_fork(
        before=_no_fork.acquire, after_in_parent=_no_fork.release, after_in_child=_disown
    )
