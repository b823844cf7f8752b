"""What maps and records share: a state made of LVars, one for each part.

So each part changes in place and indexes its own waiters. A read of the whole files a callback on
each part that it needs, and a put costs nothing for the reads of other parts.

A callback only takes note, because the part that calls it is in the middle of going through its
waiters. The part then tells the whole, which concludes the reads that were noted.
"""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from functools import partial
from itertools import islice
from typing import Any

from ..._endings import ends_whole, spoils_whole
from ..._messages import MOST_SHOWN, brief
from ...lattices import Lattice
from ...lattices._containers import Clause, clauses_of
from ...lattices._lattice import K, T
from ..tasks.waiter import CallbackWaiter, Waiter
from .ending import Ending
from .lvar import LVar
from .observed import Observed, Whole


class _WholeRead:
    """One read of the whole. It is met when all the reads of parts in any one clause are."""

    __slots__ = ("answers", "hopeless", "missing", "parts", "waiter")

    def __init__(self, waiter: Waiter, clauses: list[Clause]) -> None:
        self.waiter = waiter
        self.answers = [clause.answer for clause in clauses]
        self.missing = [len(clause.needs) for clause in clauses]
        self.hopeless: set[int] = set()
        self.parts: dict[CallbackWaiter, int] = {}  # With the number of the clause of each.

    def conclude(self, part: CallbackWaiter, unfile: Callable[[Waiter], Waiter]) -> None:
        """Take account of the read of a part, and end the whole read if that decides it."""
        if (clause := self.parts.pop(part, None)) is None:
            return
        if part.error is None:
            self.missing[clause] -= 1
            if not self.missing[clause]:
                unfile(self.waiter).wake(self.answers[clause](part.result))
        elif not part.hopeless:
            unfile(self.waiter).abort(part.error)
        else:
            self.hopeless.add(clause)
            if len(self.hopeless) == len(self.answers):
                unfile(self.waiter).give_up(part.error)


class _Composite(LVar[Mapping[K, T]], Whole):
    """`_state` is a dict of the parts' LVars, by key or by field."""

    __slots__ = ("_noted", "_reads")

    _state: dict[Hashable, LVar[T]]

    def _start(self, lattice: Lattice[Any], state: object, name: str | None) -> None:
        super()._start(lattice, state, name)
        self._reads: dict[Waiter, _WholeRead] = {}
        self._noted: list[tuple[_WholeRead, CallbackWaiter]] = []

    @abstractmethod
    def _part(self, key: Hashable) -> LVar[T]: ...

    def _parts(self) -> list[LVar[T]]:
        return list(self._state.values())

    # Writing

    def _join(self, value: Mapping[K, T]) -> None:
        # All or nothing: no reader may see one part of a put that another part refuses.
        if len(value) > 1:
            self._vet(value)
        for key, item in value.items():
            self._part(key)._join(item)

    def _part_grew(self, key: Hashable, update: object, members: Sequence[object] = ()) -> None:
        if self._noted:
            self._conclude()
        self._grew({key: update}, members)

    # Reading

    def _file(self, waiter: Waiter) -> None:
        clauses = clauses_of(waiter.want, self._lattice)
        if clauses is None:
            super()._file(waiter)
            return
        if met := [clause for clause in clauses if not clause.needs]:
            waiter.wake(met[0].answer(None))
            return
        self._reads[waiter] = read = _WholeRead(waiter, clauses)
        waiter.leave = self._unfile
        try:
            for number, clause in enumerate(clauses):
                for key, want in clause.needs:
                    part = self._part(key)
                    callback = CallbackWaiter(part, want, partial(self._note, read))
                    part._read(callback)
                    read.parts[callback] = number
        except BaseException:
            self._unfile(waiter)
            raise
        finally:
            self._conclude()

    def _note(self, read: _WholeRead, part: CallbackWaiter) -> None:
        self._noted.append((read, part))

    def _conclude(self) -> None:
        noted, self._noted = self._noted, []
        for read, part in noted:
            read.conclude(part, self._unfile)

    def _unfile(self, waiter: Waiter) -> Waiter:
        parts = self._reads.pop(waiter).parts
        for part in parts:
            part.withdraw()
        parts.clear()
        return waiter

    def _peek(self) -> object:
        return _States(self._state)

    def _past(self) -> tuple[object, Sequence[object]] | None:
        pasts = ((key, part._past()) for key, part in self._state.items())
        update = {key: past[0] for key, past in pasts if past is not None}
        return (update, list(update)) if update else None

    # Ending

    def _part_ended(self, key: Hashable, ending: Ending) -> None:
        if ends_whole(ending.how):
            self._end(ending)
        elif spoils_whole(ending.how) and ending.overrides(self._ending):
            # The other parts carry on, but the whole can no longer be read.
            super()._end(ending)
        self._conclude()
        if self._parent is not None:
            self._parent._part_ended(self._key, ending)

    def _end(self, ending: Ending) -> None:
        if ending.overrides(self._ending):
            super()._end(ending)
        for part in self._parts():
            part._end(ending)

    def _drain(self) -> list[Waiter]:
        return super()._drain() + [self._unfile(waiter) for waiter in tuple(self._reads)]

    def _move(self, thread: int) -> None:
        super()._move(thread)
        for part in self._parts():
            part._move(thread)

    def _glimpse(self) -> str:
        shown = islice(self._state.items(), MOST_SHOWN)
        pieces = [f"{brief(key)}: {part._glimpse()}" for key, part in shown]
        return f"{{{', '.join(pieces + ['...'] * (len(self._state) > MOST_SHOWN))}}}"


class _States(Mapping[Hashable, object]):
    """The parts' LVars seen as their states, without a copy."""

    def __init__(self, parts: Mapping[Hashable, Observed]) -> None:
        self._parts = parts

    def __getitem__(self, key: Hashable) -> object:
        return self._parts[key]._peek()

    def __iter__(self) -> Iterator[Hashable]:
        return iter(self._parts)

    def __len__(self) -> int:
        return len(self._parts)
