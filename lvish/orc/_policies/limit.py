"""`limit=`: how many calls may be in flight."""

from __future__ import annotations

from collections import OrderedDict
from collections.abc import Hashable, Sequence

import attrs

from ..._checks import require_count
from .._engine.backlogs import READ_AHEAD, weight_of_one
from .._engine.calls import Call
from .keys import Key, key_of, require_plain_function
from .per_loop import PerLoop
from .quotas import Claim, Quota, pin


@attrs.frozen(eq=False)
class Limit:
    """At most `n` calls in flight, over all the sites that are given this object.

    Args:
        n: The most calls, in each event loop.
        key: A function of the site's arguments. Each of its values then has `n` of its own.
    """

    n: int
    key: Key = None
    _tables: PerLoop[dict[Hashable, Quota[Call]]] = attrs.field(
        init=False, repr=False, factory=lambda: PerLoop(dict)
    )

    def __attrs_post_init__(self) -> None:
        require_count(self.n, "limit", 1)
        require_plain_function(self.key, "key")


class Limits:
    """A call holds none of `limits` until it can have all."""

    def __init__(self, limits: Sequence[Limit]) -> None:
        self._limits = [(limit._tables, limit.key, limit.n) for limit in limits]
        # Behind the calls of a busy key, a source may have some that could start.
        keyed = any(limit.key is not None for limit in limits)
        self._weight = weight_of_one(READ_AHEAD if keyed else min(limit.n for limit in limits))

    def admit(self, call: Call) -> bool:
        keyed = [(tables, key_of(call, key), n) for tables, key, n in self._limits]
        loop = call.run.loop
        slots = _SlotClaim(call, {pin(tables.of(loop), key, n): 1 for tables, key, n in keyed})
        call.holds += (slots,)
        if slots.queue is None:
            return True
        call.weigh(self._weight)
        return False


class _SlotClaim(Claim[Call]):
    __slots__ = ()

    def release(self, call: Call) -> list[Call]:
        heirs = self.give_up()
        for quota in self.costs:
            quota.unpin()
        return heirs


class PlainLimit:
    """`limit=n`, which does what `Limit(n)` does with less bookkeeping."""

    def __init__(self, size: int) -> None:
        self._size = size
        # One call in waiting for each in flight: a freed slot never has to wait for the source.
        self._weight = weight_of_one(size)
        self._by_loop: dict[object, _Slots] = {}

    def admit(self, call: Call) -> bool:
        loop = call.run.loop
        slots = self._by_loop.get(loop)
        if slots is None:
            slots = self._by_loop[loop] = _Slots(self._by_loop)
        call.holds += (slots,)
        if slots.taken < self._size:
            slots.taken += 1
            return True
        slots.waiting[call] = None
        call.weigh(self._weight)
        return False


class _Slots:
    """Exists only while a call holds a slot. A slot is never free while a call waits."""

    __slots__ = ("_by_loop", "taken", "waiting")

    def __init__(self, by_loop: dict[object, _Slots]) -> None:
        self._by_loop = by_loop
        self.taken = 0
        self.waiting: OrderedDict[Call, None] = OrderedDict()

    def release(self, call: Call) -> tuple[Call, ...]:
        if call in self.waiting:
            del self.waiting[call]
        elif self.waiting:
            return (self.waiting.popitem(last=False)[0],)
        else:
            self.taken -= 1
            if not self.taken:
                del self._by_loop[call.run.loop]
        return ()
