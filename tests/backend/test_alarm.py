"""The alarm that uses asyncio's own futures must act as the one that uses only anyio."""

import asyncio
import math

import anyio
import pytest
from anyio.lowlevel import current_token

from lvish._backend.alarm import Alarm

pytestmark = pytest.mark.anyio


@pytest.fixture(params=["native", "portable"])
async def alarm(request):
    alarm = Alarm.on(current_token().native_token) if request.param == "native" else Alarm()
    yield alarm
    alarm.close()


async def ring(alarm):
    alarm.ring()
    alarm.ring()


async def test_on_asyncio_the_token_is_the_loop_and_gets_a_bare_future(anyio_backend):
    alarm = Alarm.on(current_token().native_token)
    sleep = alarm.sleep()
    assert isinstance(sleep, asyncio.Future) == (anyio_backend != "trio")
    alarm.ring()
    await sleep


async def test_a_deadline_is_on_the_clock_of_anyio(alarm):
    deadline = anyio.current_time() + 0.02
    with anyio.fail_after(30):
        await alarm.sleep(deadline)
    assert alarm.reached == deadline
    assert anyio.current_time() > deadline - 0.017  # A loop may wake a clock tick early.


async def test_a_ring_ends_one_sleep_and_the_deadline_serves_the_next(alarm):
    async with anyio.create_task_group() as tasks:
        tasks.start_soon(ring, alarm)
        await alarm.sleep(anyio.current_time() + 60)
    assert alarm.reached == -math.inf
    deadline = anyio.current_time()
    rung = alarm.sleep(deadline)
    alarm.ring()
    await rung
    await alarm.sleep(deadline)
    assert alarm.reached == deadline


async def test_a_cancel_scope_ends_a_sleep_and_a_late_ring_is_harmless(alarm):
    with anyio.move_on_after(0) as outer:
        await alarm.sleep(anyio.current_time() + 60)
    alarm.ring()
    assert outer.cancelled_caught
    assert alarm.reached == -math.inf


@pytest.mark.parametrize("anyio_backend", ["asyncio"])
async def test_a_closed_alarm_leaves_no_timer(anyio_backend):
    alarm = Alarm.on(asyncio.get_running_loop())
    sleep = alarm.sleep(anyio.current_time())
    alarm.close()
    await anyio.sleep(0.001)  # Timers fire in order, so the alarm's would have come first.
    assert not sleep.done()
