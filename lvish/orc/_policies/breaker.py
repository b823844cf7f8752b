"""`breaker=`: leaving a service alone while it is down."""

from __future__ import annotations

from collections import OrderedDict
from collections.abc import Hashable

import attrs

from ... import LvishError
from ..._checks import require_count, require_seconds
from .._engine.calls import NOTHING, Call
from .._engine.matching import Matcher, On, matcher
from .keys import Key, key_of, require_plain_function
from .per_loop import PerLoop


class BreakerOpen(LvishError):
    """A site's breaker refused a call, which was not made."""


class Circuit:
    """The state of one key.

    Attributes:
        era: Changes as it opens or closes. Calls that were let through before say nothing new.
        reopens: When one call may try. None while it is closed.
        trying: That call has been let through.
        calls: How many calls know of it.
        used: When it was last seen in use.
    """

    __slots__ = ("_most", "_reset", "calls", "era", "failures", "reopens", "trying", "used")

    def __init__(self, most: int, reset: float) -> None:
        self._most, self._reset = most, reset
        self.failures = self.era = self.calls = 0
        self.reopens: float | None = None
        self.trying = False
        self.used = 0.0

    def admit(self, now: float) -> int | None:
        """Return the era in which a call goes through, or None if it may not."""
        if self.reopens is not None:
            if self.trying or now < self.reopens:
                return None
            self.trying = True
        return self.era

    def record(self, era: int, succeeded: bool | None, now: float) -> None:
        """Take the outcome of a call, which is None if it was killed."""
        if era != self.era:
            return
        self.trying = False
        if succeeded:
            self.era += self.reopens is not None
            self.failures, self.reopens = 0, None
        elif succeeded is not None:
            self.failures += 1
            if self.failures >= self._most:
                self.era += 1
                self.reopens = now + self._reset


@attrs.frozen(eq=False)
class Breaker:
    """Refuse calls while a service keeps failing, over all the sites that are given this object.

    Args:
        failures: After this many in a row, calls raise `BreakerOpen` at once.
        reset: After this many seconds, one call tries. If it succeeds, all go through again.
        on: What counts as a failure: exception classes, or a function of the exception. Any other
            exception is an answer, and counts as a success.
        key: A function of the site's arguments. Each of its values then has a breaker of its own.
    """

    failures: int = 5
    reset: float = 30
    on: On = Exception
    key: Key = None
    _circuits: PerLoop[OrderedDict[Hashable, Circuit]] = attrs.field(
        init=False, repr=False, factory=lambda: PerLoop(OrderedDict)
    )

    def __attrs_post_init__(self) -> None:
        require_count(self.failures, "failures", 1)
        require_seconds(self.reset, "reset")
        matcher(self.on)
        require_plain_function(self.key, "key")


class BeforeQueues:
    """Refuses a call at once."""

    def __init__(self, breaker: Breaker) -> None:
        self._breaker, self._circuits = breaker, breaker._circuits
        self._matches = matcher(breaker.on)
        # Long enough that an open circuit is not forgotten just as it is due to try again.
        self._memory = max(10 * breaker.reset, 60)

    def admit(self, call: Call) -> bool:
        breaker, now = self._breaker, call.run.now()
        key, circuits = key_of(call, breaker.key), self._circuits.of(call.run.loop)
        while breaker.key is not None and circuits:
            if now - next(iter(circuits.values())).used <= self._memory:
                break
            its_key, oldest = circuits.popitem(last=False)
            if oldest.calls:
                circuits[its_key], oldest.used = oldest, now
        if key not in circuits:
            circuits[key] = Circuit(breaker.failures, breaker.reset)
            circuits[key].used = now
        permit = _Permit(circuits, key, self._matches)
        call.holds += (permit,)
        permit.renew(call)
        return True


class AfterQueues:
    """Refuses a call that was waiting for a slot when the breaker opened."""

    def admit(self, call: Call) -> bool:
        call.review_with(renewed_permit(call).review)
        return True


def renewed_permit(call: Call) -> _Permit:
    """Raise `BreakerOpen` if the breaker has opened since it let `call` through."""
    permit = next(hold for hold in call.holds if isinstance(hold, _Permit))
    permit.renew(call)
    return permit


class _Permit:
    __slots__ = ("_circuit", "_circuits", "_era", "_key", "_matches")

    def __init__(
        self, circuits: OrderedDict[Hashable, Circuit], key: Hashable, matches: Matcher
    ) -> None:
        self._circuits, self._key, self._matches = circuits, key, matches
        self._circuit = circuits[key]
        self._circuit.calls += 1
        self._era: int | None = None

    def renew(self, call: Call) -> None:
        circuit, now = self._circuit, call.run.now()
        if self._era != circuit.era:
            self._era = circuit.admit(now)
            if self._era is None:
                left = (circuit.reopens or now) - now
                raise BreakerOpen(
                    f"{call.name} was not called, because its breaker is open after "
                    f"{circuit.failures} failure{'s' * (circuit.failures > 1)} in a row; "
                    + (f"one call may try in {left:.3g} s" if left > 0 else "one call is trying")
                )

    def review(self, call: Call, result: object, error: Exception | None) -> bool:
        if call.wanted and not call.cut_short and (error is not None or result is not NOTHING):
            self._record(call, error is None or not self._matches(error))
        return False

    def _record(self, call: Call, succeeded: bool | None) -> None:
        era, self._era = self._era, None
        if era is not None:
            self._circuit.record(era, succeeded, call.run.now())

    def release(self, call: Call) -> tuple[()]:
        self._record(call, None)
        circuit = self._circuit
        circuit.calls -= 1
        if circuit.calls or circuit.failures:
            circuit.used = call.run.now()
            self._circuits.move_to_end(self._key)
        else:
            del self._circuits[self._key]
        return ()
