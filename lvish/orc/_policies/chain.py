"""Checking a site's options, and putting them in the order in which a call meets them."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from concurrent.futures import Executor
from typing import TypeAlias, TypeVar

import attrs

from ..._checks import require_count, require_seconds
from ..._messages import brief
from ..._remote import RemoteLimit, RemoteRate
from .._engine.calls import Attempt, Callee, Policy, invoke
from .._engine.executors import in_executor
from .._engine.identity import Identity
from .._engine.matching import require_classes
from .._engine.spelling import name_of
from .._replay.deeds import undoable_sites
from .batch import Batch, Batching, unless_empty
from .breaker import AfterQueues, BeforeQueues, Breaker
from .cache import Cache, Caching
from .keys import require_plain_function
from .limit import Limit, Limits, PlainLimit
from .rate import Rate, Rates
from .remote import entrance
from .retry import Retries, Retry
from .timeout import graceful, queued_by_executor, timed, timed_by_executor
from .undo import Undoable, left_to_finish

T = TypeVar("T")
AnyLimit: TypeAlias = int | Limit | RemoteLimit
AnyRate: TypeAlias = Rate | RemoteRate
Function: TypeAlias = Callable[..., object]

_GRACE_WITH_TIMEOUT = 5


def _several(option: T | tuple[T, ...] | None) -> tuple[T, ...]:
    return () if option is None else option if isinstance(option, tuple) else (option,)


def _limits(option: AnyLimit | tuple[AnyLimit, ...] | None) -> tuple[AnyLimit, ...]:
    checked = (
        limit if isinstance(limit, Limit | RemoteLimit) else require_count(limit, "limit", 1)
        for limit in _several(option)
    )
    return tuple(dict.fromkeys(checked))


def _rates(option: AnyRate | tuple[AnyRate, ...] | None) -> tuple[AnyRate, ...]:
    for rate in _several(option):
        if not isinstance(rate, Rate | RemoteRate):
            raise TypeError(f"rate takes a Rate(n, per=seconds) or a tuple, not {brief(rate)}")
    return tuple(dict.fromkeys(_several(option)))


def _halts_on(option: object) -> tuple[type[Exception], ...]:
    return require_classes(option, "halts_on")


@attrs.frozen(kw_only=True)
class Options:
    """The arguments of `site`. Making one checks them."""

    limit: tuple[AnyLimit, ...] = attrs.field(default=None, converter=_limits)
    rate: tuple[AnyRate, ...] = attrs.field(default=None, converter=_rates)
    halts_on: tuple[type[Exception], ...] = attrs.field(default=(), converter=_halts_on)
    timeout: float | None = None
    grace: float | None = None
    retry: Retry | None = None
    breaker: Breaker | None = None
    cache: Cache | None = None
    discard: Function | None = None
    undo: Function | None = None
    executor: Executor | None = None
    key: Function | None = None
    journal: bool = True

    def __attrs_post_init__(self) -> None:
        if self.timeout is not None and not require_seconds(self.timeout, "timeout"):
            raise ValueError("timeout must be more than 0 seconds; for no timeout, pass None")
        if self.grace is not None:
            require_seconds(self.grace, "grace")
        for name, kind, example in (
            ("retry", Retry, "Retry(3, on=OSError)"),
            ("breaker", Breaker, "Breaker(failures=5)"),
            ("cache", Cache, "Cache(ttl=60)"),
        ):
            if not isinstance(option := getattr(self, name), kind | None):
                raise TypeError(f"{name} takes a {kind.__name__}, as in {example}, not {option!r}")
        for name, result in (("discard", "the unused result"), ("undo", "the result")):
            if (fn := getattr(self, name)) is not None:
                if not callable(fn):
                    raise TypeError(f"{name} takes a function of {result}, not {fn!r}")
                if self.cache is not None:
                    raise ValueError(
                        f"a site cannot have both cache= and {name}=, since one caller would "
                        f"{name} a result that others share; drop one"
                    )
        require_plain_function(self.key, "key")
        if not isinstance(self.journal, bool):
            raise TypeError(
                f"a site's journal option is True or False, not {self.journal!r}; to record its "
                "calls, make them inside `async with journal(path)`"
            )
        if self.executor is not None and not callable(getattr(self.executor, "submit", None)):
            raise TypeError(f"executor takes a concurrent.futures.Executor, not {self.executor!r}")

    def callee(self, fn: Function, batch: Batch | None) -> Callee:
        name = name_of(fn)
        if inspect.isasyncgenfunction(fn):
            raise TypeError(f"a site has one result, but {name} yields; use each({name}(...))")
        if self.executor is not None and inspect.iscoroutinefunction(fn):
            raise TypeError(f"an executor runs plain functions, but {name} is async; drop one")

        local_rates = [rate for rate in self.rate if isinstance(rate, Rate)]
        rates = Rates(local_rates) if local_rates else None
        retries = Retries(self.retry, rates) if self.retry else None
        remote_limits = [limit for limit in self.limit if isinstance(limit, RemoteLimit)]
        remote_rates = [rate for rate in self.rate if isinstance(rate, RemoteRate)]
        remote, after_queues = None, AfterQueues() if self.breaker else None
        if remote_limits or remote_rates:  # Theirs are the last queues.
            remote = entrance(remote_limits, remote_rates, retries, after_queues)
        caching = Caching(self.cache, fn) if self.cache else None
        policies: list[Policy | None] = [
            Undoable() if self.undo is not None else None,
            caching,
            Batching(batch) if batch else None,
            retries,
            BeforeQueues(self.breaker) if self.breaker else None,
            self._local_limits(),
            rates,
            after_queues if remote is None else None,
        ]
        code, attempt = self._wrap(fn)
        recorded = self.journal and self.discard is None
        identity = Identity(fn, self.key, recorded, batched=batch is not None)
        callee = Callee(
            name=name,
            fn=code if batch is None else unless_empty(code),
            policies=tuple(policy for policy in policies if policy is not None),
            limited=bool(self.limit),
            halts_on=self.halts_on,
            discard=self.discard,
            undo=self.undo,
            attempt=attempt,
            entrance=remote,
            identity=identity,
            kept=caching.kept if caching else None,
        )
        if self.undo is not None:
            undoable_sites[callee] = identity.name
        return callee

    def _local_limits(self) -> Policy | None:
        match self.limit:
            case ():
                return None
            case (int(size),):
                return PlainLimit(size)
        # No more calls than could have a remote slot need a task to wait in.
        sized = (limit.n if isinstance(limit, RemoteLimit) else limit for limit in self.limit)
        return Limits([Limit(limit) if isinstance(limit, int) else limit for limit in sized])

    def _wrap(self, fn: Function) -> tuple[Function, Attempt]:
        attempt: Attempt = invoke
        if self.executor is not None:  # Its code cannot be cancelled, with grace or without.
            fn = in_executor(self.executor, fn, self.timeout)
            attempt = queued_by_executor(attempt)
            if self.timeout is not None:
                attempt = timed_by_executor(attempt, self.timeout)
        else:
            default = 0 if self.timeout is None else _GRACE_WITH_TIMEOUT
            if grace := default if self.grace is None else self.grace:
                attempt = graceful(attempt, grace)
            if self.timeout is not None:
                attempt = timed(attempt, self.timeout)
        return fn, attempt if self.undo is None else left_to_finish(attempt)
