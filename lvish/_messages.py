"""Putting the user's values into messages, and notes on the user's exceptions.

Both happen while something else is going wrong, so neither may raise in its turn.
"""

from __future__ import annotations

import reprlib
from contextlib import suppress


class _Brief(reprlib.Repr):
    def repr_int(self, x: int, level: int) -> str:
        try:
            return super().repr_int(x, level)
        except ValueError:  # Python refuses to write out thousands of digits.
            return f"<an int of {x.bit_length()} bits>"


_brief = _Brief()
_brief.maxstring = _brief.maxother = 120

MOST_SHOWN = _brief.maxlist
"""How many items of a collection `brief` shows."""


def brief(value: object) -> str:
    """Return a `repr` of bounded length. It never raises."""
    try:
        return _brief.repr(value)
    except Exception:
        return object.__repr__(value)


def notes_of(error: BaseException) -> list[str]:
    """Return a copy of the notes on `error`."""
    try:
        return list(BaseException.__getattribute__(error, "__notes__"))
    except Exception:
        return []


def add_note(error: BaseException, text: str) -> None:
    """Like `error.add_note(text)`, which fails on a class that refuses new attributes."""
    with suppress(Exception):
        BaseException.__setattr__(error, "__notes__", [*notes_of(error), text])
