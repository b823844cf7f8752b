import contextlib
import inspect
import itertools
from functools import partial, wraps

import anyio
import pytest

from lvish.distributed import connect
from tests.distributed.processes import Processes
from tests.distributed.relay import running_relay
from tests.redis_server import running_server

_prefixes = (f"test-{n}:" for n in itertools.count())


@pytest.hookimpl(wrapper=True)
def pytest_pyfunc_call(pyfuncitem):
    """Time a stuck test out from inside its event loop.

    pytest-timeout would leave it running there, and its async fixtures would wait for it for ever.
    """
    test, config = pyfuncitem.obj, pyfuncitem.config
    limit = float(config.getoption("timeout") or config.getini("timeout"))

    @wraps(test)
    async def bounded(**fixtures):
        with anyio.fail_after(0.8 * limit):
            await test(**fixtures)

    if inspect.iscoroutinefunction(test):
        pyfuncitem.obj = bounded
    return (yield)


@pytest.fixture(scope="session")
def server(tmp_path_factory):
    """Shared by all the tests that leave its settings alone."""
    with running_server(tmp_path_factory.mktemp("redis")) as server:
        yield server


@pytest.fixture
def own_server(tmp_path):
    """One test's own, which has every write on disk before it answers."""
    with running_server(tmp_path, "--appendonly", "yes", "--appendfsync", "always") as server:
        yield server


@pytest.fixture
def prefix():
    return next(_prefixes)


@pytest.fixture
def join(server, prefix):
    """Connects one more store to this test's LVars. Stores share nothing but the server."""
    return partial(connect, server.url, prefix=prefix)


@pytest.fixture
async def store(join):
    async with join() as store:
        yield store


@pytest.fixture
async def other(join):
    async with join() as store:
        yield store


@pytest.fixture
def processes(prefix):
    with contextlib.closing(Processes(prefix)) as processes:
        yield processes


@pytest.fixture
async def relay(server):
    async with running_relay(server) as relay:
        yield relay


@pytest.fixture
async def relayed(relay, prefix):
    """A store whose traffic passes through `relay`."""
    async with connect(relay.url, prefix=prefix) as store:
        await store.ivar("loads the script").freeze()
        yield store


@pytest.fixture
def slots(server, prefix):
    """How many of a limit's slots are taken."""
    return lambda name="api": server.call("ZCARD", f"{prefix}{{{name}}}:slots")


@pytest.fixture
def waiting(server, prefix):
    """How many lines wait for a limit."""

    def waiting(name="api"):
        return len(set(server.call("HKEYS", f"{prefix}{{{name}}}:slots:line")) - {b"heard"})

    return waiting
