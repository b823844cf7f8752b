"""The progress bar of `map_each` and `settle_each`."""

from __future__ import annotations


class Bar:
    def __init__(self, total: int | None) -> None:
        from tqdm import tqdm  # Slow to load, and seldom needed.

        # Without the thread that tqdm would start to watch it, which would outlive the run.
        unwatched = type("tqdm", (tqdm,), {"monitor_interval": 0})
        self._bar = unwatched(total=total, miniters=1, postfix="0 failed")
        self._failed = 0

    def count(self, failed: bool) -> None:
        if failed:
            self._failed += 1
            self._bar.set_postfix_str(f"{self._failed} failed", refresh=False)
        self._bar.update()

    def close(self) -> None:
        self._bar.close()
