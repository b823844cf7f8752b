"""`Channel`: an LVar of a growing sequence, with one writer and a cursor for each reader.

A bounded channel has a deque for each declared reader, from the start. A send appends to all of
them, so an item is freed when the last reader pops it, and the channel is full when the longest
deque is. An unbounded channel appends to its history instead, and each reader refills its own
deque from there.

`_quiet` is the thread's id while the ends may spend their credit without looking at the channel.
"""

from __future__ import annotations

from collections import deque
from collections.abc import Awaitable, Sequence
from functools import partial
from typing import Any, NoReturn

from .._checks import require_count
from ..lattices import Prefix
from ..lattices._lattice import T
from ._channel_ends import ChannelReader, ChannelWriter
from ._deadlock import ROOM
from ._ending import Ending, How
from ._errors import FrozenError, UsageError
from ._lvar import LVar
from ._waiter import Phrase, Waiter, park, wake_all

_PREFIX: Prefix[Any] = Prefix()


class Channel(LVar[tuple[T, ...]]):
    """A sequence with one writer. Every reader sees every item, in the same order.

    Args:
        capacity: How far the writer may get ahead of the slowest reader. With none, the writer
            never waits and the whole history is kept, for any number of readers.
        readers: How many readers a channel with a capacity will have. The default is 1.
        max_capacity: How far a closed scope may grow the capacity when nothing else can move.
        name: What errors and deadlock reports call it.
    """

    __slots__ = (
        "_capacity",
        "_closed",
        "_listened",
        "_max_capacity",
        "_readers",
        "_receivers",
        "_senders",
        "_sinks",
        "_starved",
        "_unclaimed",
        "_wanted",
        "_writer",
    )

    def __init__(
        self,
        capacity: int | None = None,
        *,
        readers: int | None = None,
        max_capacity: int = 1 << 20,
        name: str | None = None,
    ) -> None:
        if capacity is None and readers is not None:
            raise ValueError("readers= needs a capacity; without one, any number may read")
        self._start(_PREFIX, [], name)
        self._capacity = None if capacity is None else require_count(capacity, "capacity", 1)
        self._max_capacity = require_count(max_capacity, "max_capacity", 1)
        self._readers = 1 if readers is None else require_count(readers, "readers", 1)
        self._unclaimed: list[deque[T]] = (
            [] if capacity is None else [deque() for _ in range(self._readers)]
        )
        self._sinks: list[Any] = self._unclaimed.copy() or [self._state]
        self._writer: ChannelWriter[T] | None = None
        self._closed = False
        self._receivers: dict[Waiter, None] = {}
        self._senders: dict[Waiter, None] = {}
        self._wanted = 0  # The least room that would let a waiting send go on, if there is one.
        self._starved: dict[int, int] = {}  # By id, queues whose readers wait for so many items.
        self._listened = True  # False only while a send has nobody to tell.

    @property
    def capacity(self) -> int | None:
        """The capacity now: a closed scope may have grown it."""
        return self._capacity

    def writer(self) -> ChannelWriter[T]:
        """Return the one writing end. Use it with `async with`: leaving closes the channel."""
        return self._here(Channel._new_writer, self)

    def _new_writer(self) -> ChannelWriter[T]:
        if self._writer is not None:
            raise UsageError(
                f"{self._label} already has its writer, and a second would make the order of "
                "items depend on timing; give each writer its own channel, or use an LSet"
            )
        self._writer = ChannelWriter(self)
        return self._writer

    def reader(self) -> ChannelReader[T]:
        """Return a new reading end, at item 0. Use it with `async with`."""
        return self._here(Channel._new_reader, self)

    def _new_reader(self) -> ChannelReader[T]:
        if self._capacity is None:
            return ChannelReader(self, deque())
        if not self._unclaimed:
            raise UsageError(
                f"{self._label} was declared with readers={self._readers}, and all are taken; "
                f"declare readers={self._readers + 1}, or drop the capacity to keep the history"
            )
        return ChannelReader(self, self._unclaimed.pop())

    async def get(self, index: int, /) -> T:  # type: ignore[override]
        """Wait for item `index`, counted from 0. The channel must keep its history."""
        waiter = Waiter(self, index)
        self._read(waiter, self._file)
        item: T = await waiter.wait()
        return item

    def put(self, value: object, /) -> NoReturn:
        """Refused: a channel grows through its writer."""
        raise TypeError(f"{self._label} has no put; use `async with channel.writer() as out`")

    def _history(self) -> list[T]:
        if self._capacity is not None:
            raise UsageError(
                f"{self._label} has a capacity, so it drops items once they are read; "
                "use reader(), or make it with no capacity to keep the history"
            )
        history: list[T] = self._state
        return history

    def _peek(self) -> tuple[T, ...]:
        return tuple(self._history())

    def _past(self) -> tuple[Any, Sequence[Any]] | None:
        return (self._peek(), ()) if self._history() else None

    def _settle(self) -> None:
        super()._settle()
        self._listened = True

    def _read(self, waiter: Waiter, file: Any) -> None:
        index = require_count(waiter.want, "an index")
        history = self._history()
        self._settle()
        ending = self._ending
        # The items sent before a failure are still good.
        if index < len(history) and (ending is None or ending.how is not How.CONSUMED):
            waiter.wake(history[index])
        elif ending is not None:
            self._turn_away(waiter, ending)
        elif self._closed:
            waiter.give_up(partial(self._past_the_end, index))
        else:
            self._file_on_ladder(index, waiter)

    def _turn_away(self, waiter: Waiter, ending: Ending) -> None:
        waiter.want = Phrase(f"item {waiter.want}")
        super()._turn_away(waiter, ending)

    def _past_the_end(self, index: int) -> BaseException:
        return FrozenError(
            f"cannot wait on {self._label} for item {index}: it was closed after "
            f"{len(self._state)} items; iterate over reader() to stop at the end"
        )

    def _announce(self, items: Sequence[T]) -> None:
        wake_all(self._receivers)
        if self._ladder is not None:
            self._ladder.release(len(self._state) - 1, self._state.__getitem__)
        if self._watchers:
            self._grew(tuple(items))
        elif self._ladder is None or not self._ladder.waiting:
            self._listened = False

    def _room(self, needed: int) -> int:
        sinks = self._sinks
        if self._starved and needed > 1:
            # A reader that waits for a whole batch makes no room for a writer that has a whole
            # batch to send. One of them has to give, so the writer may overshoot.
            sinks = [sink for sink in sinks if len(sink) >= self._starved.get(id(sink), 0)]
        if self._capacity is None or not sinks:
            return 1 << 62
        return self._capacity - (len(sinks[0]) if len(sinks) == 1 else max(map(len, sinks)))

    def _offer_room(self) -> None:
        if self._wanted and self._wanted <= self._room(self._wanted):
            self._wanted = 0
            wake_all(self._senders)

    def _wait_for_room(self, needed: int) -> Awaitable[None]:
        if not self._wanted or needed < self._wanted:
            self._wanted = needed
        return park(self._senders, Waiter(self, ROOM))

    def _can_grow(self) -> bool:
        return self._capacity is not None and self._capacity < self._max_capacity

    def _grow(self) -> None:
        assert self._capacity is not None
        self._capacity = min(2 * self._capacity, self._max_capacity)
        self._wanted = 0
        wake_all(self._senders)

    def _close(self, error: BaseException | None) -> None:
        if self._closed:
            return
        self._closed = True
        if error is not None and self._ending is None:
            self._stop(Ending(How.FAILED, error))
            return
        self._interrupt()
        for waiter in self._drain():
            waiter.give_up(partial(self._past_the_end, waiter.want))

    def _end(self, ending: Ending) -> None:
        super()._end(ending)
        self._interrupt()

    def _interrupt(self) -> None:
        if self._writer is not None:
            self._writer._credit = 0
        wake_all(self._receivers)
        wake_all(self._senders)

    def _glimpse(self) -> str:
        held = max(map(len, self._sinks), default=0)
        bound = "" if self._capacity is None else f" of {self._capacity}"
        return f"{held}{bound} items{', closed' if self._closed else ''}"
