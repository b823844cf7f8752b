"""Backpressure: what keeps `each` and recursive definitions from running far ahead.

There is one rule. **A source pauses while too much that came from it is waiting, unless that may be
waiting for the source.**

Each source has a backlog, which every token that stems from it carries. A token that can only wait
weighs on its backlogs: for a slot, a `where` variable or a stream's reader. A call in flight weighs
nothing. Those waits end whatever the source does, so a full backlog stops all of it. A value that
is held for its turn in program order does wait for the tokens before it, so however many are held,
the first few tokens of that order go on. `pacing` applies the rule.
"""

from __future__ import annotations

from collections import OrderedDict
from collections.abc import Iterable
from typing import Protocol

from .run import Run

FULL = 1 << 40
"""The load at which a backlog pauses its source."""

BUFFER = 128
"""How many values may wait before their source is paused, where no option says otherwise."""

READ_AHEAD = 1024
"""The same, for calls that may wait long while later ones need not: for a key, or a retry."""


def weight_of_one(capacity: int) -> int:
    """The weight of a token, if `capacity` of them are to fill a backlog."""
    return -(-FULL // capacity)


class Paused(Protocol):
    def resume(self) -> None:
        """Leave the backlog, and have another look."""


class Backlog:
    """What waits of all that came from one source.

    Attributes:
        done: The source has ended, so tokens need not carry this any longer.
        load: The weight of its tokens that wait whatever it does.
        held: The weight of its values that are held for their turn.
        for_room: The source's tokens that wait until `load` is below `FULL`.
        for_turn: Those that wait until `held` is, or until they are near the front.
    """

    __slots__ = ("_reopening", "_run", "done", "for_room", "for_turn", "held", "load")

    def __init__(self, run: Run) -> None:
        self._run = run
        self.load = self.held = 0
        self.done = self._reopening = False
        self.for_room: OrderedDict[Paused, None] = OrderedDict()
        self.for_turn: OrderedDict[Paused, None] = OrderedDict()

    def weigh(self, weight: int) -> None:
        self.load += weight
        if weight < 0 and not self._reopening and (self.for_room or self.for_turn):
            self._reopen_soon()

    def hold(self, weight: int) -> None:
        self.held += weight
        if weight < 0 and self.for_turn:
            self._reopen_soon()

    def _next(self) -> Iterable[Paused]:
        if self.load >= FULL:
            return ()
        return self.for_room or (() if self.held >= FULL else self.for_turn)

    def _reopen_soon(self) -> None:
        if not self._reopening and self._next():
            self._reopening = True
            self._run.sources.append(self)
            self._run.wake()

    def step(self) -> None:
        """Let one token go, and look at the next when that one has had its turn."""
        self._reopening = False
        for paused in self._next():
            paused.resume()
            self._reopen_soon()
            return


class Recursion:
    """A definition's outermost call. Only tokens in its body keep this, so it ends with them."""

    __slots__ = ("backlog",)

    def __init__(self, backlog: Backlog) -> None:
        self.backlog = backlog

    def __del__(self) -> None:
        self.backlog.done = True
