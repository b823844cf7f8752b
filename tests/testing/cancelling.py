"""Cancelling a program after each one of its steps in turn, and looking at what is left.

A *case* is an async function that sets a program up and returns `(block, aftermath)`. `block()` is
what gets cancelled. `aftermath()` runs once it has ended, and asserts that nothing was lost.
"""

import asyncio
import gc
import itertools
import os
from collections import deque
from functools import partial

import anyio
import trio.testing

from lvish import LVar
from lvish._kernel.scopes.handlers import Handler
from lvish._kernel.tasks.waiter import Waiter
from lvish.testing import check_determinism

SEEDS = range(100 if os.environ.get("LVISH_SOAK") else 2)


class Expected(Exception):
    """A failure that a case raises on purpose."""


class Trigger:
    """Calls `cancel` after each of the given task steps, counted from the call to `arm`."""

    def __init__(self, *steps):
        self.steps = steps
        self.fired = False
        self.arm(None)

    def arm(self, cancel):
        self.cancel = cancel
        self.count = itertools.count()

    def after_task_step(self, task=None):
        if self.cancel is not None and next(self.count) in self.steps:
            self.fired = True
            self.cancel()


async def guarded(block, trigger, cancel):
    others = {task.id for task in anyio.get_running_tasks()}
    trigger.arm(cancel)
    try:
        await block()
    except Expected:
        pass
    finally:
        trigger.arm(None)
        left = [task.name for task in anyio.get_running_tasks() if task.id not in others]
        assert not left, f"these tasks outlived the block: {left}"


async def by_cancel_scope(block, trigger):
    with anyio.CancelScope() as outside:
        await guarded(block, trigger, outside.cancel)
        await anyio.sleep(0)
    assert outside.cancelled_caught == trigger.fired


async def by_task_cancel(block, trigger):
    task = asyncio.create_task(guarded(block, trigger, lambda: task.cancel()))
    await asyncio.wait([task])
    assert task.cancelled() == trigger.fired, f"the cancellation was swallowed: {task}"
    if not trigger.fired:
        task.result()


async def by_asyncio_timeout(block, trigger):
    timed_out = False
    try:
        async with asyncio.timeout(None) as timeout:
            await guarded(block, trigger, partial(timeout.reschedule, 0))
            await asyncio.sleep(0)
    except TimeoutError:
        timed_out = True
    assert timed_out == trigger.fired, "the timeout was swallowed"
    assert asyncio.current_task().cancelling() == 0


async def attempt(case, way, trigger):
    block, aftermath = await case()
    await way(block, trigger)
    await aftermath()


def on_asyncio(case, way, trigger, seed):
    async def main():
        loop = asyncio.get_running_loop()
        step = loop._step

        def step_and_count(*args):
            step(*args)
            trigger.after_task_step()

        loop._step = step_and_count
        await anyio.sleep(0)
        await attempt(case, way, trigger)

    check_determinism(main, runs=1, seed=seed, max_steps=20_000)


def on_trio(case, way, trigger, seed):
    async def main():
        with trio.fail_after(1e6):
            await attempt(case, way, trigger)

    trio.run(main, clock=trio.testing.MockClock(autojump_threshold=0), instruments=[trigger])


WAYS = {
    "cancel scope": (on_asyncio, by_cancel_scope, [0]),
    "Task.cancel": (on_asyncio, by_task_cancel, [0]),
    "Task.cancel thrice": (on_asyncio, by_task_cancel, [0, 2, 5]),
    "asyncio.timeout": (on_asyncio, by_asyncio_timeout, [0]),
    "trio": (on_trio, by_cancel_scope, [0]),
}


def cancel_at_every_step(case, way_name, seeds=SEEDS):
    """Return the number of runs that were cancelled."""
    run, way, offsets = WAYS[way_name]
    cancelled = 0
    for seed in seeds:
        for step in itertools.count():
            trigger = Trigger(*(step + offset for offset in offsets))
            try:
                run(case, way, trigger, seed)
            except BaseException as error:
                error.add_note(f"cancelled by {way_name} after step {step}, with seed {seed}")
                raise
            if not trigger.fired:
                break
            cancelled += 1
    return cancelled


def hangers_on(*lvars):
    """The waiters and handlers that `lvars` still hold, in whatever field."""
    found, seen, stack = [], set(), list(lvars)
    while stack:
        if id(item := stack.pop()) in seen:
            continue
        seen.add(id(item))
        if isinstance(item, Waiter | Handler):
            found.append(item)
        elif isinstance(item, LVar | dict | list | tuple | set | deque) or type(
            item
        ).__module__.startswith(("lvish.", "sortedcontainers.")):
            stack += gc.get_referents(item)
    return found
