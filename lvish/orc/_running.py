"""The ways to get all of an expression's publications: `collect`, `stream` and `into`."""

from __future__ import annotations

import inspect
from collections import deque
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import AbstractAsyncContextManager
from functools import partial
from types import TracebackType
from typing import TYPE_CHECKING, Any, Protocol, TypeVar, cast

import anyio
from anyio.lowlevel import checkpoint

from .. import Channel, ChannelWriter, LVar, UsageError, scope
from .._backend.interrupts import protected
from .._checks import require_count
from .._kernel.tasks.setting import Setting
from .._messages import brief
from ._engine.backlogs import BUFFER, Backlog, weight_of_one
from ._engine.discards import discard_all, plain
from ._engine.places import base_of_reader, current_base
from ._engine.roots import Collector, Root
from ._engine.tokens import Token
from ._expression import Expr, require_expr

T = TypeVar("T")

_BURST = 256  # Values that a stream's reader may take between checkpoints.


@protected
async def collect(f: Expr[T], /) -> list[T]:
    """Run `f` until it halts, and return its publications in program order."""
    start = require_expr(f, "collect")._start
    # Values that wait for their turn hold nothing back, since all are kept anyway.
    return cast("list[T]", await Collector(ordered=True).gather(start))


class _Buffer(Root):
    """Keeps values for a reader in another task. Until read, they weigh on their backlogs."""

    __slots__ = ("_credit", "_ended", "_left", "_readers", "_values", "_weight")

    def __init__(self, ordered: bool, size: int) -> None:
        super().__init__(ordered, size)
        self._values: deque[tuple[object, tuple[Backlog, ...]]] = deque()
        self._weight = weight_of_one(size)
        self._readers: anyio.Event | None = None
        self._credit = 0
        self._ended = self._left = False

    async def fill(self, f: Expr[object]) -> None:
        await self.begin(f._start).drive()
        self._ended = True
        self._wake_readers()

    def deliver(self, token: Token) -> None:
        self._values.append((token.value, token.backlogs))
        for backlog in token.backlogs:
            backlog.weigh(self._weight)
        self._wake_readers()

    def _wake_readers(self) -> None:
        if self._readers is not None:
            self._readers.set()
            self._readers = None

    async def ready(self) -> bool:
        """Wait for a value, and return False if there will be none."""
        if self._credit <= 0:  # Readers that waited together may have overdrawn it.
            await checkpoint()
            self._credit = _BURST
        while not self._values:
            if self._ended:
                return False
            if self._left:
                raise UsageError("this stream has been left; read it inside its `async with`")
            self._readers = self._readers or anyio.Event()
            await self._readers.wait()
        self._credit -= 1
        return True

    def peek(self) -> object:
        return plain(self._values[0][0])

    def pop(self) -> object:
        value, backlogs = self._values.popleft()
        for backlog in backlogs:
            backlog.weigh(-self._weight)
        return plain(value)

    def leave(self) -> list[object]:
        """End the reading, and return the values that were not read."""
        unread = [value for value, _ in self._values]
        self._values.clear()
        self._ended &= not unread
        self._left = True
        self._wake_readers()
        return unread


class _Publications(AsyncIterator[T]):
    __slots__ = ("buffer",)

    def __init__(self, buffer: _Buffer) -> None:
        self.buffer = buffer

    @protected
    async def __anext__(self) -> T:
        if not await self.buffer.ready():
            raise StopAsyncIteration
        return cast("T", self.buffer.pop())


class _Stream(AbstractAsyncContextManager[AsyncIterator[T]]):
    """Not made with contextlib, which sets attributes on exceptions that may refuse them."""

    def __init__(self, f: Expr[T], ordered: bool, size: int) -> None:
        self._f, self._ordered, self._size = f, ordered, size
        # A scope, so that an enclosing closed one knows that the run may yet put something.
        self._scope = scope()

    if not TYPE_CHECKING:

        def __aiter__(self):
            raise TypeError(
                "a stream must be entered, so that leaving it can stop the run: write "
                f"`async with stream({self._f!r}) as values`, and then `async for v in values`"
            )

    @protected
    async def __aenter__(self) -> _Publications[T]:
        f = require_expr(self._f, "stream")
        size = require_count(self._size, "buffer", 1)
        buffer = _Buffer(self._ordered, size)
        (await self._scope.__aenter__()).fork(buffer.fill, f)
        self._buffer = buffer
        self._reader = Setting(current_base, partial(base_of_reader, buffer.run.loop))
        self._reader.__enter__()
        return _Publications(buffer)

    @protected
    async def __aexit__(
        self,
        kind: type[BaseException] | None,
        error: BaseException | None,
        tb: TracebackType | None,
    ) -> bool | None:
        self._reader.__exit__()
        try:
            if error is None:
                self._scope.cancel()
            swallowed = await self._scope.__aexit__(kind, error, tb)
        except BaseException as ending:
            await discard_all(self._buffer.leave(), ending)
            raise
        else:
            await discard_all(self._buffer.leave(), None if swallowed else error)
            return swallowed
        finally:
            del error, tb


def stream(
    f: Expr[T], /, *, ordered: bool = False, buffer: int = BUFFER
) -> AbstractAsyncContextManager[AsyncIterator[T]]:
    """Run `f` beside the block: `async with stream(f) as values`, then `async for` over them.

    Leaving the block kills `f`. If the run fails, the block is cancelled and the exception is
    raised from the `async with`.

    Args:
        f: What to run.
        ordered: Give the values in program order, not as they arrive.
        buffer: How many values of an `each` or a recursive definition may be unread, or waiting
            for their turn, before it is paused.
    """
    return _Stream(f, ordered, buffer)


class _Writer(Root):
    __slots__ = ("_write",)

    def __init__(self, write: Callable[[object], object]) -> None:
        super().__init__()
        self._write = write

    def deliver(self, token: Token) -> None:
        try:
            self._write(plain(token.value))
        except Exception as error:
            self.run.fail(error)
            self.run.discard(token.value)


class _RemoteLVar(Protocol):
    def put(self, value: Any, /) -> Awaitable[None]: ...


async def into(f: Expr[T], target: LVar[Any] | ChannelWriter[T] | _RemoteLVar, /) -> None:
    """Run `f` until it halts, and write each publication to `target`.

    A set gets it as an element, a counter as a bump, and any other LVar as a put. The LVar may be
    one of `lvish.distributed`.

    A `Channel` gets the publications in program order, and is then closed, or failed if the run
    fails. Pass the channel's writer instead to leave it open.
    """
    require_expr(f, "into")
    if isinstance(target, Channel):
        async with target.writer() as writer:
            await _forward(f, writer.send, ordered=True)
    elif isinstance(target, ChannelWriter):
        await _forward(f, target.send, ordered=True)
    else:
        verbs = (getattr(target, verb, None) for verb in ("add", "bump", "put"))
        write = next((verb for verb in verbs if verb is not None), None)
        if write is not None and isinstance(target, LVar):
            await _Writer(write).begin(f._start).drive()
        elif inspect.iscoroutinefunction(write) and hasattr(target, "freeze"):
            await _forward(f, write, ordered=False)
        else:
            raise TypeError(f"into needs an LVar or a Channel, not {brief(target)}; use collect")


@protected
async def _forward(f: Expr[T], write: Callable[[T], Awaitable[object]], ordered: bool) -> None:
    async with _Stream(f, ordered, BUFFER) as values:
        buffer = values.buffer
        while await buffer.ready():
            # It stays in the buffer meanwhile, to be discarded if the write is cancelled.
            await write(cast("T", buffer.peek()))
            buffer.pop()
