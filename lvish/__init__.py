"""Shared state for async programs that gives the same answer on every run."""

from ._exports import claim_exceptions as _claim_exceptions
from ._kernel import _record  # noqa: F401  # Registers the LVar of a Product.
from ._kernel._channel import Channel
from ._kernel._channel_ends import ChannelReader, ChannelWriter
from ._kernel._errors import (
    AbandonedError,
    ConflictError,
    ConsumedError,
    DeadlockError,
    FrozenError,
    LvishError,
    UsageError,
)
from ._kernel._ivar import IVar
from ._kernel._lmap import LMap
from ._kernel._lset import LSet
from ._kernel._lvar import LVar
from ._kernel._ordered import Counter
from ._kernel._scope import Scope, run_then_freeze, scope
from ._kernel._strand import pedigree

__all__ = [
    "AbandonedError",
    "Channel",
    "ChannelReader",
    "ChannelWriter",
    "ConflictError",
    "ConsumedError",
    "Counter",
    "DeadlockError",
    "FrozenError",
    "IVar",
    "LMap",
    "LSet",
    "LVar",
    "LvishError",
    "Scope",
    "UsageError",
    "pedigree",
    "run_then_freeze",
    "scope",
]

_claim_exceptions(__name__)
