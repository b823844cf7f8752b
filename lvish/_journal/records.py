"""What a journal holds under each key."""

from __future__ import annotations

import enum
from typing import NamedTuple, TypeAlias

from .errors import JournalError

LARGEST_VALUE = 256 * 2**20


class Kind(enum.IntEnum):
    """The numbers are stored."""

    CALL = 1  # A result.
    CHOICE = 2
    UNDO = 3  # An undo that is owed, or will be unless its saga ends well.
    UNDONE = 4  # How often a call was undone.
    DEED = 5  # What a resumed saga needs to know of a call that it does not meet again.


class Record(NamedTuple):
    kind: Kind
    site: str  # Empty for a choice.
    value: bytes


Change: TypeAlias = tuple[bytes, Record | None]
"""A key of 16 bytes, and the record that replaces what it holds, or `None` to delete that."""


def check_size(value: bytes) -> None:
    if len(value) > LARGEST_VALUE:
        raise JournalError(
            f"a value of {len(value):,} bytes is too large for a journal, whose limit is "
            f"{LARGEST_VALUE >> 20} MiB; write it to a file, and return the path"
        )
