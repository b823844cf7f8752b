"""For building on lvish: the kernel services that its other packages use."""

from ._checks import require_count
from ._kernel._callsite import call_site
from ._kernel._group import FailFastGroup
from ._kernel._strand import blame, waiting_on_outside
from ._kernel._tracing import current_tracer, tracing

__all__ = [
    "FailFastGroup",
    "blame",
    "call_site",
    "current_tracer",
    "require_count",
    "tracing",
    "waiting_on_outside",
]
