"""The memo table, which finds the calls in a trace by their function and arguments."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator
from typing import Any

from sortedcontainers import SortedList

from ._calls import Arguments, Call, Function
from ._order import Stamp
from ._same import same_arguments


class MemoTable:
    """Every call in the trace. Calls with equal arguments are kept in trace order."""

    __slots__ = ("by_function",)

    def __init__(self) -> None:
        self.by_function = defaultdict[Function, dict[Arguments, "Call | SortedList[Stamp]"]](dict)

    def add(self, call: Call) -> None:
        calls = self.by_function[call.fn]
        if (found := calls.setdefault(call.args, call)) is not call:
            if isinstance(found, Call):
                calls[call.args] = SortedList((found, call))
            else:
                found.add(call)

    def remove(self, call: Call) -> None:
        calls = self.by_function[call.fn]
        found = calls[call.args]
        if not isinstance(found, Call) and len(found) > 1:
            found.remove(call)
        elif len(calls) > 1:
            del calls[call.args]
        else:
            del self.by_function[call.fn]

    def find(self, fn: Function, args: Arguments, after: Stamp, before: Stamp) -> Call | None:
        """Return the first call of `fn(*args)` between two stamps."""
        calls = self.by_function.get(fn)
        found: Any = None if calls is None else calls.get(args)
        if found is not None and type(found) is not Call:  # Testing for a SortedList is slow.
            later: Iterator[Any] = found.irange(after, inclusive=(False, False))
            found = next(later, None)
        if found is None or not after.label < found.label < before.label:
            return None
        return found if same_arguments(found.args, args) else None
