"""Transducers that SVCODE has no name for: they carry streams across calls, and check lengths."""

from __future__ import annotations

from collections.abc import Callable, Iterable

from .chunks import NOTHING
from .flags import FlagCursor
from .plan import Step
from .processes import Misfit, Process
from .streams import Cursor, Stream


def copy(step: Step, out: Stream, source: Cursor) -> Process:
    while (yield source):
        if isinstance(source, FlagCursor):
            out.write_flags(*source.window())
        else:
            out.write(source.take())


def tally(step: object, out: Stream, source: Cursor, trues_only: bool = False) -> Process:
    """An F for each item or segment. Flags with no T need no buffer, however slow their reader."""
    unfinished = False
    while (yield source):
        count, unfinished = _count(source, trues_only)
        out.write_flags(NOTHING.items, count)
    if unfinished:
        raise Misfit


def _count(source: Cursor, trues_only: bool) -> tuple[int, bool]:
    if isinstance(source, FlagCursor):
        ends, falses = source.window()
        return len(ends), not len(ends) or ends[-1] < falses
    items = source.take().items
    return int(items.sum()) if trues_only else len(items), False


def fit(step: Step, control: FlagCursor, blocks: FlagCursor) -> Process:
    """Rules P-X-Loop and P-X-Termi: there is one block for each unit."""
    while (yield control):
        yield from blocks.wait()
        blocks.window(control.window(blocks.ahead).falses)


def vacant(step: Step, control: FlagCursor, blocks: FlagCursor) -> Process:
    """Rule P-Wc-Emp: code that is skipped has nothing to read."""
    if not (yield control) and (yield blocks):
        raise Misfit


def to_the_end(process: Process, cursors: Iterable[Cursor]) -> Process:
    """Run `process`, and check that it leaves nothing unread."""
    yield from process
    for cursor in cursors:
        if (yield cursor):
            raise Misfit


TRANSDUCERS: dict[str, Callable[..., Process]] = {
    "Copy": copy,
    "Fit": fit,
    "Tally": tally,
    "Vacant": vacant,
}
