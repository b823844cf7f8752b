"""Two things that `concurrent.futures` and sniffio get wrong for a site with an executor."""

from __future__ import annotations

import sys
from concurrent.futures import Future, InvalidStateError
from contextlib import suppress
from contextvars import Context, copy_context
from typing import TypeVar

T = TypeVar("T")


def context_for_thread() -> Context:
    """Return a copy of this context that does not claim to be in an event loop.

    `anyio.run` names its library in a context variable of sniffio's, and refuses to start where
    that is set. anyio clears it for its own worker threads, and has no call that does so for ours.
    """
    context = copy_context()
    if (sniffio := sys.modules.get("sniffio")) is not None:
        context.run(sniffio.current_async_library_cvar.set, None)
    return context


class _Cancellable(Future[T]):
    def set_exception(self, exception: BaseException | None) -> None:
        with suppress(InvalidStateError):
            super().set_exception(exception)


def allow_cancel(future: Future[T]) -> None:
    """Make it safe to cancel a process pool's `future`.

    Before Python 3.12, a pool that breaks fails each pending future, the cancelled ones too. That
    kills its manager thread, so the other futures never end and the program hangs at exit.
    """
    if sys.version_info < (3, 12) and type(future) is Future:
        future.__class__ = _Cancellable
