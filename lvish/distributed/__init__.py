"""LVars that processes and machines share, kept on a Redis server."""

from importlib.util import find_spec as _find_spec

if _find_spec("coredis") is None:
    raise ModuleNotFoundError(
        "lvish.distributed needs the redis extra: pip install 'lvish[redis]'", name="coredis"
    )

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

# Tracebacks should say lvish.distributed.StoreError, not the private module that defines it.
for _name in __all__:
    if _name.endswith("Error"):
        globals()[_name].__module__ = __name__
