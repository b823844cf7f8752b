"""Finding the line of the user's code that called into lvish."""

from __future__ import annotations

import os
import sys
from types import FrameType

_SCHEDULERS = frozenset({"anyio", "asyncio", "trio"})


def call_site() -> str | None:
    """Return `file.py:line` for the nearest caller outside lvish, if this task has one."""
    frame: FrameType | None = sys._getframe(1)
    while frame is not None:
        package = frame.f_globals.get("__name__", "").partition(".")[0]
        if package in _SCHEDULERS:
            break
        if package not in ("lvish", "contextlib"):
            return f"{os.path.basename(frame.f_code.co_filename)}:{frame.f_lineno}"
        frame = frame.f_back
    return None
