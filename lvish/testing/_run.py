"""One run of a program, on a loop of its own, from the first step to the last cleanup."""

from __future__ import annotations

import asyncio
import contextlib
import inspect
import linecache
import os
import threading
from collections.abc import Awaitable, Callable
from contextvars import Context
from typing import Any

import attrs

from .. import DeadlockError
from .._backend.frames import awaited_frames
from ..lowlevel import tracing
from ._latency import Delays, schedule_of
from ._loop import OutOfSteps, SeededLoop, Stuck
from ._trace import Trace, show

_LIBRARIES = frozenset({"anyio", "asyncio", "contextlib", "lvish"})
_MOST_LISTED = 50
_CLEANUP_STEPS = 100_000
_CLEANUP_ATTEMPTS = 10


@attrs.frozen(eq=False)
class Run:
    """How the run of `seed` ended: with `error`, or if that is None, with `value`."""

    seed: int
    trace: Trace
    value: Any = None
    error: BaseException | None = None


@attrs.frozen
class Program:
    """A function to run, and all that its runs have in common."""

    fn: Callable[[], Awaitable[Any]]
    latency: float
    max_steps: int
    context: Context
    interrupt: threading.Event = attrs.field(factory=threading.Event)

    def run(self, seed: int) -> Run:
        return self.context.copy().run(self._run, seed)

    def _run(self, seed: int) -> Run:
        trace = Trace(Delays(seed, self.latency))
        loop = SeededLoop(schedule_of(seed), self.max_steps, self.interrupt)
        try:
            with tracing(trace):
                main = loop.create_task(self._main(), name="main")
            try:
                loop.run_until_complete(main)
            except Stuck:
                problem = "can never finish: every task is waiting, and no timer is set"
                remedy = "add the missing put, send or release"
                return Run(seed, trace, error=_deadlock(loop, seed, problem, remedy))
            except OutOfSteps:
                # Not an outcome to compare: a hundred such runs would take too long.
                problem = f"had not finished after {self.max_steps:,} steps"
                remedy = "look for a loop that never ends, or raise max_steps"
                raise _deadlock(loop, seed, problem, remedy) from None
            except (Exception, asyncio.CancelledError) as error:
                return Run(seed, trace, error=error)
            return Run(seed, trace, main.result())
        finally:
            trace.recording = False
            _shut_down(loop)

    async def _main(self) -> Any:
        started = self.fn()
        if not inspect.isawaitable(started):
            raise TypeError(
                f"check_determinism needs an async function, but {self.fn!r} returned "
                f"{show(started)}; define it with `async def`"
            )
        return await started


def _deadlock(loop: SeededLoop, seed: int, problem: str, remedy: str) -> DeadlockError:
    tasks = loop.tasks()
    lines = [f"{task.get_name()} {_whereabouts(task)}" for task in tasks[:_MOST_LISTED]]
    if len(tasks) > _MOST_LISTED:
        lines.append(f"... and {len(tasks) - _MOST_LISTED} more")
    listing = "\n  ".join(lines)
    return DeadlockError(f"the run with seed {seed} {problem}:\n  {listing}\n{remedy}")


def _whereabouts(task: asyncio.Task[Any]) -> str:
    """The innermost line of the user's own code in the chain of awaits."""
    found = "waits inside a library"
    for frame in awaited_frames(task.get_coro()):
        if frame.f_globals.get("__name__", "").partition(".")[0] not in _LIBRARIES:
            path, number = frame.f_code.co_filename, frame.f_lineno
            source = linecache.getline(path, number).strip()
            found = f"at {os.path.basename(path)}:{number}" + (source and f": {source}")
    return found


def _shut_down(loop: SeededLoop) -> None:
    """Do what `asyncio.run` does at its end, but give up on a cleanup that cannot finish."""
    loop.interrupt = threading.Event()
    with contextlib.closing(loop):
        for attempt in range(_CLEANUP_ATTEMPTS):
            if not (tasks := loop.tasks()):
                break
            # The main task goes first and alone, so that it stops its children in its own way.
            if attempt == 0 and tasks[0].get_name() == "main":
                del tasks[1:]
            for task in tasks:
                task.cancel()
            _finish(loop, asyncio.gather(*tasks, return_exceptions=True))
        _finish(loop, loop.shutdown_asyncgens())
        _finish(loop, loop.shutdown_default_executor())


def _finish(loop: SeededLoop, cleanup: Awaitable[object]) -> None:
    loop.steps_left = _CLEANUP_STEPS
    with contextlib.suppress(Stuck, OutOfSteps):
        loop.run_until_complete(cleanup)
