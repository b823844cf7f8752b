"""Section 7's compiler, with `lvish.incremental` as its runtime.

A location is a cell that holds a tuple of cells, one for each entry.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Self, TypeAlias, cast

from ..._formal.limits import Budget
from .. import Cell, Run, Stats, adapt, memo, tail
from ._execution import Result, observe
from ._program import Program, checked_env, checked_program
from ._reference import DEFAULT_LIMIT
from ._translation import translate
from ._values import (
    Store,
    StuckError,
    Value,
    checked_offset,
    checked_size,
    checked_store,
    primapp,
    unwritten,
)

Pointer: TypeAlias = "Cell[tuple[Cell[Word | None], ...]]"
Word: TypeAlias = "int | Pointer"


class Compiled:
    """A program translated to `Cell` and `memo`. Close it, or use `with`, to free its trace.

    Args:
        program: What to translate. It need not be in destination-passing style.
        limit: The most calls to evaluate in one `run`.

    Attributes:
        source: The translation, as Python.
    """

    def __init__(self, program: Program, *, limit: int = DEFAULT_LIMIT) -> None:
        self.source = translate(checked_program(program))
        self._program, self._limit, self._budget = program, limit, Budget(limit)
        module: dict[str, object] = {"memo": memo, "tail": tail, "primapp": primapp}
        module |= {"alloc": self._alloc, "read": _read, "write": _write, "spend": self._spend}
        # The source holds only numbers, and names that the syntax classes have checked.
        exec(compile(self.source, "<translated IL>", "exec"), module)
        self._main = cast("Callable[..., tuple[Word, ...]]", module["point_0"])
        self._run: Run[tuple[Word, ...]] | None = None
        self._inputs: Cell[tuple[Word, ...]] = Cell(())
        self._pointers: dict[str, Pointer] = {}
        self._store: Store = {}

    def run(self, store: Store | None = None, env: Mapping[str, Value] | None = None) -> Result:
        """Return the result for these inputs, which are those of `run_reference`.

        The first call is a fresh run. A later one edits the cells that differ, and propagates.

        Raises:
            StuckError: The reference machine would be stuck.
        """
        store = checked_store(store)
        env = checked_env(self._program, env, store)
        self._edit(store)
        self._inputs.set(tuple(map(self._word, env.values())))
        self._budget = Budget(self._limit)
        try:
            if self._run is None:
                self._run = adapt(lambda: self._main(*self._inputs.get()))
            else:
                self._run.propagate()
        except Exception as error:
            # A limit is not a function of the inputs, so the trace must not keep it as an outcome.
            if self._run is None or not isinstance(error, StuckError):
                self.close()
            raise
        names = {pointer: name for name, pointer in self._pointers.items()}
        return observe(self._run.value, names, lambda at: [cell.get() for cell in at.get()])

    @property
    def stats(self) -> Stats:
        """The work of the last `run`. It is all zeros if no trace is kept."""
        return Stats(0, 0, 0) if self._run is None else self._run.stats

    def _edit(self, store: Store) -> None:
        old, self._store = self._store, store
        self._pointers = {name: self._pointers[name] if name in old else Cell(()) for name in store}
        for name, entries in store.items():
            pointer, before = self._pointers[name], old.get(name, ())
            words = [None if entry is None else self._word(entry) for entry in entries]
            if len(before) != len(entries):
                pointer.set(tuple(map(Cell, words)))
                continue
            for cell, word, entry, was in zip(pointer.get(), words, entries, before, strict=True):
                if entry != was:
                    cell.set(word)

    def _word(self, value: Value) -> Word:
        return self._pointers[value] if isinstance(value, str) else value

    def _spend(self, steps: int = 1) -> None:
        self._budget.spend(steps)

    def _alloc(self, size: Word) -> Pointer:
        self._spend(count := checked_size(size))
        return Cell(tuple(Cell(None) for _ in range(count)))

    def close(self) -> None:
        """Free the trace. The next `run` is a fresh one."""
        if self._run is not None:
            self._run.close()
        self._run, self._store = None, {}

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()


def _entry(pointer: Word, offset: Word) -> Cell[Word | None]:
    cells = () if isinstance(pointer, int) else pointer.get()
    return cells[checked_offset(cells, offset)]


def _read(pointer: Word, offset: Word) -> Word:
    if (word := _entry(pointer, offset).get()) is None:
        raise unwritten(offset)
    return word


def _write(pointer: Word, offset: Word, word: Word) -> int:
    _entry(pointer, offset).set(word)
    return 0
