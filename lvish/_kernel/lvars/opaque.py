"""What an LVar shows of itself while it may still grow: a name, and nothing else."""

from __future__ import annotations

from typing import NoReturn


class Opaque:
    """Refuses each of Python's ways to look at a value."""

    __slots__ = ("__weakref__", "_name")

    _name: str | None

    @property
    def _kind(self) -> str:
        return next(base.__name__ for base in type(self).__mro__ if base.__name__[0] != "_")

    @property
    def _label(self) -> str:
        """What errors call it."""
        return f"an unnamed {self._kind}" if self._name is None else f"{self._kind} {self._name!r}"

    def _no_peeking(self, *args: object) -> NoReturn:
        raise TypeError(
            f"{self._label} may still grow, so its length, members and truth would depend on "
            "timing; wait for a threshold with get(), or freeze() it when the writers are done"
        )

    __bool__ = __len__ = __iter__ = __contains__ = _no_peeking

    def __reduce__(self) -> NoReturn:
        raise TypeError(f"{self._label} cannot be copied or pickled; use freeze() for its state")
