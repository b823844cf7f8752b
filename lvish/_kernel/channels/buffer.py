"""What a channel's ends share: the items in flight, and who waits for items or for room.

A bounded channel has a deque for each declared reader, from the start. A send appends to all of
them, so an item is freed when the last reader pops it, and the channel is full when the longest
deque is. An unbounded channel appends to its history instead, and each reader refills its own
deque from there.
"""

from __future__ import annotations

from collections import deque
from collections.abc import Awaitable, Callable, Sequence
from typing import Generic, NamedTuple, TypeVar

from ..lvars.ending import Ending
from ..tasks.deadlock import Bounded
from ..tasks.waiter import Phrase, Waiter, park, wake_all

T = TypeVar("T")


class Owner(NamedTuple, Generic[T]):
    """What the ends ask of the channel itself, which is the LVar."""

    label: Callable[[], str]
    settle: Callable[[], None]
    """Tie the channel to the calling thread, or raise."""
    here: Callable[[Callable[[], None]], None]
    """Make a change, if the calling thread may."""
    announce: Callable[[Sequence[T]], None]
    close: Callable[[BaseException | None], None]


class Buffer(Bounded, Generic[T]):
    """Every attribute but `owner` belongs to the channel's thread.

    Attributes:
        credit: How many more items the writer may send without looking at anything else.
        quiet: The thread's id while the ends may spend their credit, and otherwise 0.
        listened: False only while a send has nobody to tell.
        sinks: What a send appends to.
        starved: By id, the queues whose readers wait for so many items.
        wanted: The least room that would let a waiting send go on, if there is one.
    """

    __slots__ = (
        "capacity",
        "closed",
        "credit",
        "ending",
        "history",
        "listened",
        "max_capacity",
        "owner",
        "quiet",
        "receivers",
        "senders",
        "sinks",
        "starved",
        "wanted",
    )

    def __init__(
        self, owner: Owner[T], capacity: int | None, max_capacity: int, queues: list[deque[T]]
    ) -> None:
        self.owner = owner
        self.capacity = capacity
        self.max_capacity = max_capacity
        self.history: list[T] = []
        self.sinks: list[deque[T] | list[T]] = [*queues] if queues else [self.history]
        self.closed = False
        self.ending: Ending | None = None
        self.credit = self.quiet = self.wanted = 0
        self.listened = True
        self.receivers: dict[Waiter, None] = {}
        self.senders: dict[Waiter, None] = {}
        self.starved: dict[int, int] = {}

    @property
    def _label(self) -> str:
        return self.owner.label()

    def __repr__(self) -> str:
        return "room"  # The buffer is itself what a waiting writer wants.

    def room(self, needed: int) -> int:
        sinks = self.sinks
        if self.starved and needed > 1:
            # A reader that waits for a whole batch makes no room for a writer that has a whole
            # batch to send. One of them has to give, so the writer may overshoot.
            sinks = [sink for sink in sinks if len(sink) >= self.starved.get(id(sink), 0)]
        if self.capacity is None or not sinks:
            return 1 << 62
        return self.capacity - (len(sinks[0]) if len(sinks) == 1 else max(map(len, sinks)))

    def offer_room(self) -> None:
        if self.wanted and self.wanted <= self.room(self.wanted):
            self.wanted = 0
            wake_all(self.senders)

    def wait_for_room(self, needed: int) -> Awaitable[object]:
        if not self.wanted or needed < self.wanted:
            self.wanted = needed
        return park(self.senders, Waiter(self, self))

    def wait_for_items(self, want: Phrase) -> Awaitable[object]:
        self.listened = True
        return park(self.receivers, Waiter(self, want))

    def grow(self) -> None:
        assert self.capacity is not None
        self.capacity = min(2 * self.capacity, self.max_capacity)
        self.wanted = 0
        wake_all(self.senders)

    def interrupt(self) -> None:
        """Make both ends look again, since the channel has closed or ended."""
        self.credit = 0
        wake_all(self.receivers)
        wake_all(self.senders)
