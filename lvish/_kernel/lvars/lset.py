"""`LSet`: a set that grows in place."""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterable, Sequence
from itertools import islice
from threading import get_ident

from ..._endings import ignores_put
from ..._messages import MOST_SHOWN, brief
from ...lattices import SetOf, Threshold
from ...lattices._lattice import T
from ..tasks.waiter import Waiter
from .container import _Container


class LSet(_Container[frozenset[T]]):
    """A set that only grows.

    Args:
        items: The first elements.
        key: Sorts the snapshot, if the elements have no order of their own.
        name: What errors and deadlock reports call it.
    """

    # A reader of several elements is filed under one that is missing, and moves on to the next
    # when that arrives. Its ticket is the stack of those it has yet to see.
    __slots__ = ("_missing",)

    def __init__(
        self,
        items: Iterable[T] = (),
        *,
        key: Callable[[T], object] | None = None,
        name: str | None = None,
    ) -> None:
        self._start(SetOf(key=key), {}, name)
        self._missing: dict[T, dict[Waiter, None]] = {}
        self.put(items)

    def add(self, element: T, /) -> None:
        """Add one element. Adding it again changes nothing."""
        if (thread := get_ident()) == self._quiet:
            self._state[element] = None
        elif not self._settled or thread != self._thread or self._ending is not None:
            self._here(self._join, (element,))
        elif element not in self._state:
            self._state[element] = None
            self._added([element])

    def put(self, items: Iterable[T], /) -> None:
        """Add every element of `items`."""
        # Handlers start in the caller's order where there is one, not in hash order.
        if type(items) is list or type(items) is tuple:
            self._here(self._join, dict.fromkeys(items))
        else:
            checked = self._lattice.coerce(items)
            self._here(self._join, dict.fromkeys(items) if isinstance(items, Sequence) else checked)

    def _vet(self, value: Collection[T]) -> None:
        if self._ending is not None:
            self._join(value)

    def _join(self, value: Collection[T]) -> None:
        state = self._state
        new = [element for element in value if element not in state]
        if (ending := self._ending) is not None:
            if not ignores_put(ending.how, grows=bool(new)):
                shown = brief(new[0] if len(new) == 1 else new or list(value))
                raise ending.refusal(f"add {shown} to {self._label}")
        elif new:
            for element in new:
                state[element] = None
            self._added(new)

    def _added(self, new: list[T]) -> None:
        if self._missing:
            for element in new:
                for waiter in self._missing.pop(element, ()):
                    self._refile(waiter)
        if self._watchers and not self._waiters and self._heap is None and self._parent is None:
            # A fixed point spends its time here, so this is `_grew` without its two calls.
            for watcher in tuple(self._watchers):
                watcher.grew(new, new)
        else:
            self._grew(new, new)
            if not self._missing:
                self._go_quiet()

    async def wait_for(self, element: T, /) -> T:
        """Wait until `element` is in the set, and return it."""
        await self.get(frozenset((element,)))
        return element

    async def get(self, items: Iterable[T] | Threshold[object], /) -> frozenset[T]:  # type: ignore[override]
        """Wait until all of `items` are in the set, and return them, not the whole set."""
        found: frozenset[T] = await super().get(items)  # type: ignore[arg-type]
        return found

    def _file(self, waiter: Waiter) -> None:
        if isinstance(waiter.want, Threshold):
            super()._file(waiter)
            return
        wanted = self._lattice.coerce(waiter.want)
        waiter.want = self._lattice.snapshot(wanted)
        waiter.ticket = list(wanted)
        waiter.leave = self._unfile
        self._refile(waiter)

    def _refile(self, waiter: Waiter) -> None:
        unseen = waiter.ticket
        while unseen and unseen[-1] in self._state:
            unseen.pop()
        if unseen:
            self._missing.setdefault(unseen[-1], {})[waiter] = None
        else:
            waiter.wake(waiter.want)

    def _unfile(self, waiter: Waiter) -> None:
        element = waiter.ticket[-1]
        del self._missing[element][waiter]
        if not self._missing[element]:
            del self._missing[element]

    def _drain(self) -> list[Waiter]:
        waiters = [waiter for group in self._missing.values() for waiter in group]
        self._missing.clear()
        return super()._drain() + waiters

    def _peek(self) -> object:
        return self._state.keys()

    def _past(self) -> tuple[object, Sequence[object]] | None:
        elements = list(self._state)
        return (elements, elements) if elements else None

    def _glimpse(self) -> str:
        return f"{{{brief(list(islice(self._state, MOST_SHOWN + 1)))[1:-1]}}}"


class _SetVar(LSet[T], serves=SetOf):
    __slots__ = ()

    def __init__(self, lattice: SetOf[T], *, name: str | None = None) -> None:
        self._start(lattice, {}, name)
        self._missing = {}
