"""The progress bar of `map_each` and `settle_each`."""

from __future__ import annotations

import sys
from contextlib import suppress
from typing import Any


class Bar:
    """It is left out if stderr is missing, closed or broken: the work matters more."""

    def __init__(self, total: int | None) -> None:
        from tqdm import tqdm  # Slow to load, and seldom needed.

        def display(bar: Any, *args: Any, **kwargs: Any) -> None:
            with suppress(OSError, ValueError):  # Here, since tqdm would not release its lock.
                tqdm.display(bar, *args, **kwargs)

        # Without the thread that tqdm would start to watch it, which would outlive the run, and
        # without its finaliser, which in tqdm 4.66 fails for a bar that could not be drawn.
        changes = {"monitor_interval": 0, "display": display, "__del__": lambda bar: None}
        unwatched = type("tqdm", (tqdm,), changes)
        self._bar = unwatched(disable=True)
        if sys.stderr is not None:
            with suppress(OSError, ValueError):
                self._bar = unwatched(total=total, miniters=1, postfix="0 failed")
        self._failed = 0

    def count(self, failed: bool) -> None:
        if failed:
            self._failed += 1
            self._bar.set_postfix_str(f"{self._failed} failed", refresh=False)
        self._bar.update()

    def close(self) -> None:
        with suppress(OSError, ValueError):
            self._bar.close()
