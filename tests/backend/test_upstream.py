"""What lvish/_backend leans on. A failure here means that asyncio, anyio or trio has changed."""

import asyncio
import threading
from contextlib import AsyncExitStack, nullcontext, suppress

import anyio
import pytest
import trio
from anyio._backends._asyncio import CancelScope

from lvish._backend import cancellation
from lvish._backend.frames import awaited_frames, under_timeout
from lvish._backend.grace import graceful_scopes
from lvish._backend.interrupts import interruptible, protected, tell_trio
from lvish._backend.scheduling import is_idle_anyio_worker, started_by_anyio, task_stepped_by
from lvish._backend.threads import call_soon_threadsafe


@pytest.mark.asyncio
async def test_a_cancel_scope_names_itself_in_its_message():
    with anyio.CancelScope() as other, anyio.CancelScope() as scope:
        scope.cancel()
        with pytest.raises(asyncio.CancelledError) as caught:
            await anyio.sleep_forever()
    assert cancellation.came_from(scope, caught.value)
    assert not cancellation.came_from(other, caught.value)


@pytest.mark.asyncio
async def test_gather_loses_that_message_but_the_scope_takes_its_request_back():
    async def swallow():
        with suppress(asyncio.CancelledError):
            asyncio.get_running_loop().call_soon(scope.cancel)
            await anyio.sleep_forever()

    with pytest.raises(asyncio.CancelledError), anyio.CancelScope() as scope:
        await asyncio.gather(swallow())
    assert cancellation.requests_standing() == 0


@pytest.mark.asyncio
async def test_a_request_counts_as_delivered_only_once_it_is_raised():
    asyncio.current_task().cancel()
    assert (cancellation.requests_standing(), cancellation.requests_delivered()) == (1, 0)
    with suppress(asyncio.CancelledError):
        await asyncio.sleep(0)
    assert cancellation.requests_delivered() == 1
    asyncio.current_task().uncancel()


@pytest.mark.asyncio
@pytest.mark.parametrize("settled", [True, False])
async def test_the_debt_of_a_task_wipes_out_a_request_to_its_host_unless_settled(settled):
    async def child():
        with suppress(asyncio.CancelledError), anyio.CancelScope() as inner:
            inner.cancel()
            try:
                await anyio.sleep_forever()
            finally:
                tasks.cancel_scope.cancel()
        if settled:
            cancellation.settle_requests(own)

    host = asyncio.current_task()
    host.cancel()
    with suppress(asyncio.CancelledError):
        await asyncio.sleep(0)
    async with anyio.create_task_group() as tasks:
        own = cancellation.start_task(tasks, child(), "child")
    assert host.cancelling() == settled
    host.uncancel()


def test_a_task_handle_has_a_cancel_scope():
    assert cancellation._HANDLE_HAS_SCOPE


@pytest.mark.anyio
@pytest.mark.parametrize("borrowed", [True, False])
async def test_the_scope_of_a_task_stops_that_task_alone(borrowed, monkeypatch):
    monkeypatch.setattr(cancellation, "_HANDLE_HAS_SCOPE", borrowed)
    async with anyio.create_task_group() as tasks:
        own = cancellation.start_task(tasks, anyio.sleep_forever(), "sleeper")
        own.deadline = anyio.current_time()
    assert own.cancelled_caught
    assert not tasks.cancel_scope.cancel_called


@pytest.mark.asyncio
async def test_a_scope_keeps_its_tasks_and_passes_a_cancellation_down_through_one_method():
    origins = []

    class Spy(CancelScope):
        def __new__(cls):
            return object.__new__(cls)

        def _deliver_cancellation(self, origin):
            origins.append(origin)
            return super()._deliver_cancellation(origin)

    task = asyncio.current_task()
    with anyio.CancelScope() as outer, Spy() as spy, anyio.CancelScope() as inner:
        assert (spy._host_task, spy._child_scopes, spy._tasks) == (task, {inner}, set())
        assert inner._tasks == {task}
        outer.cancel()
        assert (origins, task.cancelling()) == ([outer], 0)  # Not while the task runs.
        await anyio.sleep_forever()
    assert (outer.cancelled_caught, task.cancelling()) == (True, 0)


@pytest.mark.asyncio
@pytest.mark.parametrize("graceful", [True, False])
async def test_a_scope_cancels_at_every_tick_but_through_a_graceful_one_only_once(graceful):
    strikes = 0
    with anyio.CancelScope() as outer, graceful_scopes()(60) if graceful else nullcontext():
        outer.cancel()
        for _ in range(5):
            try:
                await asyncio.sleep(0)
            except asyncio.CancelledError:
                strikes += 1
    assert strikes == (1 if graceful else 5)
    assert asyncio.current_task().cancelling() == 0


async def timed():
    async with asyncio.timeout(60):
        await anyio.sleep_forever()


async def timed_on_a_stack():
    async with AsyncExitStack() as stack:
        await stack.enter_async_context(asyncio.timeout(60))
        await anyio.sleep_forever()


async def generator(wait):
    yield await wait()


class Iterator:
    def __init__(self, wait):
        self.wait = wait

    async def __anext__(self):
        await self.wait()


class Delegating(Iterator):
    def __await__(self):
        return self.wait().__await__()


class Stepping(Iterator):
    def __await__(self):
        coroutine = self.wait()
        try:
            yield coroutine.send(None)
        except BaseException as error:
            coroutine.throw(error)


@pytest.mark.asyncio
@pytest.mark.parametrize("wait", [timed, timed_on_a_stack, anyio.sleep_forever])
@pytest.mark.parametrize(
    "wrap",
    [
        lambda wait: wait(),
        lambda wait: anext(generator(wait)),
        lambda wait: anext(generator(wait), None),
        lambda wait: anext(Iterator(wait), None),
        Delegating,
        Stepping,
    ],
    ids=["await", "anext", "default", "iterator", "delegating", "stepping"],
)
async def test_the_frame_walk_sees_through_wrappers(wrap, wait):
    async def outer():
        await wrap(wait)

    task = asyncio.create_task(outer())
    await asyncio.sleep(0)
    names = [frame.f_code.co_name for frame in awaited_frames(task.get_coro())]
    found = under_timeout(task.get_coro())
    task.cancel()
    await asyncio.wait([task])
    assert wait.__name__ in names
    assert found == (wait is not anyio.sleep_forever)


def test_trio_puts_off_ctrl_c_in_protected_code_only():
    @interruptible
    def users():
        return trio.lowlevel.currently_ki_protected()

    @protected
    def ours():
        return trio.lowlevel.currently_ki_protected(), users()

    async def main():
        tell_trio()
        return ours()

    assert trio.run(main) == (True, False)


@pytest.mark.anyio
async def test_a_thread_reaches_the_loop_without_waiting_for_it():
    called = anyio.Event()
    thread = threading.Thread(target=call_soon_threadsafe(), args=[called.set])
    thread.start()
    thread.join()
    assert not called.is_set()
    await called.wait()


@pytest.mark.parametrize("backend", ["asyncio", "trio"])
def test_a_call_to_a_loop_that_has_closed_is_dropped(backend):
    async def main():
        return call_soon_threadsafe()

    calls = []
    anyio.run(main, backend=backend)(lambda: calls.append(1))
    assert calls == []


def test_the_steps_of_a_task_can_be_told_from_other_callbacks():
    stepped = []

    class Loop(asyncio.SelectorEventLoop):
        def call_soon(self, callback, *args, context=None):
            stepped.append(task_stepped_by(callback))
            return super().call_soon(callback, *args, context=context)

    async def main():
        task = asyncio.current_task()
        await asyncio.sleep(0)
        await asyncio.sleep(1e-9)
        asyncio.get_running_loop().call_soon(task.get_name)
        return stepped.count(task), stepped[-1]

    with asyncio.Runner(loop_factory=Loop) as runner:
        assert runner.run(main()) == (3, None)


@pytest.mark.asyncio
async def test_the_tasks_and_idle_workers_of_anyio_can_be_told_from_others():
    async def ask():
        return started_by_anyio(asyncio.current_task())

    async with anyio.create_task_group() as tasks:
        assert await tasks.start_soon(ask)
    assert not await asyncio.create_task(ask())
    assert not await anyio.to_thread.run_sync(
        lambda: is_idle_anyio_worker(threading.current_thread())
    )
    worker = await anyio.to_thread.run_sync(threading.current_thread)
    with anyio.fail_after(30):
        while not is_idle_anyio_worker(worker):
            await anyio.sleep(0.001)
