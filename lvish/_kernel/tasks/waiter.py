"""The one way to wait: every LVar, channel and scope parks tasks on a `Waiter`.

A waiter is used once. Whoever holds it calls `wake` or `abort`, having first dropped it. If the
task is cancelled instead, the waiter takes itself out through `leave`.

A wake-up hands over nothing that another task needs: a threshold stays met, and a channel keeps
an item until a running reader takes it. So a cancellation that lands in the same tick as the
wake-up loses nothing, whichever of the two the task sees.
"""

from __future__ import annotations

import math
from collections.abc import Awaitable, Callable
from typing import Any, Protocol

import anyio
from anyio.lowlevel import checkpoint, checkpoint_if_cancelled

from .deadlock import BlockedTask
from .failures import Failure
from .running import current_task
from .tracing import Tracer, tracer


class Subject(Protocol):
    """Something that can be waited on."""

    @property
    def _label(self) -> str: ...


class Waiter:
    """One task's wait for `want` from `subject`."""

    __slots__ = (
        "blocked",
        "done",
        "error",
        "event",
        "leave",
        "result",
        "subject",
        "ticket",
        "trace",
        "want",
    )

    leave: Callable[[Waiter], object]
    want: Any  # What it is depends on the subject, as do the next two.
    ticket: Any  # For the index that holds this waiter to find it by.
    result: Any

    def __init__(self, subject: Subject, want: object) -> None:
        self.subject = subject
        self.want = want
        self.done = False
        self.error: Callable[[], BaseException] | None = None
        self.event: anyio.Event | None = None
        self.blocked: BlockedTask | None = None
        self.trace: Tracer | None = None

    @property
    def label(self) -> str:
        return self.subject._label

    def wake(self, result: object = None) -> None:
        self.result = result
        self.done = True
        if self.event is not None:
            self.event.set()
            if self.blocked is not None:
                self.blocked.end()
                self.blocked = None

    def abort(self, error: Callable[[], BaseException]) -> None:
        """Make the wait raise `error()`, which is called in the waiting task."""
        self.error = error
        self.wake()

    def give_up(self, error: Callable[[], BaseException]) -> None:
        """Like `abort`, when nothing went wrong but that the threshold can no longer be met."""
        self.abort(error)

    def interrupt(self, error: BaseException) -> None:
        """Make the wait raise `error`, though its subject still holds it."""
        self.leave(self)
        self.abort(Failure(error).restored)

    def withdraw(self) -> None:
        """Stop waiting, unless that has already happened."""
        if not self.done:
            self.leave(self)
            Waiter.wake(self)  # Not a subclass's: nothing was met.

    async def wait(self) -> object:
        """Return the result. Always a checkpoint."""
        try:
            await self.suspend()
        except BaseException:
            self.withdraw()
            raise
        return self.result if self.error is None and self.trace is None else await self.resume()

    def suspend(self) -> Awaitable[None]:
        """What to await. If that raises, call `withdraw`."""
        if self.done:
            return checkpoint()
        self.event = anyio.Event()
        self.trace = tracer.get()
        task = current_task.get()
        if task is not None and task.detectors and task.is_running():
            self.blocked = BlockedTask(self, task.info, task.detectors, task.origin)
            self.blocked.begin()
        if anyio.current_effective_deadline() == -math.inf:
            return _be_cancelled(self.event)
        return self.event.wait()

    async def resume(self) -> object:
        """Finish a wait that is traced, or that ended in an error."""
        if self.trace is not None:
            self.trace("wake", self.label, self.want)
        if self.error is not None:
            # A task that is being stopped anyway need not report the echo of what stopped it.
            await checkpoint_if_cancelled()
            try:
                raise self.error()
            finally:
                del self  # Its subject holds the error, whose traceback holds this frame.
        return self.result


async def _be_cancelled(event: anyio.Event) -> None:
    # On asyncio, anyio passes over a task that has been woken since it parked. One that is woken
    # in every tick would never be cancelled, so it must not park in a cancelled scope.
    await checkpoint_if_cancelled()
    await event.wait()


class CallbackWaiter(Waiter):
    """A waiter with a callback where the parked task would be.

    The callback runs inside the put, so it must only take note.
    """

    __slots__ = ("_callback", "hopeless")

    def __init__(
        self, subject: Subject, want: object, callback: Callable[[CallbackWaiter], None]
    ) -> None:
        super().__init__(subject, want)
        self._callback = callback
        self.hopeless = False

    def wake(self, result: object = None) -> None:
        super().wake(result)
        self._callback(self)

    def give_up(self, error: Callable[[], BaseException]) -> None:
        self.hopeless = True
        self.abort(error)


def park(waiters: dict[Waiter, None], waiter: Waiter) -> Awaitable[object]:
    """Wait among `waiters`, who are woken together and then look again."""
    waiters[waiter] = None
    waiter.leave = waiters.pop
    return waiter.wait()


def wake_all(waiters: dict[Waiter, None]) -> None:
    for waiter in waiters:
        waiter.wake()
    waiters.clear()


class Phrase(str):
    """A `want` that is already in words, and is shown without quotes."""

    __slots__ = ()

    def __repr__(self) -> str:
        return str(self)
