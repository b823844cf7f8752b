"""The ways an LVar stops growing, and the rules for what may follow each.

Local LVars and those on Redis both go by these. The four words are part of the stored format.
"""

from __future__ import annotations

from typing import Literal, TypeAlias

How: TypeAlias = Literal["frozen", "consumed", "failed", "conflict"]


def overrides(later: How, earlier: How | None) -> bool:
    """Whether `later` takes the place of `earlier`. A freeze yields to all, a conflict to none."""
    return earlier is None or (later != earlier and (earlier == "frozen" or later == "conflict"))


def stays_readable(how: How) -> bool:
    """Whether the state can still be read, frozen, consumed and followed."""
    return how == "frozen"


def ignores_put(how: How, *, grows: bool) -> bool:
    """Whether a later put passes in silence. If not, it raises.

    A failure absorbs every put, so that their order against `fail` does not matter.
    """
    return how == "failed" or (how == "frozen" and not grows)


def ends_whole(how: How) -> bool:
    """Whether this, at one key or field, ends every other part of the map or record too."""
    return how == "conflict"


def spoils_whole(how: How) -> bool:
    """Whether this, at one key or field, keeps the whole from being read while the rest go on."""
    return how in ("consumed", "failed")
