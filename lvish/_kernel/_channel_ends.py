"""The writing and reading ends of a channel.

Every operation does all its waiting first and then moves items with no await in between. So one
that is cancelled has moved nothing.

Each end holds a credit: the number of operations it may do before it must look at the channel and
pass a checkpoint again. Closing, freezing and failing take the writer's credit away, and
it is good only on the channel's own thread.

An end that must wait first passes a plain checkpoint, which costs half as much as parking and is
enough when the other end is running. If it was not enough, the next few waits park at once.
"""

from __future__ import annotations

from collections import deque
from collections.abc import Iterable, Sized
from itertools import islice
from threading import get_ident
from types import TracebackType
from typing import TYPE_CHECKING

import anyio
from anyio.abc import ObjectReceiveStream, ObjectSendStream
from anyio.lowlevel import checkpoint, checkpoint_if_cancelled

from .._checks import require_count
from ..lattices._lattice import T
from ._ending import How, show
from ._errors import AbandonedError
from ._waiter import Phrase, Waiter, park, wake_all

if TYPE_CHECKING:
    from ._channel import Channel

_BURST = 256  # Ready operations between checkpoints.
_PIECE = 65_536  # Items that send_many takes from a lazy iterable between checkpoints.
_DOUBT = 16  # Waits that park at once, after a checkpoint was not enough.
_AN_ITEM = Phrase("an item")


class ChannelWriter(ObjectSendStream[T]):
    """The writing end of a `Channel`.

    Leaving its `async with` block closes the channel. If the block raises, readers get that
    exception after the items already sent; if it is cancelled, they get `AbandonedError`.

    Attributes:
        sent: How many items have been sent.
    """

    __slots__ = ("_channel", "_credit", "_doubt", "_sinks", "sent")

    def __init__(self, channel: Channel[T]) -> None:
        self._channel = channel
        self._sinks = channel._sinks
        self._credit = 0
        self._doubt = 0
        self.sent = 0

    async def send(self, item: T) -> None:
        """Wait for room, then append `item`. A send that is cancelled was not delivered."""
        channel = self._channel
        if not self._credit or get_ident() != channel._quiet:
            room = await self._reserve(1, item)
            self._credit = room if room < _BURST else _BURST
        self._credit -= 1
        self.sent += 1
        for sink in self._sinks:
            sink.append(item)
        if channel._listened:
            channel._announce((item,))

    async def send_many(self, items: Iterable[T]) -> None:
        """Send each of `items`.

        A collection that fits the capacity goes all at once or, if cancelled, not at all.
        Anything else goes in pieces as room allows, and `sent` tells how far it got.
        """
        channel = self._channel
        if isinstance(items, Sized) and len(items) <= (channel._capacity or len(items)):
            batch = list(items)
            await self._reserve(len(batch), batch)
            self._deliver(batch)
            return
        source = iter(items)
        # Look ahead only in a collection: an iterator must not lose an item to a cancellation.
        left = len(items) if isinstance(items, Sized) else -1
        while left:
            room = min(await self._reserve(1, items), _PIECE)
            batch = []
            try:
                for item in islice(source, room):
                    batch.append(item)
            finally:
                self._deliver(batch)
            left = left - room if len(batch) == room else 0

    def _deliver(self, batch: list[T]) -> None:
        self._credit = 0
        self.sent += len(batch)
        for sink in self._sinks:
            sink.extend(batch)
        if batch and self._channel._listened:
            self._channel._announce(batch)

    async def _reserve(self, needed: int, what: object) -> int:
        """Pass a checkpoint, and return the room there is once that is at least `needed`."""
        channel = self._channel
        if get_ident() != channel._quiet:
            channel._settle()
        yielded = False
        while True:
            if channel._closed:
                raise anyio.ClosedResourceError(f"the writer of {channel._label} is closed")
            if channel._ending is not None:
                raise channel._ending.refusal(f"send {show(what)} to {channel._label}")
            room = channel._room(needed)
            if room < needed and (yielded or self._doubt):
                self._doubt = (self._doubt or _DOUBT) - 1
                await channel._wait_for_room(needed)
            elif yielded:
                channel._quiet = channel._thread
                return room
            else:
                await checkpoint()
            yielded = True

    def close(self) -> None:
        """End the sequence here."""
        self._channel._here(self._channel._close, None)

    async def aclose(self) -> None:
        """End the sequence here."""
        self.close()

    async def __aexit__(
        self,
        kind: type[BaseException] | None,
        error: BaseException | None,
        tb: TracebackType | None,
    ) -> None:
        if isinstance(error, StopAsyncIteration) or not isinstance(error, Exception | None):
            # Readers must not take a sequence that was cut short for a whole one.
            error = AbandonedError(
                f"the writer of {self._channel._label} was stopped by {type(error).__name__} "
                f"after {self.sent} items; run the readers in its scope, so they stop with it"
            )
        self._channel._here(self._channel._close, error)


class ChannelReader(ObjectReceiveStream[T]):
    """One cursor into a `Channel`, and an async iterator over its items."""

    __slots__ = ("_channel", "_closed", "_credit", "_doubt", "_fetched", "_queue")

    def __init__(self, channel: Channel[T], queue: deque[T]) -> None:
        self._channel = channel
        self._queue = queue
        self._credit = 0
        self._doubt = 0
        self._fetched = 0
        self._closed = False

    async def receive(self) -> T:
        """Wait for the next item. Raises `anyio.EndOfStream` after the last."""
        channel = self._channel
        if not (
            (self._credit and self._queue and get_ident() == channel._quiet) or await self._fill(1)
        ):
            raise anyio.EndOfStream
        self._credit -= 1
        item = self._queue.popleft()
        if channel._wanted:
            channel._offer_room()
        return item

    async def __anext__(self) -> T:
        # Not a call to receive(): a second coroutine for each item would double the cost.
        channel = self._channel
        if not (
            (self._credit and self._queue and get_ident() == channel._quiet) or await self._fill(1)
        ):
            raise StopAsyncIteration
        self._credit -= 1
        item = self._queue.popleft()
        if channel._wanted:
            channel._offer_room()
        return item

    async def receive_many(self, max_items: int | None = None, *, exact: bool = False) -> list[T]:
        """Wait for an item, and return all that are ready, up to `max_items`.

        Where one batch ends and the next begins depends on timing. With `exact=True` it does
        not: every batch but the last has `max_items`, which must fit the capacity.
        Raises `anyio.EndOfStream` after the last item.
        """
        channel = self._channel
        most = None if max_items is None else require_count(max_items, "max_items", 1)
        if exact and (most is None or most > (channel._capacity or most)):
            raise ValueError(f"exact=True needs a max_items that fits {channel!r}, not {most}")
        if not await self._fill(most if exact and most else 1):
            raise anyio.EndOfStream
        if channel._capacity is None:
            self._fetch(most)
        queue = self._queue
        if most is None or len(queue) <= most:
            items = list(queue)
            queue.clear()
        else:
            items = [queue.popleft() for _ in range(most)]
        if channel._wanted:
            channel._offer_room()
        return items

    def _fetch(self, upto: int | None) -> None:
        """Top the queue up from the history, to `upto` items."""
        stop = None if upto is None else self._fetched + max(0, upto - len(self._queue))
        fresh = self._channel._state[self._fetched : stop]
        self._fetched += len(fresh)
        self._queue.extend(fresh)

    async def _fill(self, needed: int) -> bool:
        """Pass a checkpoint and wait for `needed` items, or the last few. False at the end."""
        channel = self._channel
        if get_ident() != channel._quiet:
            channel._settle()
        yielded = False
        while True:
            if self._closed:
                raise anyio.ClosedResourceError(f"this reader of {channel._label} is closed")
            if channel._capacity is None:
                self._fetch(max(needed, _BURST))
            ending = channel._ending
            short = len(self._queue) < needed and ending is None and not channel._closed
            if short and (yielded or self._doubt):
                self._doubt = (self._doubt or _DOUBT) - 1
                channel._listened = True
                if self._queue:
                    await self._starve(needed)
                else:
                    await park(channel._receivers, Waiter(channel, _AN_ITEM))
            elif not yielded:
                await checkpoint()
            elif self._queue and (ending is None or ending.how is not How.CONSUMED):
                self._credit = _BURST
                channel._quiet = channel._thread
                return True
            elif ending is None or ending.how is How.FROZEN:
                return False
            else:
                await checkpoint_if_cancelled()
                raise ending.refusal(f"read {channel._label}")
            yielded = True

    async def _starve(self, needed: int) -> None:
        """Wait with part of a batch in hand, and let the writer know that no room will come."""
        channel = self._channel
        channel._starved[id(self._queue)] = needed
        try:
            channel._offer_room()
            await park(channel._receivers, Waiter(channel, Phrase(f"{needed} items")))
        finally:
            channel._starved.pop(id(self._queue), None)

    def close(self) -> None:
        """Leave. The writer no longer waits for this reader."""
        if not self._closed:
            self._channel._here(self._leave, self._channel)

    def _leave(self, channel: Channel[T]) -> None:
        self._closed = True
        channel._sinks[:] = [sink for sink in channel._sinks if sink is not self._queue]
        self._queue.clear()
        wake_all(channel._receivers)
        channel._offer_room()

    async def aclose(self) -> None:
        """Leave. The writer no longer waits for this reader."""
        self.close()
