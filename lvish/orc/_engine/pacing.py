"""Pausing a source, by the rule that `backlogs` states."""

from __future__ import annotations

from collections.abc import Iterator

from .backlogs import FULL, Backlog, Recursion
from .tokens import Action, Group, Order, PassThrough, Subgroup, Token

# Definitions that wrap an expression can be nested in themselves without recursing.
_FREE_DEPTH = 3


def new_backlog(token: Token) -> Backlog:
    """Give `token`, and so all that stems from it, one more backlog."""
    backlog = Backlog(token.group.run)
    token.backlogs = (*[old for old in token.backlogs if not old.done], backlog)
    return backlog


def pauses(token: Token, backlog: Backlog, resume: Action) -> bool:
    """Park `token` if its source has to pause. `resume` must then ask again."""
    if backlog.load >= FULL:
        _Pause(token, backlog, resume)
        return True
    if backlog.held >= FULL:
        ahead = 0
        for order, position in _positions(token):
            if backlog in order.holding:
                front = order.front()
                here = front.index(position) if position in front else order.width
                ahead += here
                if here and ahead >= order.width:
                    _Pause(token, backlog, resume, (order, position))
                    return True
    return False


def enters(token: Token, definition: object, resume: Action) -> bool:
    """Take `token` into the body of `definition`, unless that is a recursion that has to pause."""
    recursion, depth = token.inside.get(definition) or (Recursion(new_backlog(token)), 0)
    if depth == _FREE_DEPTH:
        return not pauses(token, recursion.backlog, resume)
    token.inside = {**token.inside, definition: (recursion, depth + 1)}
    return True


def _positions(token: Token) -> Iterator[tuple[Order, Token]]:
    """Each order that `token` is within, and the token that stands for it there."""
    while True:
        if token.order is not None:
            yield token.order, token
        group: Group = token.group
        while isinstance(group, PassThrough):
            group = group.anchor.group
        if not isinstance(group, Subgroup):
            return
        token = group.anchor


class _Pause:
    __slots__ = ("_among", "_behind", "_resume", "_token")

    def __init__(
        self,
        token: Token,
        backlog: Backlog,
        resume: Action,
        behind: tuple[Order, Token] | None = None,
    ) -> None:
        self._token, self._resume, self._behind = token, resume, behind
        self._among = backlog.for_room if behind is None else backlog.for_turn
        self._among[self] = token.group.members[self] = None
        if behind is not None:
            order, position = behind
            order.paused.setdefault(position, {})[self] = None

    def _leave(self) -> None:
        del self._among[self]
        if self._behind is not None:
            order, position = self._behind
            del order.paused[position][self]
            if not order.paused[position]:
                del order.paused[position]

    def resume(self) -> None:
        if not self._token.group.dead:  # Otherwise a kill is on its way here.
            self._leave()
            del self._token.group.members[self]
            self._token.next(self._resume)

    def kill(self) -> None:
        self._leave()
        self._token.drop()
