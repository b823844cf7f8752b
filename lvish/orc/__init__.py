"""Orc: orchestrating async calls with `par`, `seq` and `where`."""

from .._exports import claim_exceptions as _claim_exceptions
from .._journal.errors import JournalError
from .._values.codec import Codec
from ._boundary import Outcome, recover, settle
from ._definition import definition
from ._engine.events import Event, observe
from ._engine.halts import Halted
from ._engine.variables import Pending
from ._expression import Expr, par, seq
from ._journal import call_id, journal
from ._mapping import map_each, settle_each
from ._options import batched, site
from ._pictures import timeline, write_chrome_trace
from ._policies.breaker import Breaker, BreakerOpen
from ._policies.cache import Cache
from ._policies.limit import Limit
from ._policies.rate import Rate
from ._policies.retry import Retry
from ._primitives import each, let, stop, wait, when
from ._races import first, hedge, join, quorum, take
from ._recovery import otherwise, retry
from ._running import collect, into, stream
from ._saga import saga
from ._site import Site
from ._timeout import timeout
from ._where import where

__all__ = [
    "Breaker",
    "BreakerOpen",
    "Cache",
    "Codec",
    "Event",
    "Expr",
    "Halted",
    "JournalError",
    "Limit",
    "Outcome",
    "Pending",
    "Rate",
    "Retry",
    "Site",
    "batched",
    "call_id",
    "collect",
    "definition",
    "each",
    "first",
    "hedge",
    "into",
    "join",
    "journal",
    "let",
    "map_each",
    "observe",
    "otherwise",
    "par",
    "quorum",
    "recover",
    "retry",
    "saga",
    "seq",
    "settle",
    "settle_each",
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
