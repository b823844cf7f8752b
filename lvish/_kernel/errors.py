"""The kernel's exceptions."""

from __future__ import annotations

from typing import Any


class LvishError(Exception):
    """The base of every lvish error, apart from plain `TypeError` and `ValueError`."""


class ConflictError(LvishError):
    """Two puts contradict each other: their join is the top of the lattice.

    Attributes:
        values: The state, and the value that was put into it.
    """

    def __init__(self, message: str, values: tuple[Any, ...] = ()) -> None:
        super().__init__(message)
        self.values = values


class FrozenError(LvishError):
    """A put would change a frozen LVar, or a read of one can never be met."""


class ConsumedError(FrozenError):
    """An LVar was used after `consume()`."""


class DeadlockError(LvishError):
    """Every task waits, and nothing is left that could wake one."""


class AbandonedError(LvishError):
    """The fork or channel writer that was to supply a value was cancelled first."""


class UsageError(LvishError, RuntimeError):
    """A call came at the wrong time or from the wrong thread, such as a second channel writer."""
