"""Trace contexts and rewinding (sections 3.5 and 3.6), as lists that share their tails."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Generic, NamedTuple, TypeAlias, TypeVar

import attrs

from ._actions import Action, PushAction, Trace

T = TypeVar("T")


class Link(NamedTuple, Generic[T]):
    first: T
    rest: Link[T] | None


def linked(items: Sequence[T]) -> Link[T] | None:
    chain = None
    for item in reversed(items):
        chain = Link(item, chain)
    return chain


def unlinked(chain: Link[T] | None) -> Iterator[T]:
    while chain is not None:
        yield chain.first
        chain = chain.rest


Reuse: TypeAlias = Link[Action] | None


@attrs.frozen
class Evaluating:
    """The mark □: the body of a push is being evaluated."""


@attrs.frozen
class Propagating:
    """The mark ⊞: a subtrace is being propagated, and `rest` comes after it."""

    rest: Reuse


@attrs.frozen
class Undoing:
    """The mark ⊟: a subtrace is being undone, and `rest` comes after it."""

    rest: Reuse


Context: TypeAlias = Link[Action | Evaluating | Propagating | Undoing] | None
"""What is behind the focus, with the latest first."""


def rewind(context: Context, reuse: Reuse) -> tuple[Context, Reuse, Trace]:
    """Move the focus back to the last □ or ⊞, or to the start, and gather the actions passed."""
    passed: list[Action] = []
    while context is not None and not isinstance(entry := context.first, Evaluating | Propagating):
        context = context.rest
        if not isinstance(entry, Undoing):
            passed.append(entry)
        elif reuse is None:
            reuse = entry.rest
        else:
            reuse = Link(PushAction(tuple(unlinked(reuse))), entry.rest)
    return context, reuse, tuple(reversed(passed))


def is_evaluating(context: Context) -> bool:
    """Would rewinding stop at a □?"""
    marks = (entry for entry in unlinked(context) if isinstance(entry, Evaluating | Propagating))
    return isinstance(next(marks, None), Evaluating)
