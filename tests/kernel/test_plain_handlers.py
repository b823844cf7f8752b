"""A plain handler gets no task for each call, and loses nothing by it."""

import inspect
from contextvars import ContextVar, copy_context
from itertools import pairwise

import anyio
import pytest
from anyio.lowlevel import checkpoint

from lvish import IVar, LMap, LSet, pedigree, scope
from lvish._kernel.tasks.place import current_path
from lvish.testing import NondeterminismError, check_determinism
from tests.kernel.reading import settle

pytestmark = pytest.mark.anyio

who = ContextVar("who", default="nobody")


def task():
    return anyio.get_current_task().coro


@pytest.mark.parametrize("limit", [None, 1, 7])
async def test_a_fixed_point_takes_two_tasks(limit):
    seen, tasks, calls = LSet([0]), set(), []

    def visit(n):
        tasks.add(task())
        calls.append(n)
        seen.put([(2 * n + 1) % 600, (2 * n + 2) % 600])

    async with scope(closed=True) as s:
        s.for_each(seen, visit, limit=limit)
    assert sorted(calls) == list(range(600))
    assert len(tasks) == 2


async def test_each_call_has_its_own_context_and_place():
    contexts, forks, parents = {}, {}, []

    def handle(key, value):
        assert who.get() == "registrar"
        who.set(key)
        contexts[key] = copy_context()
        forks[key] = [s.fork(pedigree) for _ in range(value)]
        assert current_path() is current_path()
        parents.append(current_path()[0])

    table = LMap()
    table.put(dict.fromkeys("abc", 2))
    async with scope() as s:
        who.set("registrar")
        s.for_each(table, handle)
    for key in "abc":
        assert contexts[key].run(lambda: (who.get(), pedigree())) == (key, f"/0/['{key}']")
        assert [x.freeze() for x in forks[key]] == [f"/0/['{key}']/{n}" for n in range(2)]
    assert parents[0] is parents[1] is parents[2]


async def test_a_function_that_returns_a_coroutine_runs_wholly_in_a_task_of_its_own():
    tasks = []

    async def finish(began_in, token):
        await checkpoint()
        who.reset(token)
        assert task() is began_in
        tasks.append(task())

    async with scope() as s:
        s.for_each(LSet(range(5)), lambda n: finish(task(), who.set(n)))
    assert len(set(tasks)) == 5


async def test_a_function_that_only_sometimes_waits_gets_a_task_when_it_does():
    go, started, ended = IVar(), [], {}

    async def wait(n, first):
        started.append(task())
        await go.get()
        ended[n] = (who.get(), await first.get(), await s.fork(pedigree).get())

    def handle(n):
        who.set(n)
        return wait(n, s.fork(pedigree)) if n >= 3 else None

    async with scope() as s:
        s.for_each(LSet(range(7)), handle, limit=2)
        await settle()
        assert len(started) == 2
        go.put(True)
    assert len(set(started)) == 4
    assert ended == {n: (n, f"/0/[{n}]/0", f"/0/[{n}]/1") for n in range(3, 7)}


@pytest.mark.parametrize(("limit", "most"), [(None, 256), (4, 4)])
async def test_an_endless_fixed_point_lets_others_run_and_can_be_cancelled(limit, most):
    numbers, calls, counts = LSet([0]), [], []

    def step(n):
        calls.append(n)
        numbers.add(n + 1)

    with anyio.CancelScope() as outside:
        async with scope() as s:
            s.for_each(numbers, step, limit=limit)
            while len(calls) < 5 * most:
                counts.append(len(calls))
                await checkpoint()
            counts.append(len(calls))
            outside.cancel()
    assert len(calls) == counts[-1]
    # trio may run a task last in one batch and first in the next.
    assert max(b - a for a, b in pairwise(counts)) <= 2 * most


async def test_no_call_comes_after_a_cancel():
    calls = []
    async with scope() as s:
        s.for_each(LSet(range(100)), lambda n: s.cancel() if n == 5 else calls.append(n))
    assert calls == list(range(5))


def test_the_checker_still_reorders_plain_calls():
    async def main():
        order = []
        async with scope() as s:
            s.for_each(LSet(range(3)), order.append)
        return order

    with pytest.raises(NondeterminismError):
        check_determinism(main, seed=0)


async def test_a_handler_may_return_a_fork_though_awaiting_one_is_explained():
    done = LSet()
    async with scope() as s:
        s.for_each(LSet(range(3)), lambda n: s.fork(done.add, n))
        s.on(done, {0}, lambda _: s.fork(done.add, 3))
        nested = s.fork(s.fork, done.add, 4)
        assert not inspect.isawaitable(nested)
        with pytest.raises(TypeError, match=r"await s\.fork\(\.\.\.\)\.get\(\)"):
            await nested
    assert done.freeze() == set(range(5))
    assert repr(nested).startswith("<IVar 'result of ")
