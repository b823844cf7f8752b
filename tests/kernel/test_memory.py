"""What a scope holds goes when the scope does, with no help from the cycle collector."""

import asyncio
import gc
import weakref
from contextvars import copy_context

import anyio
import pytest

from lvish import IVar, LSet, pedigree, run_then_freeze, scope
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


async def a_fork_that_is_to_be_frozen(s, blob):
    await run_then_freeze(lambda inner: inner.fork(fail, blob))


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
        a_fork_that_is_to_be_frozen,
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
        if n in (26, 58):
            counts.put_nowait((len(scopes), len(reachable(copy_context()))))
        if n < 58:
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


async def chain_of_jobs(element, note):
    """Each of 40 runs starts the next from a handler of `element(n)`, which calls `note`."""
    tasks = asyncio.Queue()

    async def job(n):
        def handle(item):
            note(item)
            tasks.put_nowait(asyncio.create_task(job(n + 1)) if n < 39 else None)

        async with scope() as s:
            s.for_each(LSet([element(n)]), handle)

    await job(0)
    while task := await tasks.get():
        await task


@pytest.mark.asyncio
async def test_a_chain_of_jobs_lets_go_of_its_early_elements():
    alive, counts = weakref.WeakSet(), []

    def note(blob):
        alive.add(blob)
        counts.append(len(alive))
        with pytest.raises(TypeError):
            pedigree()

    await chain_of_jobs(lambda _: Blob(), note)
    assert len(counts) == 40
    assert max(counts) <= 20


@pytest.mark.asyncio
async def test_the_pedigrees_of_a_chain_of_jobs_stay_distinct_and_repeatable():
    async def pedigrees(first):
        seen = []
        await chain_of_jobs(lambda n: "job" if n else first, lambda _: seen.append(pedigree()))
        return seen

    a, b = await pedigrees("a"), await pedigrees("b")
    assert a == await pedigrees("a")
    assert a[1] == "/0/['a']/-1/0/['job']"
    assert len({*a, *b}) == 80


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
