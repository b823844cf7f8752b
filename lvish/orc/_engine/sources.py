"""Reading the items of an `each`, as fast as backpressure allows."""

from __future__ import annotations

import inspect
import math
from collections.abc import AsyncGenerator, AsyncIterator, Awaitable, Callable, Iterator
from contextlib import nullcontext
from typing import TypeAlias

import anyio
from anyio.lowlevel import checkpoint

from ..._backend.interrupts import interruptible, protected
from .discards import Discard, owned
from .pacing import new_backlog, pauses
from .places import base_at, current_base
from .tokens import Token

_END = object()


Emit: TypeAlias = Callable[[Token, object], bool | None]
"""Goes on with one item, on a token of its own. It returns True if no more are wanted."""


class Source:
    """A plain iterator. The driver takes one item at a time, and closes it."""

    __slots__ = ("_backlog", "_discard", "_emit", "_group", "_items")

    def __init__(self, token: Token, items: Iterator[object], emit: Emit, discard: Discard) -> None:
        self._items, self._emit, self._discard, self._group = items, emit, discard, token.group
        self._backlog = new_backlog(token)
        token.group.members[self] = None
        self._advance(token)

    def _advance(self, token: Token) -> None:
        if pauses(token, self._backlog, self._advance):
            return
        if (value := self._next()) is not _END:
            if self._discard is not None:
                value = owned(value, self._discard)
            if not self._emit(token.fork(), value):
                token.last(self._advance)
                return
        del token.group.members[self]
        self._close()
        token.halt()

    @interruptible
    def _next(self) -> object:
        return next(self._items, _END)

    def kill(self) -> None:
        self._group.run.chore(self._close)

    def _close(self) -> None:
        self._backlog.done = True
        if (close := getattr(self._items, "close", None)) is not None:
            try:
                close()
            except Exception as error:
                self._group.fail(error)


class AsyncSource:
    """An async iterator, which a task of its own advances and closes.

    A generator may hold a cancel scope across its `yield`. So the task enters one scope, before
    the first item, and leaves it after closing. A cancellation that comes between items may be the
    generator's own timeout, so it is kept for the generator.
    """

    __slots__ = (
        "_backlog",
        "_discard",
        "_emit",
        "_held_back",
        "_interruption",
        "_items",
        "_killed",
        "_paused",
        "_reading",
        "_run",
        "_scope",
        "_token",
    )

    def __init__(
        self, token: Token, items: AsyncIterator[object], emit: Emit, discard: Discard
    ) -> None:
        self._items, self._emit, self._discard, self._token = items, emit, discard, token
        self._run = run = token.group.run
        self._backlog = new_backlog(token)
        self._scope = anyio.CancelScope()
        self._paused: anyio.Event | None = None
        self._interruption: BaseException | None = None
        self._held_back = self._killed = self._reading = False
        token.group.members[self] = None
        run.outside += 1
        run.tasks.start_soon(self._work, name="each")

    @protected
    async def _work(self) -> None:
        if (place := self._token.place) is not None:  # The iterator's own code may call sites.
            current_base.set(base_at(place.within(b"source"), shared=True))
        with self._scope:
            try:
                await self._read()
            except anyio.get_cancelled_exc_class():
                if not self._killed:
                    raise
            except Exception as error:
                self._token.group.fail(error)
            finally:
                self._backlog.done = True
                await self._close()
        self._run.one_less_outside()
        if not self._killed:
            del self._token.group.members[self]
            self._token.halt()

    async def _read(self) -> None:
        token = self._token
        while not (self._killed or self._run.stopping):
            if pauses(token, self._backlog, self._resume):
                self._held_back = True
                self._run.one_less_outside()
                await self._pause()
                continue
            self._reading = True
            value = await self._next()
            self._reading = False
            if value is _END:
                return
            value = owned(value, self._discard)
            if self._killed:
                self._run.discard(value)
                return
            if self._emit(token.fork(), value):
                return
            # The driver sees to this item, and may kill the source, before another is taken.
            await self._rest(checkpoint)
            if not (self._run.idle or self._killed):
                token.last(self._resume)
                await self._pause()

    @interruptible
    async def _next(self) -> object:
        interruption, self._interruption = self._interruption, None
        try:
            if interruption is None:
                return await anext(self._items)
            if isinstance(self._items, AsyncGenerator):
                return await self._items.athrow(interruption)
        except StopAsyncIteration:
            return _END
        raise interruption

    async def _pause(self) -> None:
        self._paused = anyio.Event()
        await self._rest(self._paused.wait)

    async def _rest(self, wait: Callable[[], Awaitable[object]]) -> None:
        try:
            await wait()
        except anyio.get_cancelled_exc_class() as cancel:
            # A cancel scope will fire again by itself, but an asyncio.timeout fires only once.
            if anyio.current_effective_deadline() > -math.inf:
                self._interruption = cancel
            with anyio.CancelScope(shield=True):
                await self._rest(wait)

    def _resume(self, token: Token) -> None:
        assert self._paused is not None
        self._paused.set()
        self._paused = None
        if self._held_back:
            self._held_back = False
            self._run.outside += 1

    def kill(self) -> None:
        self._killed = True
        if self._paused is not None:
            self._resume(self._token)  # That is paused or on the queue, and halts there.
        else:
            self._token.halt()
        if self._reading:
            self._scope.cancel()

    async def _close(self) -> None:
        if (aclose := getattr(self._items, "aclose", None)) is not None:
            self._scope.shield = True
            generator = inspect.isasyncgen(self._items)
            with nullcontext() if generator else anyio.CancelScope(shield=True):
                try:
                    await aclose()
                except Exception as error:
                    self._token.group.fail(error)
