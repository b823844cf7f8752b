"""The running task's place in the fork tree.

It travels in a context variable, so a task that the user starts some other way has its parent's.
"""

from __future__ import annotations

from contextvars import ContextVar
from typing import TypeAlias

from ...lattices._order import spell

# A linked list, so that a fork costs the same at any depth. A step is a fork's number, or a
# 1-tuple of the element that a handler was called for.
Path: TypeAlias = "tuple[Path, int | tuple[object]] | None"


class Place:
    """A path, and how many forks and registrations have been made there.

    It has no `__init__`, since a call of one would be a tenth of the cost of a plain handler.
    """

    __slots__ = ("children", "path")

    children: int
    path: Path

    def next_child(self) -> Path:
        self.children += 1
        return (self.path, self.children - 1)


def new_place(path: Path) -> Place:
    place = Place()
    place.path = path
    place.children = 0
    return place


current_place: ContextVar[Place | None] = ContextVar("lvish.task.place", default=None)


def current_path() -> Path:
    """Return the path of the running task or handler call. Its nodes keep their identity."""
    place = current_place.get()
    return None if place is None else place.path


def pedigree() -> str:
    """Return the current task's place in the fork tree, the same on every run.

    The outermost scope's body is `"/"`, its first fork `"/0"`, that fork's second fork `"/0/1"`.
    A handler's place is named by its element, not by when it ran. Use the string as an id, or as
    a seed: `random.Random(pedigree())`. A task that no scope started shares its parent's.

    Every outermost scope starts again from `"/"`, so pedigrees are distinct only within one.
    """
    path = current_path()
    steps = []
    while path is not None:
        path, step = path
        steps.append(str(step) if isinstance(step, int) else f"[{spell(step[0])}]")
    return "/" + "/".join(reversed(steps))
