"""`Channel`: an LVar of a growing sequence, with one writer and a cursor for each reader."""

from __future__ import annotations

import operator
from collections import deque
from collections.abc import Callable, Sequence
from functools import partial
from typing import NoReturn

from ..._checks import require_count
from ...lattices import Prefix
from ...lattices._lattice import T
from ..errors import FrozenError, UsageError
from ..lvars.ending import Ending
from ..lvars.lvar import LVar
from ..tasks.waiter import Phrase, Waiter, wake_all
from .buffer import Buffer, Owner
from .ends import ChannelReader, ChannelWriter

_PREFIX = Prefix[object]()


class Channel(LVar[tuple[T, ...]]):
    """A sequence with one writer. Every reader sees every item, in the same order.

    Args:
        capacity: How far the writer may get ahead of the slowest reader. With none, the writer
            never waits and the whole history is kept, for any number of readers.
        readers: How many readers a channel with a capacity will have. The default is 1.
        max_capacity: How far a closed scope may grow the capacity when nothing else can move.
        name: What errors and deadlock reports call it.
    """

    __slots__ = ("_buffer", "_has_writer", "_readers", "_unclaimed")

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
        capacity = None if capacity is None else require_count(capacity, "capacity", 1)
        max_capacity = require_count(max_capacity, "max_capacity", 1)
        self._readers = 1 if readers is None else require_count(readers, "readers", 1)
        self._unclaimed: list[deque[T]] = (
            [] if capacity is None else [deque() for _ in range(self._readers)]
        )
        self._has_writer = False
        owner = Owner(
            label=lambda: self._label,
            settle=self._settle,
            here=partial(self._here, operator.call),
            announce=self._announce,
            close=partial(self._here, self._close),
        )
        self._buffer = Buffer(owner, capacity, max_capacity, self._unclaimed)
        self._start(_PREFIX, self._buffer.history, name)

    @property
    def capacity(self) -> int | None:
        """The capacity now: a closed scope may have grown it."""
        return self._buffer.capacity

    def writer(self) -> ChannelWriter[T]:
        """Return the one writing end. Use it with `async with`: leaving closes the channel."""
        return self._here(Channel._new_writer, self)

    def _new_writer(self) -> ChannelWriter[T]:
        if self._has_writer:
            raise UsageError(
                f"{self._label} already has its writer, and a second would make the order of "
                "items depend on timing; give each writer its own channel, or use an LSet"
            )
        self._has_writer = True
        return ChannelWriter(self._buffer)

    def reader(self) -> ChannelReader[T]:
        """Return a new reading end, at item 0. Use it with `async with`."""
        return self._here(Channel._new_reader, self)

    def _new_reader(self) -> ChannelReader[T]:
        if self._buffer.capacity is None:
            return ChannelReader(self._buffer, deque())
        if not self._unclaimed:
            raise UsageError(
                f"{self._label} was declared with readers={self._readers}, and all are taken; "
                f"declare readers={self._readers + 1}, or drop the capacity to keep the history"
            )
        return ChannelReader(self._buffer, self._unclaimed.pop())

    async def get(self, index: int, /) -> T:  # type: ignore[override]
        """Wait for item `index`, counted from 0. The channel must keep its history."""
        waiter = Waiter(self, index)
        self._read(waiter)
        await waiter.wait()
        item: T = waiter.result
        return item

    def put(self, value: object, /) -> NoReturn:
        """Refused: a channel grows through its writer."""
        raise TypeError(f"{self._label} has no put; use `async with channel.writer() as out`")

    def _history(self) -> list[T]:
        if self._buffer.capacity is not None:
            raise UsageError(
                f"{self._label} has a capacity, so it drops items once they are read; "
                "use reader(), or make it with no capacity to keep the history"
            )
        return self._buffer.history

    def _peek(self) -> tuple[T, ...]:
        return tuple(self._history())

    def _past(self) -> tuple[object, Sequence[object]] | None:
        return (self._peek(), ()) if self._history() else None

    def _settle(self) -> None:
        super()._settle()
        self._buffer.quiet = 0
        self._buffer.listened = True

    def _move(self, thread: int) -> None:
        super()._move(thread)
        self._buffer.quiet = 0

    def _read(self, waiter: Waiter, file: Callable[[Waiter], object] | None = None) -> None:
        index = require_count(waiter.want, "an index")
        history = self._history()
        self._settle()
        ending = self._ending
        # The items sent before a failure are still good.
        if index < len(history) and (ending is None or ending.how != "consumed"):
            waiter.wake(history[index])
        elif ending is not None:
            self._turn_away(waiter, ending)
        elif self._buffer.closed:
            waiter.give_up(partial(self._past_the_end, index))
        else:
            self._file_by_height(index, waiter)

    def _turn_away(self, waiter: Waiter, ending: Ending) -> None:
        waiter.want = Phrase(f"item {waiter.want}")
        super()._turn_away(waiter, ending)

    def _past_the_end(self, index: int) -> BaseException:
        return FrozenError(
            f"cannot wait on {self._label} for item {index}: it was closed after "
            f"{len(self._state)} items; iterate over reader() to stop at the end"
        )

    def _announce(self, items: Sequence[T]) -> None:
        wake_all(self._buffer.receivers)
        if self._heap is not None:
            self._heap.release(len(self._state) - 1, self._state.__getitem__)
        if self._watchers:
            self._grew(tuple(items))
        elif self._heap is None or not self._heap.waiting:
            self._buffer.listened = False

    def _close(self, error: BaseException | None) -> None:
        if self._buffer.closed:
            return
        self._buffer.closed = True
        if error is not None and self._ending is None:
            self._stop(Ending("failed", error))
            return
        self._buffer.interrupt()
        for waiter in self._drain():
            waiter.give_up(partial(self._past_the_end, waiter.want))

    def _end(self, ending: Ending) -> None:
        super()._end(ending)
        self._buffer.ending = self._ending
        self._buffer.quiet = 0
        self._buffer.interrupt()

    def _glimpse(self) -> str:
        held = max(map(len, self._buffer.sinks), default=0)
        bound = "" if self._buffer.capacity is None else f" of {self._buffer.capacity}"
        return f"{held}{bound} items{', closed' if self._buffer.closed else ''}"
