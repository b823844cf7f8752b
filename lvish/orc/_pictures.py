"""Turning observed events into a text timeline or a Chrome trace."""

from __future__ import annotations

import heapq
import json
import os
from collections.abc import Iterable, Iterator

import attrs

from .._checks import require_count
from .._messages import brief
from ._engine.events import Event

_MARKS = {"response": "|", "halt": "x", "kill": "/", "publish": "*", "call": ">"}
_WIDEST_LABEL = 40


@attrs.frozen
class _Span:
    """A call from its start to its last event, or a publication. Times count from the first."""

    label: str
    start: float
    end: float
    last: Event

    @property
    def outcome(self) -> str:
        if self.last.kind == "halt":
            return f"raised {type(self.last.value).__name__}"
        unanswered = {"kill": "killed", "call": "still running"}
        return unanswered.get(self.last.kind) or brief(self.last.value)


def _spans(events: Iterable[Event]) -> Iterator[_Span]:
    events = list(events)
    for event in events:
        if not isinstance(event, Event):
            raise TypeError(f"expected the events that observe() gave, not {brief(event)}")
    origin = min((event.time for event in events), default=0)
    latest = max((event.time for event in events), default=0)
    last = {event.call: event for event in events}
    for event in events:
        start = event.time - origin
        if event.kind == "publish":
            yield _Span("publish", start, start, event)
        elif event.kind == "call":
            ending = last[event.call]
            end = latest if ending is event else ending.time
            yield _Span(event.label or "", start, end - origin, ending)


def _one_line(text: str) -> str:
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in text)


def timeline(events: Iterable[Event], /, *, width: int = 30) -> str:
    """Draw `events` as text: a line for each call and publication, with a bar `width` wide.

    A bar ends in `|` for a response, `x` for a halt and `/` for a kill. `*` is a publication.
    """
    require_count(width, "width", 2)
    spans = list(_spans(events))
    labels = [_one_line(span.label) for span in spans]
    labels = [s if len(s) <= _WIDEST_LABEL else s[: _WIDEST_LABEL - 3] + "..." for s in labels]
    margin = max(map(len, labels), default=0)
    scale = (width - 1) / (max((span.end for span in spans), default=0) or 1)
    lines = []
    for label, span in zip(labels, spans, strict=True):
        start, end = round(span.start * scale), round(span.end * scale)
        bar = " " * start + "-" * (end - start) + _MARKS[span.last.kind]
        lines.append(
            f"{label:{margin}}  {bar:{width}} {span.end * 1000:6.0f} ms  {_one_line(span.outcome)}"
        )
    return "\n".join(lines)


def write_chrome_trace(events: Iterable[Event], path: str | os.PathLike[str], /) -> None:
    """Write `events` to a file in Chrome's trace event format, which Perfetto opens."""
    records: list[dict[str, object]] = []
    # Slices on one track must not overlap. Track 0 is for the publications.
    tracks: list[tuple[float, int]] = []
    for span in sorted(_spans(events), key=lambda span: span.start):
        start, end = round(span.start * 1e6), round(span.end * 1e6)
        record = {"name": span.label, "cat": span.last.kind, "ts": start, "pid": 1, "tid": 0}
        if span.last.kind == "publish":
            record.update(ph="i", s="t")
        else:
            free = bool(tracks) and tracks[0][0] < start
            track = heapq.heappop(tracks)[1] if free else len(tracks) + 1
            heapq.heappush(tracks, (end, track))
            record.update(ph="X", dur=end - start, tid=track)
        details = {"outcome": span.outcome}
        if span.last.kind == "halt":
            details["error"] = brief(span.last.value)
        records.append({**record, "args": details})
    for track in range(len(tracks) + 1):
        name = {"name": "calls" if track else "publications"}
        records.append({"name": "thread_name", "ph": "M", "pid": 1, "tid": track, "args": name})
    text = json.dumps({"traceEvents": records, "displayTimeUnit": "ms"})
    with open(path, "w", encoding="ascii") as file:
        file.write(text)
