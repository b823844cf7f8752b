"""Sharing out units among claims that need several quotas at once. Under `Limit` and `Rate`.

A claim takes nothing until it can have all that it needs. Claims that need the same quotas wait in
one queue, in order of arrival. A queue is filed under one quota that holds it back, and so is in
the way of no other. When units come back, that quota serves its queues, the longest waiting first.

Invariant: the first claim of a quota's first queue does not fit in that quota.
"""

from __future__ import annotations

from bisect import insort
from collections import OrderedDict
from collections.abc import Hashable, Iterable
from fractions import Fraction
from itertools import count
from operator import attrgetter
from typing import Generic, TypeAlias, TypeVar

T = TypeVar("T")
Units: TypeAlias = int | Fraction

_tickets = count()
_by_ticket = attrgetter("ticket")


class Quota(Generic[T]):
    """`size` units for one key. It is in its table only while someone has pinned it."""

    __slots__ = ("_key", "_table", "filed", "free", "pins", "queues")

    def __init__(self, table: dict[Hashable, Quota[T]], key: Hashable, size: Units) -> None:
        self._table, self._key = table, key
        self.free = size
        self.pins = 0
        self.filed: list[_Queue[T]] = []
        self.queues: dict[tuple[Quota[T], ...], _Queue[T]] = {}  # Those that need this first.

    def unpin(self) -> None:
        self.pins -= 1
        if not self.pins:
            del self._table[self._key]


def pin(table: dict[Hashable, Quota[T]], key: Hashable, size: Units) -> Quota[T]:
    quota = table.get(key)
    if quota is None:
        quota = table[key] = Quota(table, key, size)
    quota.pins += 1
    return quota


class Claim(Generic[T]):
    """What `owner` needs of each of `quotas`. Making one takes that, or else joins a queue."""

    __slots__ = ("costs", "owner", "queue", "ticket")

    def __init__(self, owner: T, costs: dict[Quota[T], Units]) -> None:
        self.owner, self.costs = owner, costs
        self.ticket = next(_tickets)
        self.queue: _Queue[T] | None = None
        first = next(iter(costs))
        queue = first.queues.get(tuple(costs)) if first.queues else None
        if queue is None:
            obstacle = self.obstacle()
            if obstacle is None:
                self.take()
                return
            queue = first.queues[tuple(costs)] = _Queue(self.ticket, obstacle)
        self.queue = queue
        queue.claims[self] = None

    def obstacle(self) -> Quota[T] | None:
        for quota, cost in self.costs.items():
            if cost > quota.free or (quota.filed and quota.filed[0].ticket < self.ticket):
                return quota
        return None

    def take(self) -> None:
        for quota, cost in self.costs.items():
            quota.free -= cost

    def leave_queue(self) -> None:
        queue, self.queue = self.queue, None
        assert queue is not None
        del queue.claims[self]
        if queue.ticket == self.ticket:
            queue.quota.filed.remove(queue)
            if queue.claims:
                queue.ticket = next(iter(queue.claims)).ticket
                queue.file(queue.quota)
            else:
                del next(iter(self.costs)).queues[tuple(self.costs)]

    def give_up(self) -> list[T]:
        """Give back the units or the place in the queue. Return the owners who now have theirs."""
        if self.queue is not None:
            self.leave_queue()
        else:
            for quota, cost in self.costs.items():
                quota.free += cost
        return serve(self.costs)


class _Queue(Generic[T]):
    __slots__ = ("claims", "quota", "ticket")

    def __init__(self, ticket: int, obstacle: Quota[T]) -> None:
        self.ticket = ticket  # That of its first claim.
        self.claims: OrderedDict[Claim[T], None] = OrderedDict()
        self.file(obstacle)

    def file(self, quota: Quota[T]) -> None:
        self.quota = quota
        insort(quota.filed, self, key=_by_ticket)


def serve(quotas: Iterable[Quota[T]]) -> list[T]:
    """Grant what `quotas` now have room for, and return the owners."""
    served: list[T] = []
    while True:
        best: Claim[T] | None = None
        for quota in quotas:
            if quota.filed:
                claim = next(iter(quota.filed[0].claims))
                fits = claim.costs[quota] <= quota.free
                if fits and (best is None or claim.ticket < best.ticket):
                    best = claim
        if best is None:
            return served
        assert best.queue is not None
        if (obstacle := best.obstacle()) is None:
            best.leave_queue()
            best.take()
            served.append(best.owner)
        else:
            best.queue.quota.filed.remove(best.queue)
            best.queue.file(obstacle)
