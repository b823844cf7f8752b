"""`scope`: a block that ends when its forks and handlers have nothing left to do."""

from __future__ import annotations

from collections.abc import Awaitable, Callable, Mapping
from types import TracebackType
from typing import Any, Self, TypeVar, TypeVarTuple, cast, overload

from ..._checks import require_count
from ...lattices import Threshold
from ..errors import AbandonedError, UsageError
from ..lvars.container import _Container
from ..lvars.ivar import IVar
from ..lvars.lset import LSet
from ..lvars.lvar import LVar
from .calling import call, name_of
from .derived import (
    SetVar,
    derive,
    filter_rule,
    intersection_rule,
    map_rule,
    product_rule,
    union_rule,
)
from .for_each import ForEach
from .fork import Fork
from .handlers import Handler, On, Watch
from .pool import Pool

T = TypeVar("T")
U = TypeVar("U")
K = TypeVar("K")
S = TypeVar("S")
Args = TypeVarTuple("Args")


class Scope:
    """Forks and handlers that end together. Make one with `scope()`."""

    def __init__(self, closed: bool) -> None:
        self._closed = closed
        self._pool: Pool | None = None
        self._leaving = False
        self._handlers: dict[Handler, None] = {}

    async def __aenter__(self) -> Self:
        if self._pool is not None:
            raise UsageError("a scope can be entered only once; call scope() again")
        self._pool = await Pool(self, self._closed).__aenter__()
        return self

    async def __aexit__(
        self,
        kind: type[BaseException] | None,
        error: BaseException | None,
        tb: TracebackType | None,
    ) -> bool | None:
        pool = self._entered()
        if error is None:
            try:
                await pool.drain()
            except BaseException as interruption:
                error = interruption
                kind, tb = type(error), error.__traceback__
        self._leaving = True
        for handler in tuple(self._handlers):
            handler.stop()
        try:
            return await pool.__aexit__(kind, error, tb)
        finally:
            self._handlers.clear()
            del error, tb

    def _entered(self) -> Pool:
        if self._pool is None:
            raise UsageError("this scope has not been entered; use `async with scope() as s`")
        return self._pool

    def _open(self, action: str) -> Pool | None:
        """The pool, or None while a failure or a cancellation is stopping its tasks."""
        pool = self._entered()
        pool.require_own_thread(action)
        if pool.ended or (self._leaving and not pool.stopping):
            raise UsageError(f"cannot {action}: the scope has ended; do it inside the block")
        return None if self._leaving else pool

    def fork(self, fn: Callable[[*Args], Awaitable[T]], /, *args: *Args) -> IVar[T]:
        """Run `fn(*args)` in a new task, and return an `IVar` of its result.

        If it raises, the scope fails with that exception.
        """
        if not callable(fn):
            raise TypeError(f"fork takes a function, as in fork(f, x), not {fn!r}")
        name = name_of(fn)
        pool = self._open(f"fork {name}")
        fork = Fork(fn, args, name)
        result = fork.result
        if pool is None:
            fork.abandon()
        else:
            pool.spawn(fork.run, *pool.next_child(), name)
        return result

    def _register(self, lvar: object, make: Callable[[Pool], Handler]) -> None:
        if not isinstance(lvar, LVar):
            raise TypeError(f"a handler needs an LVar to follow, not {lvar!r}")
        if (pool := self._open(f"add a handler to {lvar._label}")) is not None:
            handler = make(pool)
            handler.start(self._handlers.pop)
            self._handlers[handler] = None

    @overload
    def for_each(
        self, source: SetVar[T], handler: Callable[[T], object], /, *, limit: int | None = None
    ) -> None: ...
    @overload
    def for_each(
        self,
        source: LVar[Mapping[K, T]],
        handler: Callable[[K, T], object] | Callable[[K, LVar[T]], object],
        /,
        *,
        limit: int | None = None,
    ) -> None: ...
    def for_each(
        self, source: object, handler: Callable[..., object], /, *, limit: int | None = None
    ) -> None:
        """Call `handler` once for each element or key, past and future.

        For a set the call is `handler(element)`. For a write-once map it is
        `handler(key, value)`, and for any other map `handler(key, source[key])`, since the value
        may still grow. At most `limit` calls run at a time. A handler may add to `source`.

        Each call has its own context, and each call that waits has its own task.
        """
        if not isinstance(source, _Container):
            raise TypeError(f"for_each follows an LSet or an LMap, not {source!r}; use on()")
        if limit is not None:
            require_count(limit, "limit", 1)
        self._register(source, lambda pool: ForEach(pool, source, handler, limit))

    @overload
    def on(
        self, source: LVar[S], threshold: Threshold[T], handler: Callable[[T], object], /
    ) -> None: ...
    @overload
    def on(self, source: LVar[S], threshold: T, handler: Callable[[T], object], /) -> None: ...
    def on(self, source: LVar[S], threshold: object, handler: Callable[[T], object], /) -> None:
        """Call `handler` with what `source.get(threshold)` returns, if that is ever met.

        Unlike a fork that waits, a threshold that is never met does not keep the scope open.
        """
        self._register(source, lambda pool: On(pool, source, threshold, handler))

    def watch(self, source: LVar[S], handler: Callable[[list[Any]], object], /) -> None:
        """Call `handler(updates)` whenever `source` has grown, one call at a time.

        An update is the new state of a plain LVar, a list of a set's new elements, or a dict of
        updates by key or field. Together they add up to the state, but how they are split and
        ordered depends on timing: this is for progress displays and for mirroring an LVar.
        """
        self._register(source, lambda pool: Watch(pool, source, handler))

    async def quiesce(self) -> None:
        """Wait until no fork or handler has anything to do, without leaving the scope."""
        await self._entered().quiesce()

    def cancel(self) -> None:
        """Cancel the forks, the handlers and the block itself. The scope ends without an error."""
        self._entered().cancel()

    def map(
        self, fn: Callable[[T], U], source: SetVar[T], /, *, name: str | None = None
    ) -> LSet[U]:
        """Return a set of `fn(x)` for each `x` in `source`, growing until the scope ends."""
        return derive(self.watch, (source,), map_rule(fn), name)

    def filter(
        self, keep: Callable[[T], object], source: SetVar[T], /, *, name: str | None = None
    ) -> LSet[T]:
        """Return a set of the elements of `source` that pass `keep`, growing with it."""
        return derive(self.watch, (source,), filter_rule(keep), name)

    def union(self, *sources: SetVar[T], name: str | None = None) -> LSet[T]:
        """Return a set of the elements in any of `sources`, growing with them."""
        return derive(self.watch, sources, union_rule, name)

    def intersection(self, *sources: SetVar[T], name: str | None = None) -> LSet[T]:
        """Return a set of the elements in all of `sources`, growing with them."""
        return derive(self.watch, sources, intersection_rule(len(sources)), name)

    def product(
        self, left: SetVar[T], right: SetVar[U], /, *, name: str | None = None
    ) -> LSet[tuple[T, U]]:
        """Return a set of every pair from `left` and `right`, growing with them."""
        sides = cast("tuple[SetVar[object], ...]", (left, right))
        return cast("LSet[tuple[T, U]]", derive(self.watch, sides, product_rule(), name))


def scope(*, closed: bool = False) -> Scope:
    """Open a scope: `async with scope() as s`. It ends when its forks and handlers are all done.

    The first exception cancels the rest and is raised as itself.

    Args:
        closed: A promise that every writer is a task of this scope or of one nested in it. When
            they all wait on LVars or channels, a full channel grows if that helps, and
            otherwise the scope raises `DeadlockError`.
    """
    return Scope(closed)


@overload
async def run_then_freeze(
    fn: Callable[[Scope], Awaitable[LVar[T]] | LVar[T]], /, *, closed: bool = False
) -> T: ...
@overload
async def run_then_freeze(fn: Callable[[Scope], object], /, *, closed: bool = False) -> Any: ...
async def run_then_freeze(fn: Callable[[Scope], object], /, *, closed: bool = False) -> object:
    """Run `fn(s)` in a scope, and then freeze what it returned.

    That is an LVar, or a tuple, list or dict of them. The freeze comes after the scope, so it
    cannot be too early.

    Raises:
        AbandonedError: The scope was cancelled with `s.cancel()`, so the LVars are unfinished.
    """
    result: object = None
    try:
        async with scope(closed=closed) as s:
            result = await call(fn, s)
    except BaseException:
        del result  # A failed LVar holds the error, whose traceback holds this frame.
        raise
    if s._entered().stopping:
        raise AbandonedError(
            f"the scope of {name_of(fn)} was cancelled, so what its LVars hold depends on timing; "
            "to keep a partial result, use `async with scope()` and call freeze() after it"
        )
    return _freeze(result)


def _freeze(result: object) -> object:
    if isinstance(result, LVar):
        return result.freeze()
    if isinstance(result, Mapping):
        return {key: _freeze(item) for key, item in result.items()}
    if isinstance(result, list):
        return [_freeze(item) for item in result]
    if isinstance(result, tuple):
        return getattr(result, "_make", tuple)(_freeze(item) for item in result)
    raise TypeError(
        f"run_then_freeze needs an LVar, or a tuple, list or dict of LVars, but got {result!r}; "
        "return the LVars that the scope fills"
    )
