"""`batched`: one flight for the items of many calls."""

from __future__ import annotations

from collections.abc import Awaitable, Callable, Hashable, Mapping, Sequence, Set, Sized
from functools import partial

import attrs

from ..._checks import require_count, require_seconds
from .._engine.calls import NOTHING, Call, enter_together
from .._engine.discards import owned
from .._engine.matching import Misuse
from .._engine.run import Run
from .keys import Key, key_of, require_plain_function
from .per_loop import PerLoop
from .sharing import Flight, Share, Sharing

# A task that is about to call may be several ticks of the event loop away from doing so.
_QUIET_TICKS = 8
_MOST_TICKS = 64  # For runs that never run out of steps.


@attrs.frozen
class Batch:
    size: int
    wait: float
    key: Key

    def __attrs_post_init__(self) -> None:
        require_count(self.size, "size", 1)
        require_seconds(self.wait, "wait")
        require_plain_function(self.key, "key")


def split(name: str, items: Sequence[object], answer: object) -> list[Share]:
    """Each item's share of what the function of the site `name` returned for them all."""
    if isinstance(answer, Mapping):
        results = [_look_up(answer, item) for item in items]
    elif isinstance(answer, str | bytes | Set) or not _is_sequence(answer):
        raise Misuse(
            f"the batched site {name} must return a sequence in the order of its items, or a "
            f"mapping from each item, not a {type(answer).__name__}"
        )
    elif len(results := list(answer)) != len(items):  # type: ignore[call-overload]
        raise ValueError(
            f"the batched site {name} returned {len(results)} results for {len(items)} items; "
            "return one for each, in order, or a mapping from each item"
        )
    return [(NOTHING, each) if isinstance(each, Exception) else (each, None) for each in results]


def _is_sequence(answer: object) -> bool:
    return isinstance(answer, Sized) and hasattr(answer, "__getitem__")  # NumPy's arrays too.


def _look_up(answer: Mapping[object, object], item: object) -> object:
    try:
        return answer[item]
    except Exception as error:
        return error.with_traceback(None)


def unless_empty(fn: Callable[..., object]) -> Callable[..., object]:
    """All of a batch's callers may be killed between its dispatch and its start."""

    async def nothing() -> list[object]:
        return []

    def call(*args: object, **kwargs: object) -> Awaitable[object] | object:
        return fn(*args, **kwargs) if args[-1] else nothing()

    return call


class Batching:
    def __init__(self, batch: Batch) -> None:
        self._batch = batch
        self._open: PerLoop[dict[Hashable, _Gathering]] = PerLoop(dict)

    def admit(self, call: Call) -> bool:
        if not call.args:
            raise Misuse(f"{call.name} is batched, so pass its item by position: {call.name}(item)")
        key = key_of(call, self._batch.key)
        if len(call.args) > 1 or call.kwargs:  # Such as a method's self.
            others = map(_stand_in, (*call.args[:-1], *call.kwargs.values()))
            key = (key, *call.kwargs, *others)
        table = self._open.of(call.run.loop)
        gathering = table.get(key)
        if gathering is None:
            gathering = table[key] = _Gathering(call, table, key, self._batch.wait)
        gathering.add(call)
        if len(gathering.waiters) >= self._batch.size:
            gathering.leave()
        return False


def _stand_in(argument: object) -> Hashable:
    try:
        hash(argument)
    except TypeError:
        return (_stand_in, id(argument))
    return argument


class _Gathering(Sharing):
    """A batch. It is open while it is in its table."""

    __slots__ = ("_aboard", "_deadline", "_id", "_key", "_runs", "_table", "_ticks", "_timer")

    def __init__(
        self, first: Call, table: dict[Hashable, _Gathering], key: Hashable, wait: float
    ) -> None:
        Sharing.__init__(self, first.stage)
        self._table: dict[Hashable, _Gathering] | None = table
        self._key = key
        self._deadline = first.run.now() + wait
        self._runs: set[Run] = set()
        self._aboard: list[Call] = []
        self._id: list[str] = []
        self.take_off(self.new_flight(first))

    def add(self, call: Call) -> None:
        self.join(call)
        self._runs.add(call.run)
        self._ticks = 0

    def take_off(self, flight: Flight) -> None:
        if self._table is None:
            self.board(flight)
            flight.resume()
        else:
            self._timer = flight.run.call_at(self._deadline, partial(self._look, flight))

    def _look(self, flight: Flight) -> None:
        if self._table is not None and flight is self.flight:
            self._ticks += 1
            quiet = self._ticks > _QUIET_TICKS and all(run.idle for run in self._runs)
            if quiet or self._ticks > _MOST_TICKS:
                self.leave()
            else:
                flight.run.ticks.append(partial(self._look, flight))

    def _close(self, flight: Flight) -> None:
        if self._table is not None:
            del self._table[self._key]
            self._table = None
            self._runs.clear()
            flight.run.timers.cancel(self._timer)

    def leave(self) -> None:
        assert self.flight is not None
        self._close(self.flight)
        self.take_off(self.flight)

    def enter(self, flight: Flight) -> None:
        self.board(flight)
        enter_together(self._aboard, self._id)

    def board(self, flight: Flight) -> None:
        if (aboard := list(self.waiters)) != self._aboard:
            self._aboard = aboard
            self._id.clear()  # With other items it is another call.
        flight.args = (*flight.args[:-1], [call.args[-1] for call in aboard])

    def weigh(self, weight: int) -> None:
        for waiter in self.waiters:
            waiter.weigh(-(-weight // len(self.waiters)))

    def _split(self, flight: Flight, result: object) -> dict[Call, Share]:
        shares = split(flight.name, [call.args[-1] for call in self._aboard], result)
        return dict(zip(self._aboard, shares, strict=True))

    def parts(self, flight: Flight, result: object) -> list[tuple[Call, object]]:
        shares = self._split(flight, result).items()
        return [(call, value) for call, (value, error) in shares if error is None]

    def share_out(self, flight: Flight, result: object, error: Exception | None) -> list[Share]:
        self._close(flight)
        if result is not NOTHING:
            try:
                shares = self._split(flight, result)
            except Exception as wrong:
                error = wrong
            else:
                for call, (value, _) in shares.items():
                    if call not in self.waiters and value is not NOTHING:
                        flight.run.discard(owned(value, flight.callee.discard))
                return [shares[waiter] for waiter in self.waiters]
        return [(NOTHING, error)] * len(self.waiters)
