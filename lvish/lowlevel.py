"""For building on lvish: the kernel services that its other packages use."""

from ._checks import require_count
from ._kernel.tasks.callsite import call_site
from ._kernel.tasks.group import FailFastGroup
from ._kernel.tasks.running import blame, waiting_on_outside
from ._kernel.tasks.tracing import current_tracer, tracing

__all__ = [
    "FailFastGroup",
    "blame",
    "call_site",
    "current_tracer",
    "require_count",
    "tracing",
    "waiting_on_outside",
]
