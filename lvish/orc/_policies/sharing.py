"""One call, a *flight*, that is made for several waiting ones. Under `cache=` and `batched`.

No task outlives its run, so the flight is made in the run of one of the waiters. It belongs to that
run and not to that waiter, and goes on while anyone waits. If the run ends first, the flight is
killed like any other call, and once it has ended another waiter's run makes it again.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterable
from typing import TypeAlias

from ..._kernel.tasks.failures import Failure
from .._engine.calls import NOTHING, Call, Hold

Share: TypeAlias = tuple[object, Exception | None]
"""A waiter's result and error."""


class Sharing(ABC):
    """The waiters of one flight. It is a hold of each."""

    __slots__ = ("_stage", "flight", "waiters")

    def __init__(self, stage: int) -> None:
        self._stage = stage
        self.waiters: dict[Call, None] = {}
        self.flight: Flight | None = None

    def join(self, call: Call) -> None:
        self.waiters[call] = None
        call.holds += (self,)

    def release(self, call: Call) -> tuple[()]:
        if call in self.waiters:
            del self.waiters[call]
            if not self.waiters and (flight := self.flight) is not None and flight.wanted:
                flight.run.context.copy().run(flight.kill)  # Its observers are told.
        return ()

    def new_flight(self, host: Call) -> Flight:
        self.flight = flight = Flight(self, host)
        flight.stage = self._stage
        return flight

    def landed(self, flight: Flight, result: object, error: Exception | None, lease: Lease) -> None:
        self.flight = None
        if result is NOTHING and (error is None or flight.cut_short or not flight.wanted):
            if error is not None:
                flight.fails(error)  # It came of a kill, so it is the host's business alone.
            for waiter in self.waiters:
                if waiter.wanted and not waiter.run.over:
                    self.take_off(self.new_flight(waiter))
                    return
            error = None
        shares = self.share_out(flight, result, error)
        waiters, self.waiters = self.waiters, {}
        failures: dict[int, Failure] = {}
        lease.holders += len(waiters)
        for waiter, (_, error) in zip(waiters, shares, strict=True):
            waiter.unstoppable = True
            waiter.holds += (lease,)
            if error is not None and id(error) not in failures:
                failures[id(error)] = Failure(error)
        for waiter, (result, error) in zip(waiters, shares, strict=True):
            delivery = _Delivery(waiter, result, None if error is None else failures[id(error)])
            if waiter.run.over:  # It was left to finish, and may have a result to discard.
                waiter.run = flight.run
                flight.run.outside += 1
            # A shared error is left to the driver, so that no other run adds its notes meanwhile.
            if waiter.run is flight.run and (error is None or flight.run.over):
                delivery()
            else:
                waiter.run.chore(delivery)

    def take_off(self, flight: Flight) -> None:
        """Start `flight`. This may be another run's task."""
        flight.resume()

    @abstractmethod
    def enter(self, flight: Flight) -> None:
        """Set the context variables of an attempt."""

    @abstractmethod
    def board(self, flight: Flight) -> None:
        """The site's code is about to get the flight's arguments."""

    @abstractmethod
    def weigh(self, weight: int) -> None:
        """Pass the flight's weight on to the waiters."""

    def parts(self, flight: Flight, result: object) -> list[tuple[Call, object]]:
        """The values in `result` that are one call's own, to discard or undo, with those calls."""
        return []

    @abstractmethod
    def share_out(self, flight: Flight, result: object, error: Exception | None) -> list[Share]:
        """Let no more calls join, and return each waiter's outcome."""


class Flight(Call):
    __slots__ = ("_sharing",)

    def __init__(self, sharing: Sharing, host: Call) -> None:
        Call.__init__(self, host.group, (), host.callee, host.args, host.kwargs)
        self._sharing = sharing
        self.run.members[self] = None

    def weigh(self, weight: int) -> None:
        Call.weigh(self, weight)
        self._sharing.weigh(weight)

    def enter(self) -> None:
        self.must_finish = any(waiter.must_finish for waiter in self._sharing.waiters)
        self._sharing.enter(self)

    def began(self) -> None:
        self._sharing.board(self)
        for waiter in self._sharing.waiters:
            waiter.began()
        Call.began(self)

    def parts(self, result: object) -> list[tuple[Call, object]]:
        return self._sharing.parts(self, result)

    def kill(self) -> None:
        self.run.members.pop(self, None)
        Call.kill(self)

    def conclude(
        self, result: object, error: Exception | None, holds: tuple[Hold, ...]
    ) -> tuple[Hold, ...]:
        self.run.members.pop(self, None)
        lease = Lease(self, holds)
        self._sharing.landed(self, result, error, lease)
        self.run.one_less_outside()
        return (lease,)


class Lease:
    """A flight's holds, which last until each waiter has finished with the outcome."""

    __slots__ = ("_flight", "_holds", "holders")

    def __init__(self, flight: Flight, holds: tuple[Hold, ...]) -> None:
        self._flight, self._holds = flight, holds
        self.holders = 1

    def release(self, call: Call) -> Iterable[Call]:
        self.holders -= 1
        if self.holders:
            return ()
        return [heir for hold in self._holds for heir in hold.release(self._flight)]


class _Delivery:
    __slots__ = ("_failure", "_result", "_waiter")

    def __init__(self, waiter: Call, result: object, failure: Failure | None) -> None:
        self._waiter, self._result, self._failure = waiter, result, failure

    def __call__(self) -> None:
        waiter, failure = self._waiter, self._failure
        error = failure.restored() if failure is not None and waiter.wanted else None
        waiter.end(self._result, error if isinstance(error, Exception) else None)
