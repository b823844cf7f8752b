"""The combinators that pick some publications and kill the rest."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from functools import partial
from typing import TypeVar, overload

from .._checks import require_count, require_seconds
from ._engine.backlogs import BUFFER
from ._engine.discards import bundle
from ._engine.timers import Timer
from ._engine.tokens import Subgroup, Token
from ._expression import (
    Expr,
    Spelling,
    Watched,
    label_of,
    placed,
    require_expr,
    require_exprs,
    spell,
)
from ._replay.races import Race

T = TypeVar("T")
T_co = TypeVar("T_co", covariant=True)
U = TypeVar("U")
V = TypeVar("V")
W = TypeVar("W")
X = TypeVar("X")


class _Taking(Subgroup):
    __slots__ = ("_left",)

    def __init__(self, anchor: Token, count: int) -> None:
        Subgroup.__init__(self, anchor)
        self._left = count

    def start(self, source: Expr[object], ordered: bool) -> None:
        first = self.anchor.offshoot(self)
        if ordered:
            self.keep_order(first, BUFFER)
        if first.place is None or source._single:
            first.next(source._start)
        else:
            first.next(partial(self._start_race, source, ordered))

    def _start_race(self, source: Expr[object], ordered: bool, token: Token) -> None:
        assert token.place is not None
        race = Race(token, label_of(source, token.place.book), self._left, ordered)
        race.first.next(source._start)

    def take(self, token: Token) -> Token:
        self._left -= 1
        if self._left:
            outer = self.anchor.fork()
            outer.value, outer.backlogs = token.value, token.backlogs
        else:
            outer = self.conclude(token.value)
        outer.place = token.place
        return outer


class _Take(Watched[T]):
    __slots__ = ("_count", "_ordered", "_source")

    def __init__(self, count: int | None, source: Expr[T], ordered: bool) -> None:
        self._count, self._source, self._ordered = count, source, ordered

    def _start(self, token: Token) -> None:
        if self._count == 0:
            token.halt()
        else:
            _Taking(token, self._count or 1).start(self._source, self._ordered)

    def _spell(self) -> Spelling:
        if self._count is None:
            return spell("first", self._source, ordered=self._ordered)
        return spell("take", str(self._count), self._source, ordered=self._ordered)


def first(f: Expr[T], /, *, ordered: bool = False) -> Expr[T]:
    """Publish the first publication of `f`, and kill `f`.

    That is the first to arrive, or with `ordered` the first in program order.
    """
    return _Take(None, require_expr(f, "first"), ordered)


def take(n: int, f: Expr[T], /, *, ordered: bool = False) -> Expr[T]:
    """Publish the first `n` publications of `f`, and then kill `f`.

    They are chosen and placed by arrival, or with `ordered` by program order.
    """
    require_expr(f, "take")
    return _Take(require_count(n, "the number to take"), f, ordered)


class _Entrant(_Taking):
    """One branch of a contest, which counts once and reports it if it halts silently."""

    __slots__ = ("_dropped_out",)

    def __init__(self, anchor: Token, dropped_out: Callable[[], None]) -> None:
        _Taking.__init__(self, anchor, 1)
        self._dropped_out = dropped_out

    def halted(self) -> None:
        self.close()
        self._dropped_out()
        self.anchor.halt()


class _Gathering(Subgroup):
    __slots__ = ("_gather", "_results", "_spare")

    def __init__(self, anchor: Token, gather: _Gather[object]) -> None:
        super().__init__(anchor)
        self._gather = gather
        self._results: list[object] = []
        self._spare = len(gather.branches) - gather.count

    def take(self, token: Token) -> Token | None:
        self._results.append(token.value)
        if len(self._results) < self._gather.count:
            return None
        results, self._results = self._results, []
        return self.conclude(bundle(results, self._gather.container))

    def dropped_out(self) -> None:
        self._spare -= 1
        if self._spare < 0:
            self.account.add(self._gather, f"could no longer get {self._gather.count} results")
            self.halted()

    def closed(self) -> None:
        while self._results:
            self.run.discard(self._results.pop())


class _Gather(Watched[T_co]):
    """A quorum. A join is one of all its branches, whose results are put in their order."""

    __slots__ = ("_ordered", "branches", "container", "count")

    _single = True

    def __init__(
        self,
        count: int,
        branches: tuple[Expr[object], ...],
        container: Callable[[Iterable[object]], object],
        ordered: bool,
    ) -> None:
        self.count, self.branches, self.container = count, branches, container
        self._ordered = ordered

    def _start(self, token: Token) -> None:
        if not self.count:
            token.value = self.container(())
            token.publish()
        elif self.count > len(self.branches):
            token.group.account.add(self, "has too few branches, and each counts only once")
            token.halt()
        else:
            gathering = _Gathering(token, self)
            last = token.offshoot(gathering)
            if self._ordered or self.container is tuple:
                gathering.keep_order(last, None)
            last.next(partial(self._enter, gathering))

    def _enter(self, gathering: _Gathering, token: Token) -> None:
        if (place := token.place) is None:
            entrants = placed(self.branches, None)
        elif self.container is tuple:
            entrants = placed(self.branches, place.with_route(None).within(b"join"))
        else:
            token = Race(token, label_of(self, place.book), self.count, self._ordered).first
            entrants = placed(self.branches, token.place)
        anchor = token
        for branch, place in entrants:
            anchor = anchor.fork()
            anchor.place = place
            _Entrant(anchor, gathering.dropped_out).start(branch, self._ordered)
        token.halt()

    def _spell(self) -> Spelling:
        if self.container is tuple:
            return spell("join", *self.branches)
        return spell("quorum", str(self.count), *self.branches, ordered=self._ordered)


def quorum(n: int, /, *branches: Expr[T], ordered: bool = False) -> Expr[list[T]]:
    """Publish one list of the first `n` results, and kill the other branches.

    A branch counts once, with its first publication. The quorum halts as soon as `n` is out of
    reach. Results are chosen and listed by arrival, or with `ordered` by program order.
    """
    require_exprs(branches, "quorum")
    return _Gather(require_count(n, "a quorum"), branches, list, ordered)


@overload
def join(a: Expr[T], /) -> Expr[tuple[T]]: ...
@overload
def join(a: Expr[T], b: Expr[U], /) -> Expr[tuple[T, U]]: ...
@overload
def join(a: Expr[T], b: Expr[U], c: Expr[V], /) -> Expr[tuple[T, U, V]]: ...
@overload
def join(a: Expr[T], b: Expr[U], c: Expr[V], d: Expr[W], /) -> Expr[tuple[T, U, V, W]]: ...
@overload
def join(
    a: Expr[T], b: Expr[U], c: Expr[V], d: Expr[W], e: Expr[X], /
) -> Expr[tuple[T, U, V, W, X]]: ...
@overload
def join(*branches: Expr[T]) -> Expr[tuple[T, ...]]: ...
def join(*branches: Expr[object]) -> Expr[tuple[object, ...]]:
    """Publish one tuple of each branch's first publication.

    As soon as one halts silently, the others are killed and the join halts.
    """
    return _Gather(len(branches), require_exprs(branches, "join"), tuple, False)


class _Hedging(_Taking):
    __slots__ = ("_delay", "_origin", "_timer", "_waiting")

    def __init__(self, anchor: Token, delay: float) -> None:
        super().__init__(anchor, 1)
        self._delay = delay
        self._timer: Timer | None = None

    def begin(self, hedge: _Hedge[object], token: Token) -> None:
        if token.place is not None:
            token = Race(token, label_of(hedge, token.place.book), 1).first
        self._origin = token
        self._waiting = list(placed(hedge.branches, token.place))
        self.launch()
        token.halt()

    def launch(self) -> None:
        self.closed()
        field = self._origin.group
        if self._waiting and not field.dead:
            anchor = self._origin.offshoot(field)
            branch, anchor.place = self._waiting.pop()
            _Entrant(anchor, self.launch).start(branch, False)
            if self._waiting:
                self._timer = self.run.call_at(self.run.now() + self._delay, self.launch)

    def closed(self) -> None:
        if self._timer is not None:
            self.run.timers.cancel(self._timer)


class _Hedge(Watched[T_co]):
    __slots__ = ("_delay", "branches")

    _single = True

    def __init__(self, branches: tuple[Expr[T_co], ...], delay: float) -> None:
        self.branches, self._delay = branches, delay

    def _start(self, token: Token) -> None:
        hedging = _Hedging(token, self._delay)
        token.offshoot(hedging).next(partial(hedging.begin, self))

    def _spell(self) -> Spelling:
        return spell("hedge", *self.branches, delay=self._delay)


def hedge(*branches: Expr[T], delay: float) -> Expr[T]:
    """Start `branches` one by one, publish the first result, and kill the rest.

    The next starts `delay` seconds after the last, or as soon as one halts silently.
    """
    return _Hedge(require_exprs(branches, "hedge"), require_seconds(delay, "delay"))
