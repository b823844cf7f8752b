"""Limits and rates that hold over many processes. Waiting for those takes a task."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import nullcontext

import anyio

from ..._remote import RemoteLimit, RemoteRate
from .._engine.backlogs import BUFFER, weight_of_one
from .._engine.calls import Attempt, Call, Wrapper
from .breaker import AfterQueues, renewed_permit
from .retry import Retries

_WEIGHT = weight_of_one(BUFFER)


def entrance(
    limits: Sequence[RemoteLimit],
    rates: Sequence[RemoteRate],
    retries: Retries | None,
    breaker: AfterQueues | None,
) -> Wrapper:
    def wrap(inner: Attempt) -> Attempt:
        async def attempt(call: Call) -> object:
            call.weigh(_WEIGHT)
            ended: list[object] = []
            try:
                async with limits[0].hold(*limits[1:]) if limits else nullcontext():
                    if rates:
                        if breaker is not None:  # A start that has been counted cannot be returned.
                            renewed_permit(call)
                        await rates[0].admit(*rates[1:])
                    if breaker is not None:
                        breaker.admit(call)
                    call.weigh(0)
                    ended.append(await heeded(call))
            except (Exception, anyio.get_cancelled_exc_class()):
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
