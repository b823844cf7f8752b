"""A fork: one call in a task of its own, and the `IVar` of its result."""

from __future__ import annotations

from collections.abc import Awaitable, Callable, Mapping
from typing import Generic, NoReturn, TypeVar

from ...lattices import BOTTOM
from ..errors import AbandonedError
from ..lvars.ivar import IVar
from .calling import call

T = TypeVar("T")


class _NotAwaitable(type):
    """Keeps `inspect.isawaitable` false for a class whose `__await__` only explains a mistake.

    A handler or a step may return a fork's result, and whatever calls it awaits what looks
    awaitable. That test reads `__dict__`, where None means "unsupported". `await` does not.
    """

    @property  # type: ignore[misc]
    def __dict__(cls) -> Mapping[str, object]:  # type: ignore[override]
        return {**vars(type)["__dict__"].__get__(cls), "__await__": None}


class _Result(IVar[T], metaclass=_NotAwaitable):
    __slots__ = ()

    def __await__(self) -> NoReturn:
        raise TypeError(
            "fork() starts its task at once and returns an IVar, which cannot be awaited; "
            "drop the `await`, or wait for the result with `await s.fork(...).get()`"
        )


class Fork(Generic[T]):
    """The call `fn(*args)`, which errors call `name`."""

    __slots__ = ("_args", "_fn", "_name", "result")

    def __init__(
        self, fn: Callable[..., Awaitable[T]], args: tuple[object, ...], name: str
    ) -> None:
        self._fn = fn
        self._args = args
        self._name = name
        self.result: IVar[T] = _Result(name=f"result of {name}")

    async def run(self) -> None:
        try:
            value: T = await call(self._fn, *self._args)
        except BaseException as error:
            self.abandon(error)
            raise
        self.result.put(value)
        if value is BOTTOM:
            self.result.freeze()  # No read can return this, so none should wait for it.

    def abandon(self, error: BaseException | None = None) -> None:
        """Fail the result with `error`, or if there is none to pass on, say that it was stopped."""
        if not isinstance(error, Exception):
            error = AbandonedError(
                f"{self._name} was cancelled with its scope, so it has no result"
            )
        if self.result._ending is None:
            self.result.fail(error)
        del self.result  # It holds the error, whose traceback holds this fork.
