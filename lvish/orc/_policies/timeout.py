"""`timeout=` and `grace=`: stopping a site's code."""

from __future__ import annotations

import asyncio
import math

import anyio
from anyio.lowlevel import checkpoint_if_cancelled

from ..._backend.grace import graceful_scopes
from .._engine.calls import Attempt, Call
from .._engine.discards import owned
from .._engine.executors import Late
from .sharing import Flight
from .undo import note_late_result


def _timed_out(name: str, seconds: float) -> TimeoutError:
    return TimeoutError(f"{name} took more than its timeout of {float(seconds):g} s")


def timed(inner: Attempt, seconds: float) -> Attempt:
    async def attempt(call: Call) -> object:
        with anyio.CancelScope(deadline=call.run.now() + seconds):
            return await inner(call)
        raise _timed_out(call.name, seconds)

    return inner if seconds == math.inf else attempt


def queued_by_executor(inner: Attempt) -> Attempt:
    async def attempt(call: Call) -> object:
        try:
            return await inner(call)
        except anyio.get_cancelled_exc_class():
            call.begun -= 1  # A job that has started ends with its outcome instead.
            raise

    return attempt


def timed_by_executor(inner: Attempt, seconds: float) -> Attempt:
    async def attempt(call: Call) -> object:
        result = await inner(call)
        if type(result) is Late:
            late = result.result
            for caller, value in call.parts(late) if isinstance(call, Flight) else [(call, late)]:
                note_late_result(caller, value)
                call.run.discard(owned(value, call.callee.discard))
            raise _timed_out(call.name, seconds)
        return result

    return attempt


def graceful(inner: Attempt, seconds: float) -> Attempt:
    async def attempt(call: Call) -> object:
        if not isinstance(call.run.loop, asyncio.AbstractEventLoop):
            return await inner(call)
        with graceful_scopes()(seconds):
            return await inner(call)
        await checkpoint_if_cancelled()
        raise AssertionError("the grace ran out, though nothing had cancelled the call")

    return attempt
