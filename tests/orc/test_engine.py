"""What a run costs and keeps: its tasks, its looks at arguments, and its garbage."""

import asyncio
import contextvars
import dataclasses
import gc
import weakref
from pathlib import Path

import anyio
import pytest

from lvish import AbandonedError, scope
from lvish.orc import (
    Halted,
    collect,
    each,
    into,
    join,
    let,
    observe,
    otherwise,
    retry,
    site,
    stop,
    stream,
    timeout,
    where,
)
from lvish.orc._engine import scanning
from tests.orc.clock import after, virtual


@pytest.mark.parametrize(("limit", "fewest", "most"), [(10, 1, 20), (None, 2000, 2000)])
@pytest.mark.anyio
async def test_only_limited_sites_share_tasks_whatever_stands_before_them(limit, fewest, most):
    tasks = set()

    async def work(x):
        await anyio.lowlevel.checkpoint()
        tasks.add(anyio.get_current_task().coro)
        return x

    a, b = site(work, limit=limit), site(work, limit=limit)
    f = each(range(1000)) >> (lambda i: timeout(retry(a(i)) >> b, 99))
    assert await collect(f) == list(range(1000))
    assert fewest <= len(tasks) <= most


@virtual
async def test_sites_that_are_made_anew_leave_few_idle_tasks():
    def step(x):
        assert len(anyio.get_running_tasks()) < 50
        return site(after.__wrapped__, limit=1)(1, x)

    f = let(0)
    for _ in range(200):
        f >>= step
    assert await f == 0


@site(limit=5)
async def look_up(table, key):
    return table[key]


@pytest.mark.parametrize(
    "shape",
    [
        lambda call: where(let, let(1)) >> each(range(50)) >> call,
        lambda call: where(lambda x: each(range(50)) >> (lambda _: call(x)), after(1, 1)),
        lambda call: each(range(50)) >> (lambda k: where(call, after(k, k))),
    ],
)
@virtual
async def test_a_big_argument_is_looked_through_at_most_once(shape, monkeypatch):
    table, looks = dict.fromkeys(range(1000)), []

    def counting_map(fn, items):
        looks.append(len(items))
        return map(fn, items)

    monkeypatch.setattr(scanning, "map", counting_map, raising=False)
    assert await collect(shape(lambda key: look_up(table, key))) == [None] * 50
    assert looks.count(1000) <= 1


@virtual
async def test_a_variable_is_found_in_a_big_argument_that_has_grown():
    row = [0] * 1000

    def body(x):
        return look_up(row, 0) >> (lambda _: row.append(x) or look_up(row, -1))

    assert await where(body, after(1, "x")) == "x"


@virtual
async def test_each_waits_for_the_variables_among_its_items():
    async def items(x):
        yield x

    assert await collect(where(lambda x: each([x, 2, (x, 3)]), after(1, 1))) == [1, 2, (1, 3)]
    assert await collect(where(lambda x: each(items(x)), after(1, 1))) == [1]
    assert await collect(where(lambda x: each([x, 2]), stop)) == [2]


@virtual
async def test_each_event_reaches_its_observer_in_its_own_runs_context():
    request, seen = contextvars.ContextVar("request"), []
    limited = site(after.__wrapped__, limit=1)

    async def handle(n):
        request.set(n)
        with observe(lambda event: seen.append((n, request.get()))):
            await limited(1, n)

    async with scope() as s:
        for n in range(20):
            s.fork(handle, n)
    assert sorted(seen) == [(n, n) for n in range(20) for _ in range(3)]


@dataclasses.dataclass(frozen=True)
class Frozen(Exception):
    key: str


async def read_stream(f):
    async with stream(f) as values:
        async for _ in values:
            pass


async def observed(f):
    with observe(lambda event: None):
        await f


class Sink:
    async def put(self, value):
        pass

    freeze = put


@pytest.mark.parametrize("run", [collect, read_stream, observed, lambda f: into(f, Sink())])
@pytest.mark.anyio
async def test_an_exception_that_refuses_attributes_arrives_as_itself(run):
    @site
    async def fetch(key):
        raise Frozen(key)

    with pytest.raises(Frozen):
        await run(fetch("a") | fetch("b"))


class Blob:
    pass


async def refuse(blob):
    raise OSError


@pytest.mark.parametrize(
    "run",
    [
        lambda blob: site(refuse)(blob),
        lambda blob: site(refuse, limit=1)(blob),
        lambda blob: site(refuse, halts_on=OSError)(blob),
        lambda blob: collect(site(refuse, halts_on=OSError)(blob)),
        lambda blob: read_stream(site(refuse)(blob)),
        lambda blob: let(blob) >> refuse,
        lambda blob: let(blob) >> (lambda blob: Path("").read_text()),
        lambda blob: timeout(after(9, blob), 0),
        lambda blob: otherwise(retry(site(refuse, halts_on=OSError)(blob)), let(0)),
        lambda blob: join(let(blob), site(refuse, halts_on=OSError)(0)),
        lambda blob: where(lambda x: let((x, blob)), site(refuse)(0)),
    ],
)
@pytest.mark.asyncio
async def test_a_run_that_ended_badly_frees_its_data_without_the_collector(run):
    watch = weakref.ref(blob := Blob())
    gc.disable()
    try:
        try:
            await run(blob)
        except (OSError, Halted):
            del blob
        else:
            del blob
        for _ in range(5):
            await asyncio.sleep(0)
        assert watch() is None
    finally:
        gc.enable()


@pytest.mark.filterwarnings("ignore:coroutine .* was never awaited")  # One of anyio's.
@pytest.mark.asyncio
async def test_a_run_whose_task_is_cancelled_before_it_begins_is_no_empty_list():
    run = asyncio.create_task(collect(after(0, 1)))
    while not (calls := asyncio.all_tasks() - {run, asyncio.current_task()}):
        await asyncio.sleep(0)
    calls.pop().cancel()
    await asyncio.wait([run])
    assert run.cancelled() or isinstance(run.exception(), AbandonedError)
    del run
    gc.collect()
