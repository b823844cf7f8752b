"""Traces and their actions (Figure 13)."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TypeAlias

import attrs

from ._syntax import Expression, Fun
from ._values import Value

Bindings: TypeAlias = tuple[tuple[str, Value | Fun], ...]


@attrs.frozen
class AllocAction:
    """`A`: a location was allocated."""

    location: str
    size: int


@attrs.frozen
class ReadAction:
    """`R`: an entry was read."""

    location: str
    offset: int
    value: Value


@attrs.frozen
class WriteAction:
    """`W`: an entry was written."""

    location: str
    offset: int
    value: Value


@attrs.frozen
class MemoAction:
    """`M`: a memo point was passed. `env` has the names that are live in `body`."""

    env: Bindings
    body: Expression


@attrs.frozen
class UpdateAction:
    """`U`: an update point was passed. `env` has the names that are live in `body`."""

    env: Bindings
    body: Expression


@attrs.frozen
class PushAction:
    """`(T)`: the body of a push was evaluated, up to and with its pop."""

    trace: Trace


@attrs.frozen
class PopAction:
    """Values were popped. It is the last action of every trace."""

    values: tuple[Value, ...]


Action: TypeAlias = (
    AllocAction | ReadAction | WriteAction | MemoAction | UpdateAction | PushAction | PopAction
)
"""Any of the seven."""

Trace: TypeAlias = tuple[Action, ...]
"""What a run did, in order."""


def all_actions(trace: Trace) -> Iterator[Action]:
    """Yield the actions at every depth, in order."""
    pending = list(reversed(trace))
    while pending:
        if not isinstance(action := pending.pop(), Action):
            raise TypeError(f"expected the trace of an execution, which cannot hold {action!r}")
        yield action
        if isinstance(action, PushAction):
            pending += reversed(action.trace)
