"""Shared state for async programs that gives the same answer on every run."""

from ._exports import claim_exceptions as _claim_exceptions
from ._kernel.channels.channel import Channel
from ._kernel.channels.ends import ChannelReader, ChannelWriter
from ._kernel.errors import (
    AbandonedError,
    ConflictError,
    ConsumedError,
    DeadlockError,
    FrozenError,
    LvishError,
    UsageError,
)
from ._kernel.lvars import record as _record  # noqa: F401  # Registers the LVar of a Product.
from ._kernel.lvars.ivar import IVar
from ._kernel.lvars.lmap import LMap
from ._kernel.lvars.lset import LSet
from ._kernel.lvars.lvar import LVar
from ._kernel.lvars.ordered import Counter
from ._kernel.scopes.scope import Scope, run_then_freeze, scope
from ._kernel.tasks.place import pedigree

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
