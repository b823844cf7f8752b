"""Results that must be closed if nobody gets them."""

from __future__ import annotations

import inspect
from collections.abc import Awaitable, Callable, Iterable
from functools import partial
from typing import Any, TypeAlias

import anyio

from ...lowlevel import FailFastGroup

Debt: TypeAlias = Callable[[], object]
Discard: TypeAlias = Callable[[Any], object] | None


class Owned:
    """A value that the run still answers for, until it hands it to the user's code.

    `debts` has a call of the site's `discard` for each site result in it.
    """

    __slots__ = ("debts", "value")

    def __init__(self, value: object, debts: list[Debt]) -> None:
        self.value = value
        self.debts = debts


def owned(value: object, discard: Discard) -> object:
    """Return `value`, bound to go to `discard` if there is one and nobody gets it."""
    return value if discard is None else Owned(value, [partial(discard, value)])


def plain(value: object) -> object:
    return value.value if type(value) is Owned else value


def bundle(values: list[object], container: Callable[[Iterable[object]], object]) -> object:
    """Put `values` in a container, which takes over their debts."""
    debts = [debt for value in values if type(value) is Owned for debt in value.debts]
    return Owned(container(map(plain, values)), debts) if debts else container(values)


def discard(value: object, tasks: FailFastGroup, fail: Callable[[Exception], None]) -> None:
    """Pay the debts of `value`, if it has any. Those that must be awaited go to `tasks`."""
    if type(value) is Owned:
        for close in value.debts:
            try:
                closing = close()
            except Exception as error:
                fail(error)
            else:
                if inspect.isawaitable(closing):
                    tasks.start_soon(_finish, closing, name="discard")


async def _finish(closing: Awaitable[object]) -> None:
    with anyio.CancelScope(shield=True):
        await closing


async def discard_all(values: Iterable[object], error: BaseException | None) -> None:
    """Discard what a run that has ended could not deliver. `error` is as for `clean_up`."""

    def start(tasks: FailFastGroup) -> None:
        for value in owing:
            discard(value, tasks, tasks.fail)

    try:
        if owing := [value for value in values if type(value) is Owned]:
            await clean_up(start, error)
    finally:
        del error  # Its traceback holds this frame.


async def clean_up(start: Callable[[FailFastGroup], object], error: BaseException | None) -> None:
    """Wait for the shielded tasks that `start` starts.

    `error` is what calls for them, if anything. It is raised again, with their failures as notes,
    unless it is a cancellation that will come again by itself.
    """
    cancelled = isinstance(error, anyio.get_cancelled_exc_class())
    try:
        async with FailFastGroup() as tasks:
            if error is not None and not cancelled:
                tasks.fail(error)
            start(tasks)
            if error is not None and cancelled:
                raise error
    finally:
        del error
