"""`limit=`: how many calls may be in flight."""

from __future__ import annotations

from collections import OrderedDict

from .._engine.backlogs import weight_of_one
from .._engine.calls import Call


class PlainLimit:
    """`limit=n`. A slot can only be handed over within an event loop, so each has its own."""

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
