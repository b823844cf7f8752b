"""`cache=`: one flight for equal calls, and its result for a while."""

from __future__ import annotations

import inspect
from collections import OrderedDict
from collections.abc import Callable, Hashable

import attrs
from anyio.lowlevel import current_token

from ..._checks import require_count, require_seconds
from .._engine.backlogs import READ_AHEAD, weight_of_one
from .._engine.calls import NOTHING, Call
from .._engine.variables import Args, Kwargs
from .keys import Key, require_plain_function
from .per_loop import PerLoop
from .sharing import Flight, Share, Sharing

_FOLLOWING = weight_of_one(READ_AHEAD)


@attrs.frozen(eq=False)
class Cache:
    """Equal calls of a site share one call, and its result. Failures are not kept.

    Args:
        ttl: For how many seconds a result is given again. With 0, only to calls that overlap.
        size: The most results to keep. The one that was used longest ago goes first.
        key: A function of the site's arguments, whose values say which calls are equal.
    """

    ttl: float = 0
    size: int = 1024
    key: Key = None

    def __attrs_post_init__(self) -> None:
        require_seconds(self.ttl, "ttl")
        require_count(self.size, "size", 1)
        require_plain_function(self.key, "key")


class Results:
    """At most `size` results, each for `ttl` seconds."""

    __slots__ = ("_kept", "_size", "_ttl")

    def __init__(self, ttl: float, size: int) -> None:
        self._ttl, self._size = ttl, size
        self._kept: OrderedDict[Hashable, tuple[float, object]] = OrderedDict()

    def get(self, key: Hashable, now: float) -> object:
        if (kept := self._kept.get(key)) is None:
            return NOTHING
        if now >= kept[0]:
            del self._kept[key]
            return NOTHING
        self._kept.move_to_end(key)
        return kept[1]

    def put(self, key: Hashable, result: object, now: float) -> None:
        kept = self._kept
        kept[key] = (now + self._ttl, result)
        while kept and (len(kept) > self._size or now >= next(iter(kept.values()))[0]):
            kept.popitem(last=False)


class Caching:
    def __init__(self, cache: Cache, fn: Callable[..., object]) -> None:
        self._key = cache.key or _by_arguments(fn)
        self._states: PerLoop[tuple[Results, dict[Hashable, _Equals]]] = PerLoop(
            lambda: (Results(cache.ttl, cache.size), {})
        )

    def kept(self, args: Args, kwargs: Kwargs) -> object:
        token = current_token()
        results, _ = self._states.of(token.native_token)
        try:
            return results.get(self._key(*args, **kwargs), token.backend_class.current_time())
        except Exception:  # The call itself will say what is wrong.
            return NOTHING

    def admit(self, call: Call) -> bool:
        results, flying = self._states.of(call.run.loop)
        key = self._key(*call.args, **call.kwargs)
        try:
            result = results.get(key, call.run.now())
        except TypeError as error:
            raise TypeError(
                f"{call.name} has a cache, but cannot tell which calls are equal ({error}); give "
                "it Cache(key=...), a function from its arguments to something hashable"
            ) from None
        if result is not NOTHING:
            call.end(result)
        elif (equals := flying.get(key)) is not None:
            equals.join(call)
            call.weigh(_FOLLOWING)
            if equals.flight is not None and equals.flight.begun:
                call.began()
        else:
            equals = flying[key] = _Equals(call, key, results, flying)
            equals.new_flight(call).proceed()
        return False


def _by_arguments(fn: Callable[..., object]) -> Callable[..., Hashable]:
    """Return a key by which `f(1)` and `f(x=1)` are the same call."""
    try:
        # A decorator may give what it wraps other arguments than its own.
        signature = inspect.signature(fn, follow_wrapped=False)
    except ValueError:
        return lambda *args, **kwargs: (args, *sorted(kwargs.items()))
    kinds = [parameter.kind for parameter in signature.parameters.values()]
    positional = all(kind <= inspect.Parameter.POSITIONAL_OR_KEYWORD for kind in kinds)
    count = len(kinds) if positional else -1

    def key(*args: object, **kwargs: object) -> Hashable:
        if len(args) == count and not kwargs:
            return args
        bound = signature.bind(*args, **kwargs)
        bound.apply_defaults()
        return bound.args if positional else (bound.args, *sorted(bound.kwargs.items()))

    return key


class _Equals(Sharing):
    __slots__ = ("_first", "_flying", "_key", "_results")

    def __init__(
        self, first: Call, key: Hashable, results: Results, flying: dict[Hashable, _Equals]
    ) -> None:
        Sharing.__init__(self, first.stage)
        self._first, self._key, self._results, self._flying = first, key, results, flying
        self.join(first)

    def new_flight(self, host: Call) -> Flight:
        first = self._first.place
        if first is not None and (host.place is None or host.place.book is not first.book):
            self._first = host  # The journal of the first may end before this flight does.
        return Sharing.new_flight(self, host)

    def enter(self, flight: Flight) -> None:
        self._first.enter()

    def board(self, flight: Flight) -> None:
        pass

    def weigh(self, weight: int) -> None:
        if self._first in self.waiters:
            self._first.weigh(weight)

    def share_out(self, flight: Flight, result: object, error: Exception | None) -> list[Share]:
        del self._flying[self._key]
        if result is not NOTHING:
            self._results.put(self._key, result, flight.run.now())
        return [(result, error)] * len(self.waiters)
