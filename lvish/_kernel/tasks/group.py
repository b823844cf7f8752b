"""A task group whose first failure is raised as itself.

No exception but cancellation ever reaches the anyio task group underneath, so it never builds an
`ExceptionGroup`. What leaves the block is, in order of precedence:

1. `KeyboardInterrupt` or `SystemExit`;
2. asyncio's own cancellation (`Task.cancel()`, `asyncio.timeout`), which is delivered only once
   and would be lost if anything replaced it;
3. the first failure;
4. the cancellation of an enclosing cancel scope, which fires again at the next checkpoint.

Every other failure is attached to the winner as a note, so that it shows in the traceback.
"""

from __future__ import annotations

import math
from asyncio import CancelledError
from collections.abc import Awaitable, Callable
from types import TracebackType
from typing import Self, TypeVarTuple

import anyio

from ..._backend.cancellation import (
    came_from,
    requests_delivered,
    requests_standing,
    settle_requests,
    start_task,
)
from ..errors import AbandonedError
from .failures import Failures, is_exit, set_context

Args = TypeVarTuple("Args")


class FailFastGroup:
    """An anyio task group that stops at its first failure and raises that exception bare."""

    __slots__ = ("_cancelled", "_failures", "_requests", "_tasks")

    async def __aenter__(self) -> Self:
        self._failures = Failures()
        self._cancelled = anyio.get_cancelled_exc_class()
        self._requests = requests_delivered() if self._cancelled is CancelledError else 0
        self._tasks = anyio.create_task_group()
        await self._tasks.__aenter__()
        return self

    @property
    def stopping(self) -> bool:
        """Whether the group has failed or been cancelled."""
        return self._tasks.cancel_scope.cancel_called

    def start_soon(
        self, fn: Callable[[*Args], Awaitable[object]], *args: *Args, name: str | None = None
    ) -> anyio.CancelScope:
        """Run `fn(*args)` in a new task. Cancelling the returned scope stops that task alone."""
        return self._start(fn, args, name or getattr(fn, "__qualname__", "task"), None)

    def cancel(self) -> None:
        """Cancel the tasks and the block, without an error."""
        self._tasks.cancel_scope.cancel()

    def fail(self, error: BaseException) -> None:
        """Cancel the tasks and the block, which raises `error` unless another came first."""
        self._failures.add(error)
        self.cancel()

    def _start(
        self,
        fn: Callable[[*Args], Awaitable[object]],
        args: tuple[*Args],
        name: str,
        stopped: Callable[[], object] | None,
    ) -> anyio.CancelScope:
        """If the task fails or is cancelled, it calls `stopped` once the group knows."""
        own: list[anyio.CancelScope] = []  # The task needs its scope, which comes only with it.
        own.append(start_task(self._tasks, self._run(own, fn, args, name, stopped), name))
        return own[0]

    async def _run(
        self,
        own: list[anyio.CancelScope],
        fn: Callable[[*Args], Awaitable[object]],
        args: tuple[*Args],
        name: str,
        stopped: Callable[[], object] | None,
    ) -> None:
        from_group = False
        try:
            await fn(*args)
            stopped = None
        except self._cancelled as cancel:
            if not self.stopping and not _in_cancelled_scope():
                # No cancel scope asked for this, and anyio would end the block in silence.
                self.fail(_cancelled_alone(name, cancel))
            elif isinstance(cancel, CancelledError):
                # Not raised again: anyio would only drop it, and leave a reference cycle.
                from_group = came_from(self._tasks.cancel_scope, cancel)
            else:
                raise
        except GeneratorExit:
            stopped = None
            raise
        except BaseException as error:
            self._record(error)
        finally:
            if stopped is not None:
                stopped()
        # Settling is slow, and not needed if the task's only cancellation came from the group.
        if self._cancelled is CancelledError and requests_standing() > from_group:
            settle_requests(own[0])

    def _record(self, error: BaseException) -> None:
        if isinstance(error, BaseExceptionGroup) and error.subgroup(self._cancelled) is not None:
            _, rest = error.split(self._cancelled)
            if rest is None:
                self.cancel()
                return
            error = rest
        self.fail(error)

    def _join(self, cancel: BaseException | None) -> Awaitable[bool]:
        """Wait for the tasks, given the cancellation that ended the block, if one did."""
        if cancel is None:
            return self._tasks.__aexit__(None, None, None)
        return self._tasks.__aexit__(type(cancel), cancel, cancel.__traceback__)

    async def __aexit__(
        self,
        kind: type[BaseException] | None,
        error: BaseException | None,
        tb: TracebackType | None,
    ) -> bool:
        if error is not None and not isinstance(error, self._cancelled):
            self._record(error)
            error = None
        asked = error is not None and self.stopping
        outside: BaseException | None = None
        try:
            if not await self._join(error):
                outside = error
        except BaseExceptionGroup as wrapped:
            outside = self._unwrap(wrapped)
        except BaseException as interruption:
            outside = interruption
        if outside is None and not self._failures:
            return True
        repeats = isinstance(outside, self._cancelled) and _in_cancelled_scope()
        lost_message = asked and not repeats and isinstance(outside, CancelledError)
        if lost_message and requests_standing() <= self._requests:
            outside = None  # The group's own cancellation, which anyio did not know again.
        winner = self._failures.take(outside, unless_failed=repeats)
        if winner is None:
            return True
        # `raise` would overwrite the context with the cancellation that stopped the block.
        context = winner.__context__
        try:
            raise winner
        finally:
            set_context(winner, context)
            del winner, context, outside, error, tb

    def _unwrap(self, wrapped: BaseExceptionGroup[BaseException]) -> BaseException:
        """This is how trio delivers a Ctrl-C that comes while the tasks are stopping."""
        first, *others = sorted(wrapped.exceptions, key=is_exit, reverse=True)
        for other in others:
            if not isinstance(other, self._cancelled):
                self._failures.add(other)
        return first


def _in_cancelled_scope() -> bool:
    return anyio.current_effective_deadline() == -math.inf


def _cancelled_alone(name: str, cancel: BaseException) -> AbandonedError:
    error = AbandonedError(
        f"{name} was cancelled on its own, by Task.cancel() or by awaiting something that was "
        "cancelled; catch CancelledError there if that is expected"
    )
    error.__cause__ = cancel
    return error
