"""`rate=`: how many calls may start in any window of time.

A rate is a quota whose units come back `per` seconds after the start that used them. A call has its
units from when it is let through, but their time runs only from when its code has started. So
however late a task gets its turn, no window holds too many starts.
"""

from __future__ import annotations

import heapq
import math
from collections import OrderedDict
from collections.abc import Callable, Hashable, Sequence
from fractions import Fraction
from itertools import count
from numbers import Real
from typing import Generic, TypeVar

import attrs

from ..._checks import require_count, require_seconds
from ..._messages import brief
from .._engine.backlogs import BUFFER, READ_AHEAD, weight_of_one
from .._engine.calls import Call
from .._engine.run import Run
from .._engine.timers import Timer
from .keys import Key, key_of, require_plain_function
from .per_loop import PerLoop
from .quotas import Claim, Quota, Units, pin, serve

T = TypeVar("T")


class Window(Generic[T]):
    """The quotas of one rate, and when their units come back."""

    def __init__(self) -> None:
        self.table: dict[Hashable, Quota[T]] = {}
        self._spent: list[tuple[float, int, Quota[T], Units]] = []
        self._order = count()

    def spend(self, quota: Quota[T], units: Units, until: float) -> None:
        """Keep `units`, and one pin, of `quota` until then. The caller has taken both."""
        heapq.heappush(self._spent, (until, next(self._order), quota, units))

    def next_return(self) -> float:
        return self._spent[0][0] if self._spent else math.inf

    def advance(self, now: float) -> list[T]:
        """Take back the units whose time is up, and return the owners who now have theirs."""
        spent = self._spent
        awaited: dict[Quota[T], None] = {}
        served: list[T] = []
        while spent and spent[0][0] <= now:
            _, _, quota, units = heapq.heappop(spent)
            quota.free += units
            quota.unpin()
            if quota.filed:
                awaited[quota] = None
        for quota in awaited:
            served += serve((quota,))
        return served


class _TimedWindow(Window[Call]):
    """While calls wait, the run of the first of them has a timer for the next return."""

    def __init__(self) -> None:
        super().__init__()
        self.waiting: OrderedDict[Call, None] = OrderedDict()
        self._timer: tuple[Run, float, Timer] | None = None

    def catch_up(self, now: float) -> None:
        for call in self.advance(now):
            call.resume()

    def set_timer(self) -> None:
        run = next(iter(self.waiting)).run if self.waiting else None
        deadline = self.next_return()
        if self._timer is not None:
            host, set_for, timer = self._timer
            if host is run and set_for == deadline:
                return
            host.timers.cancel(timer)
            self._timer = None
        if run is not None and deadline < math.inf:
            self._timer = (run, deadline, run.call_at(deadline, self._ring))

    def _ring(self) -> None:
        assert self._timer is not None
        (run, deadline, _), self._timer = self._timer, None
        self.catch_up(max(deadline, run.now()))
        self.set_timer()


def _exact(amount: object, role: str) -> Units:
    """As it was written, so that ten costs of 0.1 make 1."""
    if type(amount) is int and amount >= 0:
        return amount
    if isinstance(amount, bool) or not isinstance(amount, Real):
        raise TypeError(f"{role} must be a number, not {brief(amount)}")
    if not 0 <= float(amount) < math.inf:
        raise ValueError(f"{role} must be 0 or more, and finite, not {amount}")
    return Fraction(str(amount))


@attrs.frozen(eq=False)
class Rate:
    """No `per` seconds hold more than `n` starts, over all the sites that are given this object.

    Args:
        n: The most starts, or the most that they may cost, in each event loop.
        per: The length of the window, in seconds.
        key: A function of the site's arguments. Each of its values then has a window of its own.
        cost: A function of the site's arguments, such as a count of tokens. Without it, 1.
    """

    n: float
    per: float = 1.0
    key: Key = None
    cost: Callable[..., float] | None = None
    _windows: PerLoop[_TimedWindow] = attrs.field(
        init=False, repr=False, factory=lambda: PerLoop(_TimedWindow)
    )

    def __attrs_post_init__(self) -> None:
        require_plain_function(self.key, "key")
        require_plain_function(self.cost, "cost")
        if self.cost is None:
            require_count(self.n, "a rate", 1)
        elif not _exact(self.n, "a rate"):
            raise ValueError("a rate must be more than 0")
        if not 0 < require_seconds(self.per, "per") < math.inf:
            raise ValueError(f"per must be more than 0 seconds, and finite, not {self.per}")


class Rates:
    """A call uses none of `rates` until all allow it."""

    def __init__(self, rates: Sequence[Rate]) -> None:
        self._rates = [(rate, rate._windows, _exact(rate.n, "a rate")) for rate in rates]
        keyed = any(rate.key is not None for rate in rates)
        self._weight = weight_of_one(READ_AHEAD if keyed else BUFFER)

    def admit(self, call: Call) -> bool:
        run, now = call.run, call.run.now()
        needs = [
            (windows.of(run.loop), key_of(call, rate.key), size, _cost(call, rate, size), rate.per)
            for rate, windows, size in self._rates
        ]
        costs, windows = {}, []
        for window, key, size, cost, per in needs:
            window.catch_up(now)
            costs[pin(window.table, key, size)] = cost
            windows.append((window, per))
        start = _Start(call, costs)
        start.windows, start.spent = windows, False
        call.holds += (start,)
        call.beginning = start.began
        if start.queue is None:
            return True
        for window, _ in windows:
            window.waiting[call] = None
            window.set_timer()
        call.weigh(self._weight)
        return False

    def hold_back(self, call: Call, until: float) -> None:
        """Let nothing with the keys of `call` start before then."""
        for rate, windows, size in self._rates:
            window = windows.of(call.run.loop)
            quota = pin(window.table, key_of(call, rate.key), size)
            quota.free -= size + 1
            window.spend(quota, size + 1, until)
            window.set_timer()


def _cost(call: Call, rate: Rate, size: Units) -> Units:
    if rate.cost is None:
        return 1
    given = rate.cost(*call.args, **call.kwargs)
    cost = _exact(given, f"the cost of a call of {call.name}")
    if cost > size:
        raise ValueError(
            f"a call of {call.name} costs {given}, so it could never start at a rate of {rate.n}; "
            "split the call, or raise the rate"
        )
    return cost


class _Start(Claim[Call]):
    __slots__ = ("spent", "windows")

    spent: bool
    windows: list[tuple[_TimedWindow, float]]

    def began(self) -> None:
        # A chore, so that the clock is read after the site's first line and never before it.
        self.spent = True
        self.owner.run.chore(self._spend)

    def _spend(self) -> None:
        windows, self.windows = self.windows, []
        now = self.owner.run.now()
        for (window, per), (quota, cost) in zip(windows, self.costs.items(), strict=False):
            window.spend(quota, cost, now + per)
            self._stop_waiting(window)

    def _stop_waiting(self, window: _TimedWindow) -> None:
        if window.waiting:
            window.waiting.pop(self.owner, None)
            window.set_timer()

    def release(self, call: Call) -> Sequence[Call]:
        if self.spent:
            if self.windows:
                self._spend()
            return ()
        call.beginning = None
        heirs = self.give_up()
        for (window, _), quota in zip(self.windows, self.costs, strict=True):
            quota.unpin()
            self._stop_waiting(window)
        return heirs
