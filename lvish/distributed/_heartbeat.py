"""Renews leases from a thread with its own event loop and connections.

So a process keeps its leases while a handler blocks the store's loop, or a long transfer fills the
store's connection. It loses them only when it dies, is suspended or is cut off.
"""

from __future__ import annotations

import contextvars
from collections.abc import Awaitable, Callable, Generator
from contextlib import ExitStack, suppress
from typing import TypeAlias

import anyio
from anyio.from_thread import BlockingPortal, start_blocking_portal

from .._blocks import block
from ._address import Address
from ._errors import StoreError
from ._link import Link

Renewal: TypeAlias = Callable[[Link], Awaitable[object]]

_BEATS_PER_LEASE = 4
_SHORTEST_BEAT = 0.005
_LEAST_TIMEOUT = 3.0


def beat_for(lease: float) -> float:
    """The seconds between renewals of a lease."""
    return max(lease / _BEATS_PER_LEASE, _SHORTEST_BEAT)


class Heartbeat:
    """Starts its thread for the first lease, and keeps it until `close`."""

    def __init__(self, address: Address) -> None:
        self._address = address
        self._renewals: dict[float, set[Renewal]] = {}
        self._thread = ExitStack()
        self._portal: BlockingPortal | None = None
        self._closed = False

    @block
    def renewing(self, lease: float, renewal: Renewal) -> Generator[None, None, None]:
        """During the block, call `renewal` in the thread several times in each `lease`."""
        if lease not in self._renewals:
            self._renewals[lease] = set()
            # An empty context, or the thread would keep the caller's scope alive.
            contextvars.Context().run(self._start, lease)
        self._renewals[lease].add(renewal)
        try:
            yield
        finally:
            self._renewals[lease].remove(renewal)

    def _start(self, lease: float) -> None:
        if self._closed:
            return  # The holder is about to find that out.
        if self._portal is None:
            self._portal = self._thread.enter_context(start_blocking_portal(name="lvish heartbeat"))
        self._portal.start_task_soon(self._beat, lease)

    async def _beat(self, lease: float) -> None:
        async def renew(renewal: Renewal) -> None:
            with suppress(StoreError):  # The holder's own calls report what lasts.
                await renewal(link)

        # With this timeout, the link gives up on a silent connection before the lease is over.
        link = Link(self._address, max(lease, _LEAST_TIMEOUT))
        async with anyio.create_task_group() as tasks:
            tasks.start_soon(link.run)
            while True:
                await anyio.sleep(beat_for(lease))
                async with anyio.create_task_group() as round_:
                    for renewal in self._renewals[lease].copy():
                        round_.start_soon(renew, renewal)

    def close(self) -> None:
        self._closed = True
        with self._thread:
            if self._portal is not None:
                contextvars.Context().run(self._portal.call, self._portal.stop, True)
