"""`Halted`, and the account of silent halts that it gives."""

from __future__ import annotations

import textwrap
import traceback

from ... import LvishError

_MOST_REASONS = 20


class Halted(LvishError):
    """An awaited expression halted without publishing.

    Attributes:
        errors: The exceptions that halted its site calls: the last 20, in order of arrival.
    """

    def __init__(self, message: str, errors: tuple[Exception, ...] = ()) -> None:
        super().__init__(message)
        self.errors = errors


class Account:
    """The latest things that halted silently in one expression, and why."""

    __slots__ = ("_count", "_reasons")

    def __init__(self) -> None:
        self._count = 0
        self._reasons: list[tuple[object, Exception | str]] = []

    def add(self, what: object, why: Exception | str) -> None:
        self._count += 1
        self._reasons.append((what, why))
        del self._reasons[:-_MOST_REASONS]

    def clear(self) -> None:
        """Call this at the end: a reason's traceback leads back here, through the call."""
        self._reasons.clear()

    def halted(self, expression: object, remedy: str) -> Halted:
        # Sorted, so that the message does not depend on timing.
        lines = sorted(f"{_shorten(what)} {_describe(why)}" for what, why in self._reasons)
        if self._count > len(lines):
            lines.append(f"... and {self._count - len(lines)} more")
        errors = tuple(why for _, why in self._reasons if isinstance(why, Exception))
        error = Halted(
            f"{_shorten(expression)} halted without publishing"
            + (":" if lines else "")
            + "".join(f"\n  {line}" for line in lines)
            + f"\n{remedy}",
            errors,
        )
        if errors:
            error.__cause__ = errors[-1]
        return error


def _shorten(what: object) -> str:
    text = what if isinstance(what, str) else repr(what)
    return text if len(text) <= 200 else f"{text[:200]}..."


def _describe(why: Exception | str) -> str:
    if isinstance(why, str):
        return why
    summary = traceback.format_exception_only(why)[0]
    return "raised " + textwrap.shorten(summary, 300, placeholder=" ...")
