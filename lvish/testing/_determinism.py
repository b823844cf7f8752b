"""`check_determinism`: run a program under many schedules and compare how it ends."""

from __future__ import annotations

import asyncio
import contextlib
import inspect
import math
import numbers
import secrets
from collections.abc import Awaitable, Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextvars import Context, copy_context
from typing import Any, TypeVar

from anyio.lowlevel import current_token

from ..lowlevel import require_count
from ._errors import NondeterminismError
from ._latency import undelayed
from ._outcomes import agree, disagreement, equal, froze_early, spelled
from ._run import Program, Run
from ._trace import show, without_accidents

T = TypeVar("T")

_SEARCH = 10  # Fewer runs than this are a replay of just those seeds.


def check_determinism(
    fn: Callable[[], Awaitable[T]],
    runs: int = 100,
    seed: int | None = None,
    *,
    latency: float = 0.0,
    eq: Callable[[T, T], object] | None = None,
    max_steps: int = 1_000_000,
) -> T:
    """Run `fn()` under many schedules, with virtual time, and return its one result.

    This is a plain call, and it also works inside a running asyncio or trio test. Each run gets a
    new asyncio event loop, so `fn` must make its own LVars and other state. If every run raises
    the same exception, that exception is raised.

    Args:
        fn: An async function of no arguments.
        runs: How many schedules to try.
        seed: The first run's seed, random by default. Later runs count up from it, so
            `runs=1, seed=n` replays the run that had seed `n`.
        latency: Each Orc site call takes up to this many virtual seconds longer. From 10 runs up,
            a schedule in which a call was delayed is also run without delays.
        eq: Compares two results, in place of `==`.
        max_steps: How often tasks may resume in one run before it counts as endless.

    Raises:
        NondeterminismError: Two runs ended differently.
        DeadlockError: No run can finish, or one used up `max_steps`.
    """
    if not callable(fn):
        if inspect.iscoroutine(fn):
            fn.close()
        raise TypeError(
            f"check_determinism calls a function once for each run, and cannot call {fn!r}; "
            "pass `main`, not `main()`, or wrap it as `lambda: main(x)`"
        )
    runs = require_count(runs, "runs", 1)
    seed = secrets.randbelow(10**9) if seed is None else require_count(seed, "seed")
    if not isinstance(latency, numbers.Real):
        raise TypeError(f"latency must be a number of seconds, not {latency!r}")
    if not 0 <= float(latency) < math.inf:
        raise ValueError(f"latency must be finite and not negative, not {latency!r}")
    if eq is not None and not callable(eq):
        raise TypeError(f"eq must be a function of two results, not {eq!r}")
    program = Program(fn, float(latency), require_count(max_steps, "max_steps", 1), _context())
    seeds = range(seed, seed + runs)
    if _in_event_loop():
        # A thread can run only one loop at a time.
        with ThreadPoolExecutor(1, "check_determinism") as thread:
            try:
                run = thread.submit(_compare, program, seeds, eq or equal).result()
            finally:
                program.interrupt.set()
    else:
        run = _compare(program, seeds, eq or equal)
    if run.error is not None:
        raise run.error
    result: T = run.value
    return result


def _in_event_loop() -> bool:
    for probe in (asyncio.get_running_loop, current_token):
        with contextlib.suppress(RuntimeError):
            probe()
            return True
    return False


def _context() -> Context:
    """The caller's context variables, less those that tie it to a scope or to its own loop."""
    context = Context()
    for variable, value in copy_context().items():
        if not variable.name.startswith(("lvish.task", "current_async_library")):
            context.run(variable.set, value)
    return context


def _runs(program: Program, seeds: range) -> Iterator[Run]:
    twins = []
    for seed in seeds:
        run = program.run(seed)
        if run.trace.delays.last is not None and len(seeds) >= _SEARCH:
            twins.append(undelayed(seed))
        yield run
    yield from map(program.run, twins)


def _compare(program: Program, seeds: range, eq: Callable[[Any, Any], object]) -> Run:
    """Return the first run, if all agree."""
    first: Run | None = None
    first_result = ""
    frozen: Run | None = None
    count = frozen_count = 0
    for run in _runs(program, seeds):
        count += 1
        if froze_early(run):
            # Go on: this is the safe kind of nondeterminism only if the other runs all agree.
            frozen = frozen or run
            frozen_count += 1
        elif first is None:
            first, first_result = run, spelled(run.value)
        elif not agree(first, run, eq):
            headline = "two runs ended differently:"
            raise disagreement(first, run, headline, _remedy(program, first, run, eq))
        elif spelled(first.value) != first_result:
            raise _shared_result(first, first_result, run)
    if first is None or frozen is None:
        only = first or frozen
        assert only is not None
        return only
    if first.error is not None:
        headline = "two runs failed differently:"
        raise disagreement(first, frozen, headline, _replay(program, frozen))
    raise disagreement(
        first,
        frozen,
        f"{frozen_count} of {count} runs raised FrozenError, and the rest gave one result:",
        "This is safe nondeterminism: no run gave a wrong answer, but a freeze races with a put. "
        f"Freeze after the scope, or use run_then_freeze.\n{_replay(program, frozen)}",
        safe=True,
    )


def _remedy(program: Program, a: Run, b: Run, eq: Callable[[Any, Any], object]) -> str:
    if a.error is b.error and without_accidents(spelled(a.value)) == without_accidents(
        spelled(b.value)
    ):
        return "The results look alike but are not equal. Return plain values, or pass eq=."
    if not agree(a, program.run(a.seed), eq):
        return (
            f"Seed {a.seed} ended differently when it was run again, so more than the schedule "
            "varies. Look for state that outlives a run, random numbers, the wall clock or threads."
        )
    return _replay(program, b)


def _replay(program: Program, run: Run) -> str:
    latency = f", latency={program.latency}" if program.latency else ""
    return f"Replay a run with check_determinism(fn, runs=1, seed={run.seed}{latency})."


def _shared_result(first: Run, before: str, later: Run) -> NondeterminismError:
    """Results that share an object are always equal, so `==` cannot see this."""
    return NondeterminismError(
        f"the run with seed {later.seed} changed the result of the run with seed {first.seed}, "
        f"from {before[:200]} to {show(first.value)}; make that object inside the function, "
        "so that each run has its own",
        (first.seed, later.seed),
        (first.value, later.value),
    )
