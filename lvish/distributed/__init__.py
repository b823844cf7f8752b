"""LVars that processes and machines share, kept on a Redis server."""

from importlib.util import find_spec as _find_spec

if _find_spec("coredis") is None:
    raise ModuleNotFoundError(
        "lvish.distributed needs the redis extra: pip install 'lvish[redis]'", name="coredis"
    )

from .._exports import claim_exceptions as _claim_exceptions
from .._values.codec import Codec
from ._errors import (
    DataLossError,
    FormatError,
    RemoteError,
    StoreError,
    UnavailableError,
    VanishedError,
)
from ._lvars import RedisCounter, RedisIVar, RedisLMap, RedisLSet, RedisLVar
from ._store import Store, connect

__all__ = [
    "Codec",
    "DataLossError",
    "FormatError",
    "RedisCounter",
    "RedisIVar",
    "RedisLMap",
    "RedisLSet",
    "RedisLVar",
    "RemoteError",
    "Store",
    "StoreError",
    "UnavailableError",
    "VanishedError",
    "connect",
]

_claim_exceptions(__name__)
