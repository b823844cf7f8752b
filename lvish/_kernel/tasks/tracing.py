"""The hook through which a tool sees puts and wake-ups."""

from __future__ import annotations

from collections.abc import Callable
from contextvars import ContextVar
from typing import Any, TypeAlias

from .setting import Setting

Tracer: TypeAlias = Callable[[str, str, Any], object]

tracer: ContextVar[Tracer | None] = ContextVar("lvish.tracer", default=None)


def tracing(callback: Tracer) -> Setting[Tracer | None]:
    """Call `callback(kind, subject, value)` for what happens in this context and its tasks.

    `kind` is `"put"` when an LVar or channel made in the context grows by `value`, and `"wake"`
    when a task that waited for `value` resumes. `subject` is the LVar as errors name it.

    Orc adds `"call"` (a site's name and its arguments), `"response"` (a site's name and its
    result) and `"publish"` (a value that leaves a run). If the callback returns a number for a
    `"call"`, that call takes so many seconds longer.
    """
    return Setting(tracer, lambda: callback)


def current_tracer() -> Tracer | None:
    """Return the callback of the innermost `tracing` block, for reporting events to it."""
    return tracer.get()
