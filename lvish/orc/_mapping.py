"""`map_each` and `settle_each`: one result for each item, at that item's position."""

from __future__ import annotations

from collections.abc import Sized
from functools import partial
from typing import Any, TypeVar

from .._messages import add_note, brief
from ._boundary import Outcome, Settling
from ._engine.book import Book
from ._engine.discards import bundle
from ._engine.spelling import spell_function
from ._engine.tokens import Action, Subgroup, Token
from ._engine.variables import Pending, publish_resolved
from ._expression import DirectStep, Expr, Spelling, Step, Watched, as_action, spell
from ._primitives import Items, Reading, let
from ._progress import Bar

T = TypeVar("T")
U = TypeVar("U")


class _Results(Subgroup):
    """The list that the items fill."""

    __slots__ = ("_bar", "_item_group", "_results", "action", "step")

    def __init__(
        self, anchor: Token, step: Step[Any, object], item_group: type[_Item], bar: Bar | None
    ) -> None:
        Subgroup.__init__(self, anchor)
        self.step, self.action = step, as_action(step)
        self._item_group, self._bar = item_group, bar
        self._results: list[object] = []

    def emit(self, token: Token, value: object) -> None:
        group = self._item_group(token, self, len(self._results), value)
        self._results.append(None)
        inner = token.offshoot(group)
        inner.then = (group.begin, inner.inside, None)
        publish_resolved(inner, value)

    def fill(self, index: int, result: object, failed: bool = False) -> None:
        self._results[index] = result
        if self._bar is not None:
            self._bar.count(failed)

    def halted(self) -> None:
        results, self._results = self._results, []
        self.conclude(bundle(results, list)).next(Token.publish)

    def closed(self) -> None:
        results, self._results = self._results, []
        for result in results:
            self.run.discard(result)
        if self._bar is not None:
            self._bar.close()


class _Item(Settling):
    __slots__ = ("_index", "_results")

    form = "settle_each"

    def __init__(self, anchor: Token, results: _Results, index: int, item: object) -> None:
        Settling.__init__(self, anchor, item)
        self._results, self._index = results, index

    def begin(self, token: Token) -> Action | None:
        self.item = token.value
        if token.place is None:
            return self._results.action
        start = self._results.action(token)
        # That is the `_start` of the expression that the step made, if it made one.
        expression = getattr(start, "__self__", None)
        return expression._start_for_first if isinstance(expression, Expr) else start

    def describe(self) -> str:
        return f"the item {brief(self.item)} of {spell_function(self._results.step)}"

    def take(self, token: Token) -> None:
        self._end(self.outcome_of(token.value))

    def _end(self, result: object) -> None:
        self.close()
        self._results.fill(self._index, result)
        self.anchor.halt()

    def caught(self, error: Exception) -> None:
        self._results.fill(self._index, Outcome(None, error, self.item), failed=True)
        self.anchor.halt()


class _StrictItem(_Item):
    __slots__ = ()

    form = "map_each"

    def take(self, token: Token) -> None:
        self._end(token.value)

    def catch(self, error: Exception) -> bool:
        add_note(error, f"in map_each, at index {self._index}: {brief(self.item)}")
        if not self.dead:
            self._results.fill(self._index, None, failed=True)
        return False

    def caught(self, error: Exception) -> None:
        self._results.fill(self._index, None, failed=True)
        self._results.fail(error)
        self.anchor.halt()


class _MapEach(Watched[T]):
    __slots__ = ("_item_group", "_progress", "_reading", "_step")

    _single = True

    def __init__(
        self, step: Step[Any, object], reading: Reading, progress: bool, item_group: type[_Item]
    ) -> None:
        self._step, self._reading, self._progress = step, reading, progress
        self._item_group = item_group

    def _start(self, token: Token) -> None:
        items, bar = self._reading.items, None
        if self._progress:
            bar = Bar(len(items) if isinstance(items, Sized) else None)
        results = _Results(token, self._step, self._item_group, bar)
        first = token.offshoot(results)
        if first.place is not None:  # Whichever race this is in, all of its items are needed.
            first.place = first.place.with_route(None)
        first.next(partial(self._reading.start, emit=results.emit, step=results.action))

    def _label(self, book: Book) -> bytes:
        return self._step._label(book) if isinstance(self._step, DirectStep) else b""

    def _spell(self) -> Spelling:
        items = brief(self._reading.items)
        return spell(self._item_group.form, self._step, items, progress=self._progress)


def _map_each(
    step: Step[Any, object], items: Items[object], progress: bool, item_group: type[_Item]
) -> Expr[Any]:
    as_action(step)
    if not isinstance(progress, bool):
        raise TypeError(f"progress is True or False, not {brief(progress)}")
    if isinstance(variable := items, Pending):
        return let(variable) >> (lambda items: _map_each(step, items, progress, item_group))
    return _MapEach(step, Reading(items, item_group.form), progress, item_group)


def map_each(step: Step[T, U], items: Items[T], progress: bool = False) -> Expr[list[U]]:
    """Publish one list, with the first result of `step(item)` at each item's position.

    The first failure is raised, and a silent halt is raised as `Halted`. Both name the item.

    Args:
        step: As in `seq`. All items run at once, unless a site's options hold them back.
        items: What `each` takes. It is read as lazily.
        progress: Draw a bar on stderr.
    """
    return _map_each(step, items, progress, _StrictItem)


def settle_each(
    step: Step[T, U], items: Items[T], progress: bool = False
) -> Expr[list[Outcome[U]]]:
    """As `map_each`, but publish an `Outcome` for each item. No failure of a step stops it."""
    return _map_each(step, items, progress, _Item)
