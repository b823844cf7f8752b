"""Watching runs: `observe`, and the events that it receives."""

from __future__ import annotations

import itertools
import logging
from collections.abc import Callable
from contextvars import ContextVar
from typing import Any, Literal, Protocol, TypeAlias

import anyio
import attrs

from ..._kernel.tasks.setting import Setting
from ...lowlevel import current_tracer
from .discards import plain

Ending: TypeAlias = Literal["response", "halt", "kill"]

logger = logging.getLogger("lvish.orc")
"""For what would otherwise be lost in silence."""


@attrs.frozen
class Event:
    """One thing that happened in a run. Each call ends in one response, halt or kill.

    Attributes:
        kind: `"call"` when a site is called, after any wait for its limit; `"response"` when it
            returns; `"halt"` when it raises; `"kill"` when its result is no longer wanted;
            `"publish"` when a value leaves the run.
        time: The event loop's clock, in seconds.
        value: A call's positional arguments, a response's result, a halt's exception, or the
            published value.
        call: A number that tells this call from all others. None for a publication.
        site: The site's name. None for a publication.
        label: The call as it would be written, such as `quote('SAS')`. None for a publication.
        replayed: The call was not made, and its response comes from a journal.
    """

    kind: Literal["call", "response", "halt", "kill", "publish"]
    time: float
    value: Any = None
    call: int | None = None
    site: str | None = None
    label: str | None = None
    replayed: bool = False


_observers: ContextVar[tuple[Callable[[Event], object], ...]] = ContextVar(
    "lvish.orc.observers", default=()
)
_handles = itertools.count()


def observe(
    observer: Callable[[Event], object], /
) -> Setting[tuple[Callable[[Event], object], ...]]:
    """Call `observer(event)` for what happens in each run that starts within the block.

    That includes runs in tasks that the block starts. If `observer` raises, the run fails.
    """
    if not callable(observer):
        raise TypeError(f"observe takes a function, such as events.append, not {observer!r}")
    return Setting(_observers, lambda: (*_observers.get(), observer))


def observed() -> bool:
    return bool(_observers.get()) or current_tracer() is not None


class Reported(Protocol):
    """A call. Its `repr` is its label."""

    @property
    def name(self) -> str: ...
    @property
    def args(self) -> tuple[object, ...]: ...


class Reporter:
    """Tells a run's observers, and the kernel's tracer, what it does."""

    __slots__ = ("_fail", "_labels", "_observers", "_tracer")

    def __init__(self, fail: Callable[[Exception], None]) -> None:
        self._observers = _observers.get()
        self._tracer = current_tracer()
        self._fail = fail
        self._labels: dict[Reported, tuple[int, str, str]] = {}

    def call(self, call: Reported) -> float:
        """Report a call, and return the seconds by which the tracer wants it delayed."""
        if self._observers:
            self._labels[call] = about = (next(_handles), call.name, repr(call))
            self._tell(Event("call", anyio.current_time(), call.args, *about))
        delay = self._trace("call", call.name, call.args)
        return delay if isinstance(delay, int | float) else 0.0

    def end(self, kind: Ending, call: Reported, value: object) -> None:
        if self._observers:
            self._tell(Event(kind, anyio.current_time(), value, *self._labels.pop(call)))
        if kind == "response":
            self._trace(kind, call.name, value)

    def replay(self, name: str, args: tuple[object, ...], label: str, result: object) -> None:
        about = (next(_handles), name, label)
        self._tell(Event("call", anyio.current_time(), args, *about, replayed=True))
        self._tell(Event("response", anyio.current_time(), result, *about, replayed=True))

    def publish(self, value: object) -> None:
        self._tell(Event("publish", anyio.current_time(), plain(value)))
        self._trace("publish", "an Orc run", plain(value))

    def _tell(self, event: Event) -> None:
        for observer in self._observers:
            try:
                observer(event)
            except Exception as error:
                # The engine is in mid-step, and an observer that has failed would fail again.
                self._observers = ()
                self._fail(error)

    def _trace(self, kind: str, subject: str, value: object) -> object:
        try:
            return self._tracer and self._tracer(kind, subject, value)
        except Exception as error:
            self._tracer = None
            self._fail(error)
            return None
