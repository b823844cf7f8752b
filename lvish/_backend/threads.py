"""Reaching an event loop from another thread.

`anyio.from_thread` blocks the calling thread until the loop answers, and that thread may be one
that the loop is waiting for. The loops' own calls do not block.
"""

from __future__ import annotations

import asyncio
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import TYPE_CHECKING, cast

from anyio.lowlevel import current_token

if TYPE_CHECKING:
    from trio.lowlevel import TrioToken


def call_soon_threadsafe() -> Callable[[Callable[[], object]], None]:
    """Return a function that any thread can use to have the running loop call a callback."""
    return partial(_call_soon, current_token().native_token)


def _call_soon(loop: object, callback: Callable[[], object]) -> None:
    with suppress(RuntimeError):  # The loop has closed, so nobody waits.
        if isinstance(loop, asyncio.AbstractEventLoop):
            loop.call_soon_threadsafe(callback)
        else:
            cast("TrioToken", loop).run_sync_soon(callback)
