"""Looking through arguments for a `where`'s variable, without paying for big ones at every call."""

from __future__ import annotations

from collections.abc import Collection

_SMALL = 256
_MOST_KNOWN = 64


class Scanner:
    """Finds the items of type `kind` in a plain tuple, list or dict.

    Attributes:
        alive: How many objects of that type exist in this run. With none there is nothing to find.
    """

    __slots__ = ("_clean", "_kind", "alive")

    def __init__(self, kind: type) -> None:
        self._kind = kind
        self.alive = 0
        # Each is kept with its size, so that its id stays its own and growth is noticed.
        self._clean: dict[int, tuple[object, int]] = {}

    def items(self, value: object) -> Collection[object]:
        """The items of `value` if one of them is a variable, and otherwise none."""
        items: Collection[object]
        if type(value) is dict:
            items = value.values()
        elif type(value) is tuple or type(value) is list:
            items = value
        else:
            return ()
        big = len(items) > _SMALL
        if not self.alive or (big and self._clean.get(id(value), (None, 0))[1] == len(items)):
            return ()
        if self._kind in map(type, items):
            return items
        if big:
            if len(self._clean) == _MOST_KNOWN:
                self._clean.popitem()  # The newest, which is the likeliest to be a passing one.
            self._clean[id(value)] = (value, len(items))
        return ()
