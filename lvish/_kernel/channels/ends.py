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

import anyio
from anyio.abc import ObjectReceiveStream, ObjectSendStream
from anyio.lowlevel import checkpoint, checkpoint_if_cancelled

from ..._checks import require_count
from ..._messages import brief
from ...lattices._lattice import T
from ..errors import AbandonedError
from ..lvars.ending import Ending
from ..tasks.waiter import Phrase, wake_all
from .buffer import Buffer

_BURST = 256  # Ready operations between checkpoints.
_PIECE = 65_536  # Items that send_many takes from a lazy iterable between checkpoints.
_DOUBT = 16  # Waits that park at once, after a checkpoint was not enough.
_AN_ITEM = Phrase("an item")
_LOOKS_COMPLETE = (anyio.EndOfStream, StopAsyncIteration)


class ChannelWriter(ObjectSendStream[T]):
    """The writing end of a `Channel`.

    Leaving its `async with` block closes the channel. If the block raises, readers get that
    exception after the items already sent; if it is cancelled, or raises what would pass for the
    end of the items, they get `AbandonedError`.

    Attributes:
        sent: How many items have been sent.
    """

    __slots__ = ("_buffer", "_doubt", "_sinks", "sent")

    def __init__(self, buffer: Buffer[T]) -> None:
        self._buffer = buffer
        self._sinks = buffer.sinks
        self._doubt = 0
        self.sent = 0

    async def send(self, item: T) -> None:
        """Wait for room, then append `item`. A send that is cancelled was not delivered."""
        buffer = self._buffer
        if not buffer.credit or get_ident() != buffer.quiet:
            room = await self._reserve(1, item)
            buffer.credit = room if room < _BURST else _BURST
        buffer.credit -= 1
        self.sent += 1
        for sink in self._sinks:
            sink.append(item)
        if buffer.listened:
            buffer.owner.announce((item,))

    async def send_many(self, items: Iterable[T]) -> None:
        """Send each of `items`.

        A collection that fits the capacity goes all at once or, if cancelled, not at all.
        Anything else goes in pieces as room allows, and `sent` tells how far it got.
        """
        buffer = self._buffer
        if isinstance(items, Sized) and len(items) <= (buffer.capacity or len(items)):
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
        self._buffer.credit = 0
        self.sent += len(batch)
        for sink in self._sinks:
            sink.extend(batch)
        if batch and self._buffer.listened:
            self._buffer.owner.announce(batch)

    async def _reserve(self, needed: int, what: object) -> int:
        """Pass a checkpoint, and return the room there is once that is at least `needed`."""
        buffer = self._buffer
        if get_ident() != buffer.quiet:
            buffer.owner.settle()
        yielded = False
        while True:
            if buffer.closed:
                raise anyio.ClosedResourceError(f"the writer of {buffer.owner.label()} is closed")
            if buffer.ending is not None:
                raise buffer.ending.refusal(f"send {brief(what)} to {buffer.owner.label()}")
            room = buffer.room(needed)
            if room < needed and (yielded or self._doubt):
                self._doubt = (self._doubt or _DOUBT) - 1
                await buffer.wait_for_room(needed)
            elif yielded:
                buffer.quiet = get_ident()
                return room
            else:
                await checkpoint()
            yielded = True

    def close(self) -> None:
        """End the sequence here."""
        self._buffer.owner.close(None)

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
                f"the writer of {self._buffer.owner.label()} was stopped by {type(error).__name__} "
                f"after {self.sent} items; run the readers in its scope, so they stop with it"
            )
        self._buffer.owner.close(error)


class ChannelReader(ObjectReceiveStream[T]):
    """One cursor into a `Channel`, and an async iterator over its items."""

    __slots__ = ("_buffer", "_closed", "_credit", "_doubt", "_fetched", "_queue")

    def __init__(self, buffer: Buffer[T], queue: deque[T]) -> None:
        self._buffer = buffer
        self._queue = queue
        self._credit = 0
        self._doubt = 0
        self._fetched = 0
        self._closed = False

    async def receive(self) -> T:
        """Wait for the next item. Raises `anyio.EndOfStream` after the last."""
        buffer = self._buffer
        if not (
            (self._credit and self._queue and get_ident() == buffer.quiet) or await self._fill(1)
        ):
            raise anyio.EndOfStream
        self._credit -= 1
        item = self._queue.popleft()
        if buffer.wanted:
            buffer.offer_room()
        return item

    async def __anext__(self) -> T:
        # Not a call to receive(): a second coroutine for each item would double the cost.
        buffer = self._buffer
        if not (
            (self._credit and self._queue and get_ident() == buffer.quiet) or await self._fill(1)
        ):
            raise StopAsyncIteration
        self._credit -= 1
        item = self._queue.popleft()
        if buffer.wanted:
            buffer.offer_room()
        return item

    async def receive_many(self, max_items: int | None = None, *, exact: bool = False) -> list[T]:
        """Wait for an item, and return all that are ready, up to `max_items`.

        Where one batch ends and the next begins depends on timing. With `exact=True` it does
        not: every batch but the last has `max_items`, which must fit the capacity.
        Raises `anyio.EndOfStream` after the last item.
        """
        buffer = self._buffer
        most = None if max_items is None else require_count(max_items, "max_items", 1)
        if exact and (most is None or most > (buffer.capacity or most)):
            raise ValueError(
                f"exact=True needs a max_items that fits the capacity of {buffer.owner.label()} "
                f"({buffer.capacity}), not {most}"
            )
        if not await self._fill(most if exact and most else 1):
            raise anyio.EndOfStream
        if buffer.capacity is None:
            self._fetch(most)
        queue = self._queue
        if most is None or len(queue) <= most:
            items = list(queue)
            queue.clear()
        else:
            items = [queue.popleft() for _ in range(most)]
        if buffer.wanted:
            buffer.offer_room()
        return items

    def _fetch(self, upto: int | None) -> None:
        """Top the queue up from the history, to `upto` items."""
        stop = None if upto is None else self._fetched + max(0, upto - len(self._queue))
        fresh = self._buffer.history[self._fetched : stop]
        self._fetched += len(fresh)
        self._queue.extend(fresh)

    async def _fill(self, needed: int) -> bool:
        """Pass a checkpoint and wait for `needed` items, or the last few. False at the end."""
        buffer = self._buffer
        if get_ident() != buffer.quiet:
            buffer.owner.settle()
        yielded = False
        while True:
            if self._closed:
                raise anyio.ClosedResourceError(f"this reader of {buffer.owner.label()} is closed")
            if buffer.capacity is None:
                self._fetch(max(needed, _BURST))
            ending = buffer.ending
            short = len(self._queue) < needed and ending is None and not buffer.closed
            if short and (yielded or self._doubt):
                self._doubt = (self._doubt or _DOUBT) - 1
                if self._queue:
                    await self._starve(needed)
                else:
                    await buffer.wait_for_items(_AN_ITEM)
            elif not yielded:
                await checkpoint()
            elif self._queue and (ending is None or ending.how != "consumed"):
                self._credit = _BURST
                buffer.quiet = get_ident()
                return True
            elif ending is None or ending.how == "frozen":
                return False
            else:
                await checkpoint_if_cancelled()
                raise self._refusal(ending)
            yielded = True

    def _refusal(self, ending: Ending) -> BaseException:
        label = self._buffer.owner.label()
        error = ending.refusal(f"read {label}")
        if not isinstance(error, _LOOKS_COMPLETE):
            return error
        cut_short = AbandonedError(
            f"{label} was cut short by {type(error).__name__}, which a reader would take for the "
            "end of the items; if that is their end, catch it inside the writer's block"
        )
        cut_short.__cause__ = error
        return cut_short

    async def _starve(self, needed: int) -> None:
        """Wait with part of a batch in hand, and let the writer know that no room will come."""
        buffer = self._buffer
        buffer.starved[id(self._queue)] = needed
        try:
            buffer.offer_room()
            await buffer.wait_for_items(Phrase(f"{needed} items"))
        finally:
            buffer.starved.pop(id(self._queue), None)

    def close(self) -> None:
        """Leave. The writer no longer waits for this reader."""
        if not self._closed:
            self._buffer.owner.here(self._leave)

    def _leave(self) -> None:
        buffer = self._buffer
        self._closed = True
        buffer.sinks[:] = [sink for sink in buffer.sinks if sink is not self._queue]
        self._queue.clear()
        wake_all(buffer.receivers)
        buffer.offer_room()

    async def aclose(self) -> None:
        """Leave. The writer no longer waits for this reader."""
        self.close()
