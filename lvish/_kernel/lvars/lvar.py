"""`LVar`: a state that only grows in a lattice, and the calls that write, read and end it.

Its bases each do one more job: `Observed` tells waiters and watchers, `ThreadOwned` keeps other
threads out, and `Opaque` refuses to show the state.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from threading import get_ident
from typing import TYPE_CHECKING, Any, Generic, NoReturn, Self, TypeVar, overload

from ..._endings import How, ignores_put, stays_readable
from ..._messages import brief
from ...lattices import BOTTOM, TOP, Lattice, Threshold
from ...lattices._lattice import T, require_lattice
from ...lattices._threshold import ANY_VALUE, as_threshold
from ..errors import ConflictError
from ..tasks.running import blame
from ..tasks.tracing import Tracer, tracer
from ..tasks.waiter import Waiter
from .ending import Ending
from .observed import Observed

R = TypeVar("R")

_FROZEN: How = "frozen"
_CONSUMED: How = "consumed"

_specialised: dict[type, type] = {}


class _Traced:
    def __init__(self, trace: Callable[[object], None]) -> None:
        self._trace = trace

    def grew(self, update: object, members: Sequence[object]) -> None:
        self._trace(update)

    def ended(self, ending: Ending) -> None:
        pass


class LVar(Observed, Generic[T]):
    """A variable that only grows in `lattice`, and is read by waiting for a threshold.

    Args:
        lattice: The states, and how a put merges into them.
        name: What errors and deadlock reports call it.
    """

    __slots__ = ("_lattice", "_state")

    _state: Any  # A subclass may keep it in a form that changes in place.

    def __init_subclass__(cls, serves: type | None = None, **options: object) -> None:
        super().__init_subclass__(**options)
        if serves is not None:
            _specialised[serves] = cls

    if not TYPE_CHECKING:  # pyright would take `T` from this, and not from `__init__`.

        def __new__(cls, lattice: object = None, *args: object, **options: object) -> Self:
            # Some built-in lattices have a subclass that changes in place or indexes its waiters.
            return object.__new__(_specialised.get(type(lattice), cls) if cls is LVar else cls)

    def __init__(self, lattice: Lattice[T], *, name: str | None = None) -> None:
        require_lattice(lattice, "an LVar's first argument")
        self._start(lattice, lattice.bottom, name)

    def _start(self, lattice: Lattice[Any], state: object, name: str | None) -> None:
        self._lattice = lattice
        self._state = state
        self._name = name
        self._thread = get_ident()
        self._settled = False
        self._quiet = 0
        self._ending = self._parent = self._heap = None
        self._waiters = {}
        trace = tracer.get()
        self._watchers = None if trace is None else {_Traced(partial(self._trace, trace)): None}

    def _trace(self, trace: Tracer, update: object) -> None:
        if self._parent is None:
            trace("put", self._label, update)

    @property
    def lattice(self) -> Lattice[T]:
        """The lattice it grows in."""
        return self._lattice

    @property
    def name(self) -> str | None:
        """The name it was given, if any."""
        return self._name

    # Writing

    def put(self, value: T, /) -> None:
        """Join `value` into the state, and wake the readers that this satisfies.

        Raises:
            ConflictError: The join is top. The LVar stays there, and the scope fails.
            FrozenError: It is frozen and this would change it. The scope fails.
        """
        self._here(self._join, self._lattice.coerce(value))

    def _join(self, value: T) -> None:
        if self._ending is not None:
            self._put_late(value)
            return
        old = self._state
        new = self._lattice.join(old, value)
        if new is TOP:
            self._conflict(value)
        if new is not old and not self._lattice.leq(new, old):
            self._state = new
            self._grew(new)

    def _vet(self, value: T) -> None:
        """Raise what `_join(value)` would, without growing."""
        if self._ending is not None:
            self._put_late(value)
        elif self._lattice.join(self._state, value) is TOP:
            self._conflict(value)

    def _put_late(self, value: T, action: str = "put {} into {}") -> None:
        assert self._ending is not None
        how = self._ending.how
        grows = not (stays_readable(how) and self._lattice.leq(value, self._peek()))
        if not ignores_put(how, grows=grows):
            raise self._ending.refusal(action.format(brief(value), self._label))

    def _conflict(self, value: T) -> NoReturn:
        error = ConflictError(
            f"{self._label} holds {brief(self._state)}, which conflicts with {brief(value)}; "
            "make the writers agree, or use a lattice that can merge the two",
            (self._state, value),
        )
        self._stop(Ending("conflict", error))
        raise blame(error)

    # Reading

    @overload
    async def get(self, /) -> T: ...
    @overload
    async def get(self, threshold: Threshold[R], /) -> R: ...
    @overload
    async def get(self, threshold: T, /) -> T: ...
    async def get(self, threshold: object = ANY_VALUE, /) -> object:
        """Wait until the state is at or above `threshold`, and return the threshold.

        `threshold` is one element, `one_of(...)`, or a lattice's own, such as `Product.at(...)`.
        A write-once LVar needs none, and returns its value. Always a checkpoint.

        Raises:
            FrozenError: The LVar is frozen below the threshold.
        """
        waiter = Waiter(self, threshold)
        if self._quiet or not self._settled or get_ident() != self._thread:
            self._settle()
        if self._ending is None:
            self._file(waiter)
        else:
            self._read(waiter)
        # Not a call to waiter.wait(): a second coroutine would be a good part of the cost.
        try:
            await waiter.suspend()
        except BaseException:
            waiter.withdraw()
            raise
        if waiter.error is None and waiter.trace is None:
            return waiter.result
        try:
            return await waiter.resume()
        finally:
            del self, waiter  # A failed LVar holds its error, whose traceback holds this frame.

    def _file(self, waiter: Waiter) -> None:
        test = as_threshold(waiter.want).bind(self._lattice)
        if (result := test(self._peek())) is not BOTTOM or waiter.want is BOTTOM:
            waiter.wake(result)
        else:
            self._waiters[waiter] = test
            waiter.leave = self._waiters.pop

    def _peek(self) -> object:
        return self._state

    def _past(self) -> tuple[object, Sequence[object]] | None:
        return None if self._lattice.leq(self._state, self._lattice.bottom) else (self._state, ())

    # Ending

    def freeze(self) -> T:
        """Stop the growth and return the exact state, as an immutable snapshot.

        Call it when the writers are done, as they are after their scope. If it comes too early,
        the put that it missed raises `FrozenError`: a wrong answer never goes unreported.
        """
        return self._here(self._take, _FROZEN)

    def consume(self) -> T:
        """Return the exact state. Every later operation raises `ConsumedError`."""
        return self._here(self._take, _CONSUMED)

    def _take(self, how: How) -> T:
        ending = self._ending
        if ending is not None and not stays_readable(ending.how):
            verb = "freeze" if how == "frozen" else "consume"
            raise ending.refusal(f"{verb} {self._label}")
        snapshot: T = self._lattice.snapshot(self._peek())
        if ending is None or how == "consumed":
            self._stop(Ending(how))
        return snapshot

    def fail(self, error: BaseException, /) -> None:
        """Make waiting and later reads raise `error`. Later puts and failures are ignored."""
        if not isinstance(error, BaseException):
            raise TypeError(f"fail() takes an exception instance, not {error!r}")
        self._here(self._fail, error)

    def _fail(self, error: BaseException) -> None:
        if self._ending is None:
            self._stop(Ending("failed", error))
        elif self._ending.how != "failed":
            raise self._ending.refusal(f"fail {self._label} with {brief(error)}")

    # Showing

    def _glimpse(self) -> str:
        return brief(self._state)

    def __repr__(self) -> str:
        name = "" if self._name is None else f" {self._name!r}"
        ending = "" if self._ending is None else f", {self._ending.how}"
        return f"<{self._kind}{name}: {self._glimpse()}{ending}>"
