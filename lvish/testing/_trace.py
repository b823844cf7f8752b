"""The record of a run's puts, wake-ups and publications, and where two records part."""

from __future__ import annotations

import re
from functools import partial
from itertools import zip_longest

from .. import pedigree
from .._messages import brief
from ._latency import Delays

_ACCIDENTS = re.compile(r"(?<= at )0x[0-9a-fA-F]+|(?<=\bTask-)\d+")

_WORDING = {
    "put": "put {value} into {subject}",
    "wake": "woke from waiting on {subject} for {value}",
    "call": "called site {subject} with {value}",
    "response": "got {value} from site {subject}",
    "publish": "published {value}",
}


show = partial(brief, fuller=True)


def without_accidents(text: str) -> str:
    """Blank out memory addresses and asyncio's task numbers, which differ on every run."""
    return _ACCIDENTS.sub("...", text)


class Trace:
    """A callback for `lvish.lowlevel.tracing`. It also hands each site call its delay."""

    def __init__(self, delays: Delays) -> None:
        self._events: list[tuple[str, str, str, str]] = []
        self.delays = delays
        self.recording = True

    def __call__(self, kind: str, subject: str, value: object) -> float | None:
        if self.recording:
            try:
                task = pedigree()
            except TypeError:
                task = "?"
            # Shown now, because the value may change later, and must not be kept alive.
            self._events.append((task, kind, subject, show(value)))
        return self.delays.draw() if kind == "call" else None

    def lines(self) -> list[str]:
        return [
            without_accidents(
                f"task {task} "
                + _WORDING.get(kind, "{kind} {subject} {value}").format(
                    kind=kind, subject=subject, value=value
                )
            )
            for task, kind, subject, value in self._events
        ]


def parting(left: Trace, right: Trace) -> tuple[int, str, str] | None:
    """The number of the first event that differs, from 1, and that event in each trace."""
    pairs = zip_longest(left.lines(), right.lines(), fillvalue="the run had ended")
    return next(((n, a, b) for n, (a, b) in enumerate(pairs, 1) if a != b), None)
