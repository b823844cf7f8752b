"""Which scope the running task is in, and who counts it as able to run.

The record travels in a context variable, so a task or a thread that the user starts some other way
inherits its parent's. That is right for blaming a scope, and wrong for counting who waits: code
that counts checks `is_running` first.
"""

from __future__ import annotations

from collections.abc import Callable
from contextvars import ContextVar
from typing import TypeVar

import anyio
import attrs

from .deadlock import DeadlockDetector
from .setting import Setting

E = TypeVar("E", bound=BaseException)


class ScopeLink:
    """All that a context keeps of a scope. Contexts can outlive it, so it lets go as it ends.

    Attributes:
        fail: Fails the scope, from any thread. None once the scope has ended.
        opener: The task that opened it, as the nearest enclosing scope sees that task.
    """

    __slots__ = ("fail", "opener")

    def __init__(self, fail: Callable[[BaseException], None], opener: ScopedTask | None) -> None:
        self.fail: Callable[[BaseException], None] | None = fail
        self.opener = _in_open_scope(opener)

    def end(self) -> None:
        self.fail = None
        self.opener = _in_open_scope(self.opener)


@attrs.define(eq=False, weakref_slot=False)
class ScopedTask:
    """One task, as seen from inside one scope."""

    info: anyio.TaskInfo
    scope: ScopeLink
    detectors: tuple[DeadlockDetector, ...]
    """Those of the closed scopes that count this task, from the innermost outwards."""
    origin: str | None
    """The line that started it, if a deadlock report may need that."""

    def is_running(self) -> bool:
        # Not by id, which a later task can be given again.
        return self.info.coro is anyio.get_current_task().coro


current_task: ContextVar[ScopedTask | None] = ContextVar("lvish.task", default=None)


def _in_open_scope(task: ScopedTask | None) -> ScopedTask | None:
    while task is not None and task.scope.fail is None:
        task = task.scope.opener
    return task


def blame(error: E) -> E:
    """Fail the innermost scope with `error`, even if the caller catches it, and return it."""
    task = _in_open_scope(current_task.get())
    if task is not None and (fail := task.scope.fail) is not None:
        fail(error)
    return error


def waiting_on_outside() -> Setting[ScopedTask | None]:
    """Within this block, a wait on an LVar counts as I/O: a closed scope never calls it stuck.

    For LVars that mirror something outside the program, such as a server.
    """
    return Setting(current_task, _uncounted)


def _uncounted() -> ScopedTask | None:
    task = current_task.get()
    return attrs.evolve(task, detectors=()) if task is not None and task.detectors else task
