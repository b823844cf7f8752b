"""OpenTelemetry spans for site calls. Needs the `otel` extra."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress

import anyio

try:
    from opentelemetry import context, trace
except ImportError as missing:
    raise ImportError("lvish.otel needs opentelemetry-api: install lvish[otel]") from missing

from .orc._engine.calls import Attempt, Call, instruments

__all__ = ["instrument"]


def instrument(tracer_provider: trace.TracerProvider | None = None) -> Callable[[], None]:
    """Give every attempt of every site a span, and return a function that stops that.

    The span is named for the site, and is current while the site's code runs. Its parent is the
    span that was current where the call's own run began. Arguments are not recorded.

    Args:
        tracer_provider: Where spans go. By default, the global provider.
    """
    tracer = trace.get_tracer("lvish", tracer_provider=tracer_provider)

    def in_span(inner: Attempt) -> Attempt:
        async def attempt(call: Call) -> object:
            # Not start_as_current_span, which sets attributes on exceptions that may refuse them.
            span = tracer.start_span(call.name, attributes={"lvish.attempt": call.begun + 1})
            token = context.attach(trace.set_span_in_context(span))
            try:
                return await inner(call)
            except anyio.get_cancelled_exc_class():
                span.set_attribute("lvish.killed", True)
                raise
            except Exception as error:
                with suppress(Exception):  # It runs the error's own __str__.
                    span.record_exception(error)
                span.set_attribute("error.type", type(error).__qualname__)
                span.set_status(trace.StatusCode.ERROR)
                raise
            finally:
                context.detach(token)
                span.end()

        return attempt

    def stop() -> None:
        if in_span in instruments:
            instruments.remove(in_span)

    instruments.append(in_span)
    return stop
