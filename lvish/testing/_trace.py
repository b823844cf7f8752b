"""The record of a run's puts, wake-ups and publications, and where two records part."""

from __future__ import annotations

import re
from functools import partial
from itertools import zip_longest
from random import Random

from .. import pedigree
from .._messages import brief

_ACCIDENTS = re.compile(r"(?<= at )0x[0-9a-fA-F]+|(?<=\bTask-)\d+")

# Calls whose delays differ never interleave, which would hide the races between them. So some
# seeds delay no call, and give just the run that they give without latency. In the others, a call
# may share the delay of the one before it.
_SHARE_DELAYED = (1, 1, 1, 1, 1, 0, 0, 0, 0, 0.5)
_SHARE_TIED = 0.4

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
    """A callback for `lvish.lowlevel.tracing`. It also draws each site call's extra latency."""

    def __init__(self, seed: int, latency: float) -> None:
        self._events: list[tuple[str, str, str, str]] = []
        self._random = Random(f"latency {seed}")
        self._latency = latency
        self._delayed = _SHARE_DELAYED[seed % len(_SHARE_DELAYED)]
        self._last_delay: float | None = None
        self.recording = True

    def __call__(self, kind: str, subject: str, value: object) -> float | None:
        if self.recording:
            try:
                task = pedigree()
            except TypeError:
                task = "?"
            # Shown now, because the value may change later, and must not be kept alive.
            self._events.append((task, kind, subject, show(value)))
        return self._delay() if kind == "call" and self._latency else None

    def _delay(self) -> float | None:
        if self._random.random() >= self._delayed:
            return None
        if self._last_delay is None or self._random.random() >= _SHARE_TIED:
            self._last_delay = self._random.uniform(0, self._latency)
        return self._last_delay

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
