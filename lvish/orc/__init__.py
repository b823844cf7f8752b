"""Orc: orchestrating async calls with `par`, `seq` and `where`."""

from .._exports import claim_exceptions as _claim_exceptions
from ._engine.events import Event, observe
from ._engine.halts import Halted
from ._engine.variables import Pending
from ._expression import Expr, par, seq
from ._pictures import timeline, write_chrome_trace
from ._primitives import each, let, stop, wait, when
from ._races import first, hedge, join, quorum, take
from ._recovery import otherwise, retry, timeout
from ._running import collect, into, stream
from ._site import Site, definition, site
from ._where import where

__all__ = [
    "Event",
    "Expr",
    "Halted",
    "Pending",
    "Site",
    "collect",
    "definition",
    "each",
    "first",
    "hedge",
    "into",
    "join",
    "let",
    "observe",
    "otherwise",
    "par",
    "quorum",
    "retry",
    "seq",
    "site",
    "stop",
    "stream",
    "take",
    "timeline",
    "timeout",
    "wait",
    "when",
    "where",
    "write_chrome_trace",
]

_claim_exceptions(__name__)
