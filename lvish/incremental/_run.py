"""`adapt` and `Run`: a computation that is kept, so that it can be brought up to date."""

from __future__ import annotations

import inspect
import sys
from collections.abc import Callable
from functools import partial
from typing import Any, Generic, ParamSpec, Self, TypeVar

import attrs

from .. import UsageError
from ._active import active
from ._calls import Arguments, Failure, Function, name_of, unhashable
from ._memo import require_plain_function, unwrap
from ._trace import Trace

P = ParamSpec("P")
R = TypeVar("R")


@attrs.frozen
class Stats:
    """The work of one propagation, counted in calls.

    Attributes:
        evaluated: Calls whose function ran, for the first time or again.
        reused: Calls that were answered from the trace. The calls inside them are not counted.
        undone: Calls that were removed from the trace, and all the calls inside them.
    """

    evaluated: int
    reused: int
    undone: int


class Run(Generic[R]):
    """A computation and its trace. Make one with `adapt` or `follow`.

    It is closed by `close()`, by leaving a `with` block, or when nothing refers to it.
    """

    def __init__(self, fn: Function, args: Arguments, name: str) -> None:
        self._fn = fn
        self._args = args
        self._name = name
        self._outcome: Any = None
        self._counts = (0, 0, 0)
        self._busy = False
        self._trace = Trace(fn, args)

    @property
    def value(self) -> R:
        """The result of the last propagation. If that raised an exception, so does this."""
        if type(self._outcome) is Failure:
            self._outcome.throw()
        return self._outcome  # type: ignore[no-any-return]

    @property
    def stats(self) -> Stats:
        """The work done by the last propagation, or by the first run."""
        return Stats(*self._counts)

    @property
    def closed(self) -> bool:
        """Whether the run has been closed."""
        return self._trace.closed

    def propagate(self) -> R:
        """Take up the edits made since the last time, and return the new value.

        The value and the contents of the cells are those of a fresh run. So is an exception, and
        after one the run can still be propagated.

        Raises:
            UsageError: The run is closed, or this was called from traced code.
        """
        self._update()
        return self.value

    def _update(self) -> None:
        if self._trace.closed:
            raise UsageError(
                f"cannot propagate the run of {self._name}: it is closed; start one with adapt()"
            )
        if self._busy or active.trace is not None:
            raise UsageError(
                f"cannot run or propagate {self._name} during a propagation; "
                "from traced code, call the function itself"
            )
        try:
            self._busy = True
            if self._trace.fault is not None:
                self._restart()
            was_started = self._trace.started
            self._outcome = self._trace.propagate()
            if was_started and isinstance(self._trace.fault, RecursionError):
                # Redoing a call can take more stack than making it, so a fresh run may yet fit.
                self._restart()
                self._outcome = self._trace.propagate()
            trace = self._trace
            self._counts = (trace.evaluated, trace.reused, trace.undone)
        finally:
            self._busy = False
        if isinstance(trace.fault, RecursionError):
            trace.fault.add_note("To recurse deeply in a run, use `return tail(fn, ...)`.")
        elif trace.fault is not None and not isinstance(trace.fault, Exception):
            raise trace.fault

    def _restart(self) -> None:
        broken, self._trace = self._trace, Trace(self._fn, self._args)
        # These cells show the old trace's writes, which the new one may not repeat.
        self._trace.written = dict.fromkeys(broken.close())

    def close(self) -> None:
        """Free the trace. `value` and the cells keep what they hold. Closing again is fine."""
        if self._busy:
            raise UsageError(f"cannot close the run of {self._name} until it has propagated")
        self._trace.close()

    def __del__(self, exiting: Callable[[], bool] = sys.is_finalizing) -> None:
        # Input cells refer to the trace, so it would otherwise last as long as they do.
        if not exiting() and hasattr(self, "_trace"):  # Ctrl-C can cut `__init__` short.
            self._trace.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def __repr__(self) -> str:
        return f"<Run of {self._name}{', closed' if self.closed else ''}>"


def adapt(fn: Callable[P, R], /, *args: P.args, **keywords: P.kwargs) -> Run[R]:
    """Run `fn(*args, **keywords)`, recording its memo calls and its use of cells.

    `fn` may be a memo function or a plain one. If it raises, so does this, and no run is kept.
    """
    require_plain_function(fn, "adapt")
    if (call := unwrap(fn, args, keywords)) is None:
        run = Run[R](partial(fn, **keywords) if keywords else fn, args, name_of(fn))
    elif (error := unhashable(call.fn, call.args)) is None:
        run = Run[R](call.fn, call.args, name_of(fn))
    else:
        raise error
    try:
        if inspect.iscoroutine(value := run.propagate()):
            value.close()
            raise TypeError(
                f"adapt cannot trace {name_of(fn)}, which returned a coroutine; traced code "
                "cannot be async, so do the waiting outside and set a Cell with the result"
            )
    except BaseException:
        run.close()
        raise
    return run
