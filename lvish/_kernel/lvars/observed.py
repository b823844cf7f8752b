"""Who is told when an LVar grows or ends: its waiters, its watchers, and the whole it is part of.

Invariants, for this class and its subclasses:

- No waiter that is filed here is satisfied by the state. A put restores this before it returns.
- A put runs no handler. Watchers only take note, and their own tasks do the work.
"""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable, Hashable, Sequence
from functools import partial
from typing import Protocol

from ..._endings import stays_readable
from ...lattices import BOTTOM
from ..tasks.failures import Failure
from ..tasks.waiter import Waiter
from .ending import Ending
from .heap import Height, WaiterHeap
from .owned import ThreadOwned


class Watcher(Protocol):
    """Hears of every change to an LVar, from inside the put."""

    def grew(self, update: object, members: Sequence[object]) -> None:
        """`update` is what was joined in; `members` are a container's new elements or keys."""

    def ended(self, ending: Ending) -> None: ...


class Observed(ThreadOwned):
    __slots__ = ("_ending", "_heap", "_key", "_waiters", "_watchers")

    _ending: Ending | None
    _heap: WaiterHeap | None
    _waiters: dict[Waiter, Callable[[object], object]]  # Those that no index can find, with tests.
    _watchers: dict[Watcher, None] | None
    _parent: Whole | None
    _key: Hashable  # With `_parent`, where this LVar sits in a map or a record.

    @abstractmethod
    def _peek(self) -> object:
        """The live state, in the form the lattice expects. It must not escape."""

    @abstractmethod
    def _past(self) -> tuple[object, Sequence[object]] | None:
        """All growth so far, as the arguments of one `Watcher.grew`."""

    @abstractmethod
    def _file(self, waiter: Waiter) -> None:
        """Wake the waiter, or put it where growth will find it."""

    @property
    def _label(self) -> str:
        return super()._label if self._parent is None else self._parent._label_of(self._key)

    # Listening

    def _read(self, waiter: Waiter, file: Callable[[Waiter], object] | None = None) -> None:
        """Start a read, through `_file` unless another `file` is given."""
        self._settle()
        ending = self._ending
        if ending is None or stays_readable(ending.how):
            (file or self._file)(waiter)
            if ending is None or waiter.done:
                return
            waiter.leave(waiter)
        self._turn_away(waiter, ending)

    def _notify(self, waiter: Waiter) -> None:
        """Start the read of a handler."""
        if self._ending is not None and self._ending.how == "consumed":
            raise self._ending.refusal(f"add a handler to {self._label}")
        self._read(waiter)

    def _file_by_height(self, height: Height, waiter: Waiter) -> None:
        if self._heap is None:
            self._heap = WaiterHeap()
        self._heap.add(height, waiter)

    def _watch(self, watcher: Watcher) -> None:
        self._settle()
        if self._ending is not None and not stays_readable(self._ending.how):
            raise self._ending.refusal(f"add a handler to {self._label}")
        # Replay first, so a late handler misses nothing.
        if (past := self._past()) is not None:
            watcher.grew(*past)
        if self._watchers is None:
            self._watchers = {}
        self._watchers[watcher] = None

    def _unwatch(self, watcher: Watcher) -> None:
        if self._watchers:
            self._watchers.pop(watcher, None)

    # Telling of growth

    def _grew(self, update: object, members: Sequence[object] = ()) -> None:
        if self._waiters:
            self._retest()
        if self._watchers:
            for watcher in tuple(self._watchers):
                watcher.grew(update, members)
        if self._parent is not None:
            self._parent._part_grew(self._key, update)

    def _retest(self) -> None:
        state = self._peek()
        for waiter, test in tuple(self._waiters.items()):
            try:
                result = test(state)
            except Exception as error:
                # A faulty threshold is its reader's failure, not the writer's.
                del self._waiters[waiter]
                waiter.abort(Failure(error).restored)
            else:
                if result is not BOTTOM:
                    del self._waiters[waiter]
                    waiter.wake(result)

    def _go_quiet(self) -> None:
        if self._heap is not None and self._heap.waiting:
            return
        if not (self._waiters or self._watchers) and self._ending is None and self._parent is None:
            self._quiet = self._thread

    # Telling of the end

    def _stop(self, ending: Ending) -> None:
        """End this LVar, and let the map or record that holds it know."""
        self._end(ending)
        if self._parent is not None:
            self._parent._part_ended(self._key, ending)

    def _end(self, ending: Ending) -> None:
        if not ending.overrides(self._ending):
            return
        self._ending = ending
        self._quiet = 0
        for waiter in self._drain():
            self._turn_away(waiter, ending)
        for watcher in tuple(self._watchers or ()):
            watcher.ended(ending)

    def _drain(self) -> list[Waiter]:
        waiters = list(self._waiters)
        self._waiters.clear()
        return waiters if self._heap is None else waiters + self._heap.drain()

    def _turn_away(self, waiter: Waiter, ending: Ending) -> None:
        error = partial(ending.unmet, self._label, waiter.want)
        if ending.failure is None:
            waiter.give_up(error)
        else:
            waiter.abort(error)


class Whole(Observed):
    """A map or a record, as the LVars of its parts see it."""

    __slots__ = ()

    def _hold(self, key: Hashable, part: Observed) -> None:
        part._parent = self
        part._key = key

    @abstractmethod
    def _label_of(self, key: Hashable) -> str: ...

    @abstractmethod
    def _part_grew(self, key: Hashable, update: object) -> None: ...

    @abstractmethod
    def _part_ended(self, key: Hashable, ending: Ending) -> None:
        """Hear that the part at `key`, or some part of that, has ended."""
