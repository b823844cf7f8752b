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

        # Without the thread that tqdm would start to watch it, which would outlive the run.
        unwatched = type("tqdm", (tqdm,), {"monitor_interval": 0, "display": display})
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
