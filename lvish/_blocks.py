"""Context managers from generators, for blocks that the user's exceptions pass through.

Those of `contextlib` assign to the traceback of such an exception, and so replace one whose class
is frozen.
"""

from __future__ import annotations

from collections.abc import AsyncGenerator, Callable, Generator
from contextlib import AbstractAsyncContextManager, AbstractContextManager
from functools import wraps
from typing import ParamSpec, TypeVar

T = TypeVar("T")
P = ParamSpec("P")


def _passed_through(raised: BaseException, error: BaseException | None) -> bool:
    if isinstance(error, StopIteration | StopAsyncIteration) and type(raised) is RuntimeError:
        return raised.__cause__ is error  # Python wraps these as they leave a generator.
    return raised is error


class _Block(AbstractContextManager[T]):
    def __init__(self, steps: Generator[T, None, None]) -> None:
        self._steps = steps

    def __enter__(self) -> T:
        return next(self._steps)

    def __exit__(self, kind: object, error: BaseException | None, tb: object) -> bool:
        try:
            self._steps.send(None) if error is None else self._steps.throw(error)
        except StopIteration:
            return True
        except BaseException as raised:
            if _passed_through(raised, error):
                return False
            raise
        finally:
            del error, tb  # This frame is in the traceback, and would close a cycle.
        raise RuntimeError("a block's generator must yield once")


class _AsyncBlock(AbstractAsyncContextManager[T]):
    def __init__(self, steps: AsyncGenerator[T, None]) -> None:
        self._steps = steps

    async def __aenter__(self) -> T:
        return await anext(self._steps)

    async def __aexit__(self, kind: object, error: BaseException | None, tb: object) -> bool:
        try:
            await (self._steps.asend(None) if error is None else self._steps.athrow(error))
        except StopAsyncIteration:
            return True
        except BaseException as raised:
            if _passed_through(raised, error):
                return False
            raise
        finally:
            del error, tb
        raise RuntimeError("a block's generator must yield once")


def block(fn: Callable[P, Generator[T, None, None]]) -> Callable[P, AbstractContextManager[T]]:
    """Like `contextlib.contextmanager`."""
    return wraps(fn)(lambda *args, **kwargs: _Block(fn(*args, **kwargs)))


def async_block(
    fn: Callable[P, AsyncGenerator[T, None]],
) -> Callable[P, AbstractAsyncContextManager[T]]:
    """Like `contextlib.asynccontextmanager`."""
    return wraps(fn)(lambda *args, **kwargs: _AsyncBlock(fn(*args, **kwargs)))
