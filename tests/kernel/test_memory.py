"""What a scope holds goes when the scope does, with no help from the cycle collector."""

import asyncio
import gc
import weakref
from contextvars import copy_context

import anyio
import pytest

from lvish import IVar, LSet, pedigree, scope
from tests.kernel.reading import settle


class Blob:
    pass


async def fail(blob):
    raise OSError


def fail_on(blob):
    def handle(n):
        if n == 2 and blob:
            raise OSError

    return handle


async def a_fork(s, blob):
    s.fork(fail, blob)


async def a_fork_that_is_read(s, blob):
    await s.fork(fail, blob).get()


async def a_fork_that_is_read_behind_a_shield(s, blob):
    with anyio.CancelScope(shield=True):
        await s.fork(fail, blob).get()


async def a_fork_with_siblings(s, blob):
    s.fork(lambda _: IVar().get(), blob)
    s.fork(fail, blob)


async def a_nested_fork(s, blob):
    s.fork(run, a_fork, blob, False)


async def the_body(s, blob):
    await fail(blob)


async def an_async_handler(s, blob):
    s.for_each(LSet([blob]), fail)


async def a_plain_handler(s, blob):
    s.for_each(LSet([1, 2]), fail_on(blob))


async def a_threshold_handler(s, blob):
    s.on(LSet([blob]), {blob}, fail)


async def run(way, blob, closed):
    async with scope(closed=closed) as s:
        await way(s, blob)


@pytest.fixture
def no_collector():
    gc.disable()
    yield
    gc.enable()


@pytest.mark.anyio
@pytest.mark.parametrize("closed", [True, False])
@pytest.mark.parametrize(
    "way",
    [
        a_fork,
        a_fork_that_is_read,
        a_fork_that_is_read_behind_a_shield,
        a_fork_with_siblings,
        a_nested_fork,
        the_body,
        an_async_handler,
        a_plain_handler,
        a_threshold_handler,
    ],
)
async def test_a_caught_failure_lets_go_of_its_data(way, closed, no_collector):
    watch = weakref.ref(blob := Blob())
    try:
        await run(way, blob, closed)
    except OSError:
        del blob
    await settle()
    assert watch() is None


@pytest.mark.asyncio
@pytest.mark.parametrize("closed", [True, False])
@pytest.mark.parametrize("forked", [True, False])
async def test_a_job_that_starts_its_next_run_keeps_no_earlier_scope(closed, forked):
    scopes, tasks, counts = weakref.WeakSet(), [], asyncio.Queue()

    async def start(n):
        if n in (10, 30):
            kept = sum(type(x).__module__.startswith("lvish.") for x in reachable(copy_context()))
            counts.put_nowait((len(scopes), kept, pedigree().count("-1")))
        if n < 30:
            tasks[:] = [asyncio.create_task(job(n + 1))]

    async def job(n):
        async with scope(closed=closed) as s:
            scopes.add(s)
            await (s.fork(start, n).get() if forked else start(n))

    await job(0)
    early, late = await counts.get(), await counts.get()
    await tasks[0]
    assert late[0] <= early[0] <= 3
    assert late[1] == early[1]
    assert (early[2], late[2]) == (10, 30)


def reachable(root):
    """What `root` holds by way of tuples and lvish's own objects."""
    seen, stack = {}, list(root.values())
    while stack:
        item = stack.pop()
        if id(item) not in seen and (
            type(item) is tuple or type(item).__module__.startswith("lvish.")
        ):
            seen[id(item)] = item
            stack += gc.get_referents(item)
    return seen.values()
