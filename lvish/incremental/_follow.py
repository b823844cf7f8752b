"""`follow`: a run that keeps up with LVars as they grow."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

from .. import Counter, LVar, Scope
from ._calls import Failure, name_of
from ._memo import require_plain_function
from ._mirror import Mirror, mirror_of
from ._run import Run
from ._same import same

R = TypeVar("R")


def follow(
    scope: Scope,
    fn: Callable[..., R],
    /,
    *args: Any,
    on_change: Callable[[R], object] | None = None,
) -> Run[R]:
    """Run `fn(*args)`, and propagate it whenever an LVar among `args` grows, until `scope` ends.

    In place of each LVar, `fn` gets what it holds so far: a read-only set for an `LSet`, a
    read-only mapping for an `LMap`, and the state for any other. Once the scope is quiescent the
    run's value is that of `fn` on the frozen LVars. The values on the way depend on timing.

    An exception from `fn` does not fail the scope, since whether a passing state is ever seen
    depends on timing too. The run's `value` raises it, for as long as it stands.

    Args:
        scope: The scope that does the propagating.
        fn: A memo function or a plain one.
        args: Its arguments. At least one is an LVar.
        on_change: A plain or async function, called with each new value, one call at a time.
            Whatever arrives during a call goes into the next batch.
    """
    if not isinstance(scope, Scope):
        raise TypeError(f"follow takes a scope first, as in follow(s, fn, lvar), not {scope!r}")
    require_plain_function(fn, "follow")
    if on_change is not None and not callable(on_change):
        raise TypeError(f"on_change must be a function, not {on_change!r}")
    mirrors = {i: mirror_of(arg.lattice) for i, arg in enumerate(args) if isinstance(arg, LVar)}
    if not mirrors:
        raise TypeError(f"follow needs an LVar among the arguments of {name_of(fn)}; use adapt()")

    def on_mirrors() -> R:
        return fn(*(mirrors[i]._read() if i in mirrors else arg for i, arg in enumerate(args)))

    run = Run[R](on_mirrors, (), name_of(fn))
    run._update()
    follower = _Follower(run, on_change)
    for position, mirror in mirrors.items():
        handler = follower.take if len(mirrors) == 1 else follower.note
        scope.watch(args[position], partial(handler, mirror))
    scope.watch(follower.batches, follower.catch_up)
    return run


class _Follower:
    """Funnels the growth of several LVars into one handler, so that they share propagations."""

    def __init__(self, run: Run[Any], on_change: Callable[[Any], object] | None) -> None:
        self.batches = Counter(name=f"batches for {run._name}")
        self._run = run
        self._on_change = on_change
        self._backlog: list[tuple[Mirror, list[Any]]] = []
        self._reported: object = object()

    def note(self, mirror: Mirror, updates: list[Any]) -> None:
        self._backlog.append((mirror, updates))
        self.batches.bump()

    async def take(self, mirror: Mirror, updates: list[Any]) -> None:
        """A lone LVar's own handler already runs one call at a time, so it needs no second."""
        self._backlog.append((mirror, updates))
        await self.catch_up(None)

    async def catch_up(self, _: object) -> None:
        backlog, self._backlog = self._backlog, []
        if not backlog or self._run.closed:
            return
        for mirror, updates in backlog:
            for update in updates:
                mirror._absorb(update)
        self._run._update()
        outcome = self._run._outcome
        if self._on_change is None or type(outcome) is Failure or same(outcome, self._reported):
            return
        self._reported = outcome
        if inspect.isawaitable(result := self._on_change(outcome)):
            await result
