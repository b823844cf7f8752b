"""A closed scope reports a deadlock, and nothing else as one."""

import anyio
import pytest

from lvish import Channel, DeadlockError, IVar, LMap, LSet, scope
from lvish.lowlevel import waiting_on_outside
from tests.kernel.reading import WAITING, reads, settle
from tests.testing.cancelling import hangers_on

pytestmark = pytest.mark.anyio


async def test_the_report_says_who_waits_on_what_and_where():
    price, table = IVar(name="price"), LMap(name="table")

    async def set_price():
        price.put(await table["tax"].get())

    with pytest.raises(DeadlockError) as caught:
        async with scope(closed=True) as s:
            s.fork(set_price)
            await price.get()
    line = set_price.__code__.co_firstlineno + 1
    report = str(caught.value)
    assert f"set_price at test_deadlock.py:{line} waits on key 'tax' of LMap 'table'" in report
    assert f"at test_deadlock.py:{line + 5} waits on IVar 'price' for a value" in report


async def test_a_long_report_is_cut_short():
    with pytest.raises(DeadlockError, match="and 11 more"):
        async with scope(closed=True) as s:
            for _ in range(60):
                s.fork(IVar().get)


async def test_an_open_scope_waits_for_a_put_from_outside():
    x = IVar()

    async def wait():
        async with scope():
            return await x.get()

    async with reads() as start:
        read = await start(wait)
        assert read.outcome is WAITING
        x.put(1)
        await settle()
    assert read.outcome == 1


@pytest.mark.parametrize(
    "pause", [lambda: anyio.sleep(0.005), lambda: anyio.to_thread.run_sync(int), settle]
)
async def test_a_task_in_a_timer_or_a_thread_is_not_stuck(pause):
    x = IVar()
    async with scope(closed=True) as s:
        result = s.fork(x.get)
        await pause()
        x.put(1)
    assert result.freeze() == 1


async def test_a_wait_with_a_deadline_is_not_stuck_but_the_next_may_be():
    with pytest.raises(DeadlockError, match="'second'"), anyio.fail_after(60):
        async with scope(closed=True):
            with anyio.move_on_after(0.005):
                await IVar(name="first").get()
            await IVar(name="second").get()


async def test_a_wait_on_the_outside_is_not_stuck():
    x = IVar()

    async def wait():
        async with scope(closed=True):
            with waiting_on_outside():
                return await x.get()

    async with reads() as start:
        read = await start(wait)
        x.put(1)
        await settle()
    assert read.outcome == 1


async def test_the_tasks_of_nested_scopes_count():
    async def nested():
        async with scope() as inner:
            inner.fork(IVar(name="deep").get)

    with pytest.raises(DeadlockError, match="'deep'"):
        async with scope(closed=True) as s:
            s.fork(nested)


async def test_a_nested_failure_that_is_caught_leaves_the_count_right():
    with pytest.raises(DeadlockError, match="'outer'"):
        async with scope(closed=True):
            with pytest.raises(DeadlockError, match="'inner'"):
                async with scope(closed=True) as inner:
                    inner.fork(IVar(name="inner").get)
            await settle()
            await IVar(name="outer").get()


@pytest.mark.parametrize(
    "register",
    [lambda s, *args: s.watch(*args), lambda s, *args: s.for_each(*args, limit=1)],
    ids=["watch", "for_each"],
)
async def test_a_stuck_handler_is_reported_though_work_is_queued_behind_it(register):
    items = LSet([1])
    with pytest.raises(DeadlockError, match="'never'"), anyio.fail_after(10):
        async with scope(closed=True) as s:
            register(s, items, lambda _: IVar(name="never").get())
            await settle()
            items.add(2)


async def send_all(channel, count, done):
    async with channel.writer() as out:
        for item in range(count):
            await out.send(item)
    done.put(True)


async def test_only_a_channel_that_blocks_all_progress_grows():
    held, flowing, done = Channel(1), Channel(1), IVar()
    async with scope(closed=True) as s, held.reader() as late, flowing.reader() as prompt:
        s.fork(send_all, held, 6, done)
        s.fork(send_all, flowing, 50, IVar())
        assert [item async for item in prompt] == list(range(50))
        await done.get()
        assert [item async for item in late] == list(range(6))
    assert (held.capacity, flowing.capacity) == (8, 1)


async def test_the_smallest_full_channel_grows_first():
    small, large, done = Channel(1), Channel(8), IVar()
    async with scope(closed=True) as s, small.reader(), large.reader():
        s.fork(send_all, large, 100, IVar())
        s.fork(send_all, small, 4, done)
        await done.get()
    assert (small.capacity, large.capacity) == (4, 8)


async def test_growth_stops_at_the_limit():
    channel = Channel(1, max_capacity=5, name="c")
    with pytest.raises(DeadlockError, match=r"Channel 'c' for room .*max_capacity, 5"):
        async with scope(closed=True) as s:
            s.fork(send_all, channel, 6, IVar())


async def shielded(x):
    with anyio.CancelScope(shield=True):
        await x.get()


async def in_a_cleanup(x):
    try:
        await IVar().get()
    finally:
        await shielded(x)


async def in_a_shielded_scope(x):
    with anyio.CancelScope(shield=True):
        async with scope() as s:
            s.fork(x.get)


async def in_the_cleanup_of_a_nested_scope(x):
    async with scope() as s:
        s.for_each(LSet([1]), lambda _: in_a_cleanup(x))
        await settle()
        s.cancel()


@pytest.mark.parametrize("forked", [True, False])
@pytest.mark.parametrize(
    "wait", [shielded, in_a_cleanup, in_a_shielded_scope, in_the_cleanup_of_a_nested_scope]
)
async def test_a_wait_behind_a_shield_is_reported(wait, forked):
    x = IVar(name="hidden")
    with pytest.raises(DeadlockError, match="'hidden'"):
        async with scope(closed=True) as s:
            if forked:
                s.fork(wait, x)
            else:
                await wait(x)
    assert hangers_on(x) == []


async def test_a_cleanup_that_is_stuck_does_not_hold_back_a_failure():
    with pytest.raises(KeyError, match="'hidden'"):
        async with scope(closed=True) as s:
            s.fork(in_a_cleanup, IVar(name="hidden"))
            await settle()
            raise KeyError


async def test_a_shielded_wait_that_a_cleanup_frees_is_left_to_finish():
    x = IVar()

    async def put_when_stopped():
        try:
            await IVar().get()
        finally:
            with anyio.CancelScope(shield=True):
                await settle()
            x.put(1)

    with pytest.raises(DeadlockError):
        async with scope(closed=True) as s:
            waited = s.fork(shielded, x)
            s.fork(put_when_stopped)
    assert waited.freeze() is None


async def test_a_shielded_wait_with_a_deadline_is_not_stuck():
    with anyio.move_on_after(0.01):
        async with scope(closed=True):
            with anyio.move_on_after(0.02, shield=True) as own:
                await IVar().get()
    assert own.cancelled_caught


async def test_a_failure_that_was_handled_leaves_the_count_right():
    with pytest.raises(DeadlockError, match="'outer'") as caught:
        async with scope(closed=True):
            with pytest.raises(KeyError):
                async with scope() as inner:
                    inner.fork(IVar().get)
                    inner.watch(LSet([1]), lambda _: IVar().get())
                    inner.for_each(LSet([1, 2]), lambda _: IVar().get(), limit=1)
                    await settle()
                    raise KeyError
            await IVar(name="outer").get()
    assert len(str(caught.value).splitlines()) == 3


async def test_the_report_names_a_limit_and_the_elements_on_both_sides_of_it():
    table = LMap(name="table")

    async def build(name):
        table[name].put(name == "base" or await table["base"].get())

    with pytest.raises(DeadlockError) as caught:
        async with scope(closed=True) as s:
            s.for_each(LSet(["app", "web", "base"]), build, limit=2)
    report = str(caught.value)
    assert "for a value, while handling 'web'" in report
    assert "build, limit=2) at test_deadlock.py" in report
    assert "is full with ['app', 'web'], so ['base'] cannot start" in report
