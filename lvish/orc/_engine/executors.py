"""Awaiting a plain function in a `concurrent.futures.Executor`."""

from __future__ import annotations

import importlib
import sys
import time
from collections.abc import Awaitable, Callable
from concurrent.futures import Executor, ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import suppress
from functools import partial, reduce
from typing import TypeAlias, cast

import anyio
import attrs
from anyio.lowlevel import checkpoint_if_cancelled

from ..._backend.executors import context_for_thread, guard_breaking
from ..._backend.pickling import Raised, run_in_worker
from ..._backend.threads import call_soon_threadsafe

Function: TypeAlias = Callable[..., object]


@attrs.frozen
class Late:
    """A result that took too long."""

    result: object


def in_executor(
    executor: Executor, fn: Function, timeout: float | None
) -> Callable[..., Awaitable[object]]:
    async def call(*args: object, **kwargs: object) -> object:
        await checkpoint_if_cancelled()
        # One opaque callable, since some executors give arguments meanings of their own.
        in_process = isinstance(executor, ProcessPoolExecutor)
        work = partial(_picklable(fn) if in_process else fn, *args, **kwargs)
        if timeout is not None:
            work = partial(_timed, work, timeout)
        if isinstance(executor, ProcessPoolExecutor):
            guard_breaking(executor)
            work = partial(run_in_worker, work)
        if isinstance(executor, ThreadPoolExecutor):
            work = partial(context_for_thread().run, work)
        done, call_soon = anyio.Event(), call_soon_threadsafe()
        future = executor.submit(work)
        future.add_done_callback(lambda _: call_soon(done.set))
        try:
            await done.wait()
        except anyio.get_cancelled_exc_class():
            if future.cancel():
                raise
            # It cannot be stopped. Its outcome is that of any call that ends after its kill.
            with anyio.CancelScope(shield=True):
                await done.wait()
        try:
            # Not left to `result`, which takes an exception that is false for none.
            if (error := future.exception()) is not None:
                raise error
            if isinstance(result := future.result(), Raised):
                raise result.rebuild()
            return result
        finally:
            error = None  # Its traceback holds this frame.
            del future

    return call


def _timed(work: Callable[[], object], timeout: float) -> object:
    """Only the worker knows when the code starts, and nothing can stop it."""
    start = time.monotonic()
    result = work()
    return Late(result) if time.monotonic() - start > timeout else result


def _picklable(fn: Function) -> Function:
    """Pickle finds a function by its name, which `@site` has given to the site."""
    module, name = getattr(fn, "__module__", ""), getattr(fn, "__qualname__", "")
    with suppress(AttributeError, KeyError):
        if _wrapped_by(sys.modules[module], name) is fn:
            return partial(_call_wrapped, module, name)
    return fn


def _wrapped_by(module: object, name: str) -> Function:
    return cast("Function", reduce(getattr, [*name.split("."), "__wrapped__"], module))


def _call_wrapped(module: str, name: str, /, *args: object, **kwargs: object) -> object:
    return _wrapped_by(importlib.import_module(module), name)(*args, **kwargs)
