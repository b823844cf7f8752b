"""Where `lvish.orc` and `lvish.distributed` meet: limits that are kept outside this process.

A site that has both enters `limit.hold(...)`, awaits `rate.admit(...)`, and then makes its call,
all in the call's own task. That task may be cancelled at any await.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from contextlib import AbstractAsyncContextManager


class RemoteLimit(ABC):
    """At most `n` holders at once, over all processes."""

    n: int

    @abstractmethod
    def hold(self, *others: RemoteLimit) -> AbstractAsyncContextManager[None]:
        """Hold a slot of this and of each of `others` for the block; none until it can have all."""


class RemoteRate(ABC):
    """At most `n` starts in any window, over all processes."""

    n: int

    @abstractmethod
    async def admit(self, *others: RemoteRate) -> None:
        """Wait until this and each of `others` allows a start, and count one in all of them."""

    @abstractmethod
    async def hold_back(self, seconds: float) -> None:
        """Allow no start, in any process, for `seconds` (a Retry-After)."""
