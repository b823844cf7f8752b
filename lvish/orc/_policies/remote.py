"""Limits and rates that hold over many processes. Waiting for those takes a task."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import nullcontext

from ..._remote import RemoteLimit, RemoteRate
from .._engine.backlogs import BUFFER, weight_of_one
from .._engine.calls import Attempt, Call, Wrapper
from .retry import Retries

_WEIGHT = weight_of_one(BUFFER)


def entrance(
    limits: Sequence[RemoteLimit],
    rates: Sequence[RemoteRate],
    retries: Retries | None,
) -> Wrapper:
    def wrap(inner: Attempt) -> Attempt:
        async def attempt(call: Call) -> object:
            call.weigh(_WEIGHT)
            ended: list[object] = []
            try:
                async with limits[0].hold(*limits[1:]) if limits else nullcontext():
                    if rates:
                        await rates[0].admit(*rates[1:])
                    call.weigh(0)
                    ended.append(await heeded(call))
            except BaseException:
                if not ended:  # Otherwise it came in giving the slot back, and the result stands.
                    raise
            return ended[0]

        async def heeded(call: Call) -> object:
            try:
                return await inner(call)
            except Exception as error:
                if rates and retries is not None and (seconds := retries.hold_back_for(error)):
                    for rate in rates:
                        await rate.hold_back(seconds)
                raise

        return attempt

    return wrap
