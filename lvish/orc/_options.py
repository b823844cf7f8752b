"""`site` and `batched`: making a site, with its options."""

from __future__ import annotations

from collections.abc import Awaitable, Callable, Mapping, Sequence
from concurrent.futures import Executor
from functools import partial
from typing import (
    Any,
    Generic,
    ParamSpec,
    Protocol,
    TypeAlias,
    TypedDict,
    TypeVar,
    Unpack,
    overload,
)

from ._engine.matching import Classes
from ._expression import require_function
from ._policies.batch import Batch
from ._policies.breaker import Breaker
from ._policies.cache import Cache
from ._policies.chain import AnyLimit, AnyRate, Options
from ._policies.retry import Retry
from ._site import Site

P = ParamSpec("P")
T = TypeVar("T")
K = TypeVar("K")
S = TypeVar("S")

Answers: TypeAlias = Sequence[T | Exception] | Mapping[Any, T | Exception]


class _Options(TypedDict, Generic[T], total=False):
    limit: AnyLimit | tuple[AnyLimit, ...] | None
    rate: AnyRate | tuple[AnyRate, ...] | None
    timeout: float | None
    grace: float | None
    retry: Retry | None
    breaker: Breaker | None
    cache: Cache | None
    halts_on: Classes
    discard: Callable[[T], object] | None
    undo: Callable[[T], object] | None
    key: Callable[..., object] | None
    journal: bool


class _AsyncDecorator(Protocol):
    def __call__(self, fn: Callable[P, Awaitable[T]], /) -> Site[P, T]: ...


class _PlainDecorator(Protocol):
    def __call__(self, fn: Callable[P, T], /) -> Site[P, T]: ...


@overload
def site(fn: Callable[P, Awaitable[T]], /, **options: Unpack[_Options[T]]) -> Site[P, T]: ...
@overload
def site(
    fn: Callable[P, T], /, *, executor: Executor, **options: Unpack[_Options[T]]
) -> Site[P, T]: ...
@overload
def site(**options: Unpack[_Options[Any]]) -> _AsyncDecorator: ...
@overload
def site(*, executor: Executor, **options: Unpack[_Options[Any]]) -> _PlainDecorator: ...
def site(
    fn: Callable[..., Any] | None = None,
    /,
    *,
    limit: AnyLimit | tuple[AnyLimit, ...] | None = None,
    rate: AnyRate | tuple[AnyRate, ...] | None = None,
    timeout: float | None = None,
    grace: float | None = None,
    retry: Retry | None = None,
    breaker: Breaker | None = None,
    cache: Cache | None = None,
    halts_on: Classes = (),
    discard: Callable[[Any], object] | None = None,
    undo: Callable[[Any], object] | None = None,
    executor: Executor | None = None,
    key: Callable[..., object] | None = None,
    journal: bool = True,
) -> object:
    """Make async `fn` a site: `site(fn)(*args)` is an expression that publishes its result.

    Also a decorator, with or without options. A call meets them in this order: `cache`, `retry`,
    `breaker`, `limit`, `rate`, `timeout`. Their state is shared by all runs of an event loop.

    Args:
        fn: An async function, or with `executor` a plain one.
        limit: The most calls in flight: a number, a `Limit`, or a tuple of those. A call holds
            none until it can have all.
        rate: The most starts in any window of time: a `Rate`, or a tuple of them.
        timeout: Seconds for each attempt, from when its code starts. Raises `TimeoutError`.
        grace: On asyncio, a killed or timed-out call is cancelled once, and has this many seconds
            to clean up before the cancellation insists. 5 with a `timeout`, and otherwise 0.
        retry: When to call again.
        breaker: When to stop calling for a while.
        cache: Lets equal calls share one call, and its result.
        halts_on: Exceptions that make a call halt silently. Any other fails the run.
        discard: Gets each result that no step, `where` or caller will, to close it. It may be
            async, and is then shielded from cancellation.
        undo: Gets the result of a call whose `saga` has failed. It may be async.
        executor: Where to run a plain `fn`. A killed call is cancelled if it has not started.
            One that has runs on, and the run waits for it before it ends.
        key: For a `journal`: a function from the arguments to plain data that stands for them.
        journal: With False, the site is called even in a journal's block, and never recorded.
    """
    options = Options(
        limit=limit,
        rate=rate,
        timeout=timeout,
        grace=grace,
        retry=retry,
        breaker=breaker,
        cache=cache,
        halts_on=halts_on,
        discard=discard,
        undo=undo,
        executor=executor,
        key=key,
        journal=journal,
    )
    return partial(_make, options, None) if fn is None else _make(options, None, fn)


def _make(options: Options, batch: Batch | None, fn: Callable[..., object]) -> Site[..., object]:
    require_function(fn, "site" if batch is None else "batched")
    return Site(fn, options.callee(fn, batch))


class _BatchDecorator(Protocol):
    @overload
    def __call__(self, fn: Callable[[list[K]], Awaitable[Answers[T]]], /) -> Site[[K], T]: ...
    @overload
    def __call__(self, fn: Callable[[S, list[K]], Awaitable[Answers[T]]], /) -> Site[[S, K], T]: ...
    @overload
    def __call__(self, fn: Callable[[list[K]], Answers[T]], /) -> Site[[K], T]: ...


class _BatchOptions(_Options[T], total=False):
    size: int
    wait: float
    executor: Executor | None


@overload
def batched(
    fn: Callable[[list[K]], Awaitable[Answers[T]]], /, **options: Unpack[_BatchOptions[T]]
) -> Site[[K], T]: ...
@overload
def batched(
    fn: Callable[[S, list[K]], Awaitable[Answers[T]]], /, **options: Unpack[_BatchOptions[T]]
) -> Site[[S, K], T]: ...
@overload
def batched(
    fn: Callable[[list[K]], Answers[T]], /, **options: Unpack[_BatchOptions[T]]
) -> Site[[K], T]: ...
@overload
def batched(**options: Unpack[_BatchOptions[Any]]) -> _BatchDecorator: ...
def batched(
    fn: Callable[..., Any] | None = None,
    /,
    *,
    size: int = 100,
    wait: float = 0,
    key: Callable[..., object] | None = None,
    **options: Any,
) -> object:
    """Make `fn`, which takes a list of items, a site that is called with one item.

    Calls from any run go in one batch. It leaves when it is full, or when `wait` seconds have
    passed and its callers' runs have no step left to take. Arguments before the item, such as a
    method's `self`, are passed on, and calls that differ in them go in different batches.

    `fn` returns a sequence in the order of its items, or a mapping from them. An exception in
    place of a result, or a missing key, fails that call alone.

    Args:
        fn: An async function whose last positional parameter is the list.
        size: The most items in a batch.
        wait: How many seconds a batch that is not full waits for more.
        key: A function of a call's arguments. Only calls with equal keys go together.
        options: Those of `site`. `cache`, `halts_on`, `discard` and `undo` are for each item. The
            others are for each batch, so their `key` and `cost` functions get the list.
    """
    make = partial(_make, Options(**options), Batch(size, wait, key))
    return make if fn is None else make(fn)
