"""What a running transducer is, and how it waits.

A transducer is a generator, and so a sequential process in Kahn's sense. What it yields says what
it is waiting for:

- a cursor: something to read. It is sent True, or False if the stream has ended;
- None: only room in its output, which it waits for at every yield;
- an `Errand`: something from outside. It is sent the result.
"""

from __future__ import annotations

from collections.abc import Awaitable, Callable, Generator
from typing import Any, NamedTuple, TypeAlias, TypeVar

T = TypeVar("T")

Waiting: TypeAlias = Generator[Any, Any, T]
Process: TypeAlias = Waiting[None]


class Misfit(Exception):
    """A stream ended in the middle of a block, or went on after the last."""


class Errand(NamedTuple):
    """A wait that the network cannot do itself, since it does no I/O."""

    perform: Callable[[], Awaitable[object]]
