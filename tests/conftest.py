"""Every test marked `anyio` runs on asyncio, uvloop and trio. Property tests are seeded."""

import os
import signal
import sys

import pytest
from hypothesis import HealthCheck, settings

_shared = {"deadline": None, "database": None, "suppress_health_check": [HealthCheck.too_slow]}
settings.register_profile("quick", derandomize=True, max_examples=100, **_shared)
settings.register_profile("soak", derandomize=False, max_examples=500, **_shared)
settings.load_profile("soak" if os.environ.get("LVISH_SOAK") else "quick")

# A job that a script starts in the background ignores Ctrl-C, and so would the programs under test.
signal.signal(signal.SIGINT, signal.default_int_handler)

BACKENDS = {"asyncio": "asyncio", "trio": "trio"}
if sys.platform != "win32":
    BACKENDS["uvloop"] = ("asyncio", {"use_uvloop": True})


@pytest.fixture(params=list(BACKENDS.values()), ids=list(BACKENDS))
def anyio_backend(request):
    return request.param
