"""Ordering a test's steps against a server, which has no `wait_all_tasks_blocked`."""

import contextlib
import inspect
import math

import anyio

from lvish.distributed import UnavailableError, connect
from tests.redis_server import HOST


async def until(condition):
    with anyio.fail_after(60):
        while not condition():
            await anyio.sleep(0.002)


async def reader_is_blocked(server):
    await until(lambda: b"blocked_clients:0" not in server.call("INFO", "clients"))


@contextlib.asynccontextmanager
async def impatient(url, timeout):
    """A store with a timeout so short that a busy machine may need several tries to open it."""
    async with contextlib.AsyncExitStack() as stack:
        store = None
        while store is None:
            with contextlib.suppress(UnavailableError):
                store = await stack.enter_async_context(connect(url, timeout=timeout))
        yield store


async def done(result):
    """A local LVar's result, or a shared one's once awaited."""
    return await result if inspect.isawaitable(result) else result


async def outcome(operation, *args):
    """What `operation(*args)` returns or raises."""
    try:
        return await done(operation(*args))
    except Exception as error:
        return error


async def replicate(replica, primary):
    primary.call("CONFIG", "SET", "repl-diskless-sync", "no")
    replica.call("REPLICAOF", HOST, primary.port)
    await until(lambda: b"master_link_status:up" in replica.call("INFO", "replication"))
    await until(lambda: b"state=online" in primary.call("INFO", "replication"))


def shortest_window(times, n):
    """The least time in which there were more than `n` starts."""
    times = sorted(times)
    pairs = zip(times, times[n:], strict=False)
    return min((later - earlier for earlier, later in pairs), default=math.inf)
