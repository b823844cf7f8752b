"""`Cell`: the only mutable state that a run can see change."""

from __future__ import annotations

import threading
from typing import Any, Generic, NoReturn, TypeVar, final

from .. import UsageError
from .._messages import brief
from ._active import active
from ._history import Location

T = TypeVar("T")

_blank = object.__new__


@final
class Cell(Location, Generic[T]):
    """A value that can be replaced. Runs record who reads and writes it.

    Traced code may make cells too. A call that is reused or evaluated again keeps the cells it
    made. Treat the value itself as immutable: a run cannot see it change in place.

    Args:
        value: The first value.
    """

    __slots__ = ()

    def __new__(cls, value: T, /) -> Cell[T]:
        cell: Any = _blank(Cell)
        cell._input = cell._shown = value
        cell._history = cell._maker = None
        if (trace := active.trace) is not None:
            try:
                cell = trace.allocate(cell)
            except BaseException as error:
                trace.fault = error
                raise
        return cell  # type: ignore[no-any-return]

    def get(self) -> T:
        """Return the value.

        Traced code sees the latest write before this point of its run, or else what was set from
        outside. Other code sees what the last `set` or `propagate` left there.
        """
        if (trace := active.trace) is None:
            return self._shown  # type: ignore[no-any-return]
        try:
            return trace.read(self)  # type: ignore[no-any-return]
        except BaseException as error:
            trace.fault = error
            raise

    def set(self, value: T, /) -> None:
        """Replace the value. From outside a run this is an edit, which `propagate` takes up.

        Raises:
            UsageError: This is an edit, and the cell was made by a run that is still open.
        """
        if (trace := active.trace) is not None:
            try:
                trace.write(self, value)
            except BaseException as error:
                trace.fault = error
                raise
        elif self._maker is None or self._maker.closed:
            self._edit(value)
        else:
            raise UsageError(
                f"cannot set {self!r} to {brief(value)}: traced code made it, so its run "
                "decides what it holds; set one of the run's inputs, or close the run first"
            )

    def __bool__(self) -> NoReturn:
        raise TypeError(f"{self!r} has no truth value; test what it holds, with get()")

    def __reduce__(self) -> tuple[Any, ...]:
        return Cell, (self.get(),)

    def __repr__(self) -> str:
        return f"Cell({_describe(self._shown)})"


def input_cell(value: T) -> Cell[T]:
    """Make a cell that belongs to no run, even from traced code."""
    cell: Cell[T] = object.__new__(Cell)
    cell._input = cell._shown = value
    cell._history = cell._maker = None
    return cell


_describing = threading.local()


def _describe(value: object) -> str:
    """Show `value`, but not the contents of cells inside it: they form long lists and cycles."""
    if getattr(_describing, "busy", False):
        return "..."
    _describing.busy = True
    try:
        return brief(value)
    finally:
        _describing.busy = False
