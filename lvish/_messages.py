"""Putting the user's values into messages, and notes on the user's exceptions.

Both happen while something else is going wrong, so neither may raise in its turn.
"""

from __future__ import annotations

import reprlib
from contextlib import suppress


class _Brief(reprlib.Repr):
    def repr_int(self, x: int, level: int) -> str:
        if x.bit_length() > 2000:  # Python may refuse to write out more than 640 digits.
            return f"<int of {x.bit_length()} bits>"
        return super().repr_int(x, level)


_brief = _Brief()
_brief.maxstring = _brief.maxother = 120

_fuller = _Brief()
_fuller.maxstring = _fuller.maxother = _fuller.maxlong = 200
_fuller.maxlist = _fuller.maxtuple = _fuller.maxdict = _fuller.maxset = _fuller.maxfrozenset = 20

MOST_SHOWN = _brief.maxlist
"""How many items of a collection `brief` shows."""


def brief(value: object, *, fuller: bool = False) -> str:
    """Return a `repr` of bounded length, or a `fuller` one for comparing. It never raises."""
    try:
        return (_fuller if fuller else _brief).repr(value)
    except Exception:
        return object.__repr__(value)


class _Note(str):
    """A note that lvish added, as against one of the user's."""

    __slots__ = ()

    def __reduce__(self) -> tuple[type[str], tuple[str]]:
        return str, (str(self),)


def add_note(error: BaseException, text: str) -> None:
    """Like `error.add_note(text)`, which fails on a class that refuses new attributes."""
    _set_notes(error, [*_notes(error), _Note(text)])


def added_notes(error: BaseException) -> list[str]:
    """Return the notes that `add_note` has put on `error`."""
    return [note for note in _notes(error) if type(note) is _Note]


def restore_notes(error: BaseException, kept: list[str]) -> None:
    """Go back to what `added_notes` returned earlier. The user's own notes stay."""
    if added_notes(error) != kept:
        _set_notes(error, [note for note in _notes(error) if type(note) is not _Note] + kept)


def _notes(error: BaseException) -> list[str]:
    try:
        return list(BaseException.__getattribute__(error, "__notes__"))
    except Exception:
        return []


def _set_notes(error: BaseException, notes: list[str]) -> None:
    with suppress(Exception):
        BaseException.__setattr__(error, "__notes__", notes)
