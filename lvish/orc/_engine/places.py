"""Places: names for the parts of a program that do not depend on timing.

In a journal's block each token has a place, and otherwise none. A place is a digest of the steps
that lead to it from the block: a fork by its number, a branch by its position, an item by its
value, and a call or a choice by what it is and by how many like it came there before. Only those
last two are counted, so a call that is added or that fails moves no other.

A choice that is being replayed gives the places inside it a **route**: the places through which its
winners came. A branch or an item that is off the route is not started.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from contextlib import suppress
from contextvars import ContextVar
from hashlib import blake2b
from itertools import takewhile
from typing import NamedTuple, TypeAlias

from ..._kernel.tasks.place import Path, current_place
from ...lattices._order import spell
from .book import Book

DIGEST = 16

Route: TypeAlias = Mapping[bytes, int]
"""Each place on the way to a winner, with the number of its children that are."""


def digest_of(parent: bytes, step: bytes) -> bytes:
    return blake2b(parent + step, digest_size=DIGEST).digest()


class Place:
    """
    Attributes:
        forks: How many of the steps to here were one of several.
        keeps: For the inside of a call, the key of that call's record. For that of a choice, `b""`.
    """

    __slots__ = ("book", "digest", "forks", "keeps", "parent", "route")

    def __init__(
        self, book: Book, digest: bytes, parent: Place | None, route: Route | None = None
    ) -> None:
        self.book, self.digest, self.parent, self.route = book, digest, parent, route
        self.forks: int = 0 if parent is None else parent.forks
        self.keeps: bytes | None = None

    def at(self, digest: bytes) -> Place:
        """Return a child that is always started. Off the route, all within it is too."""
        route = self.route
        return Place(self.book, digest, self, route if route and digest in route else None)

    def within(self, step: bytes) -> Place:
        return self.at(digest_of(self.digest, step))

    def beside_others(self, step: bytes) -> Place:
        """Return a child that is always started, while other parts run too."""
        child = self.within(step)
        child.forks += 1
        return child

    def branch(self, step: bytes) -> Place | None:
        """Return one of several children, or None if it lost."""
        child = self.beside_others(step)
        return child if child.route is self.route else None

    def with_route(self, route: Route | None) -> Place:
        twin = Place(self.book, self.digest, self.parent, route)
        twin.forks, twin.keeps = self.forks, self.keeps
        return twin

    def next_key(self, label: bytes) -> bytes:
        """Return the key of the next call or choice here that has this label."""
        first, counts = digest_of(self.digest, label), self.book.counts
        earlier = counts.get(first, 0)
        counts[first] = earlier + 1
        return digest_of(first, b"#%d" % earlier) if earlier else first

    def outwards(self) -> Iterator[Place]:
        place: Place | None = self
        while place is not None:
            yield place
            place = place.parent

    def insides_around(self) -> Iterator[Place]:
        """Those of the calls and choices that this is in, starting with the innermost."""
        starts, seen = [self], set[Place]()
        for start in starts:
            for place in takewhile(lambda place: place not in seen, start.outwards()):
                seen.add(place)
                if isinstance(place, BatchPlace):
                    starts += (member for member in place.members if member.book is self.book)
                if place.keeps is not None:
                    yield place


class BatchPlace(Place):
    """The inside of a batch, which is in that of each of its members."""

    __slots__ = ("members",)

    def __init__(self, members: list[Place]) -> None:
        digest = digest_of(b"".join(member.digest for member in members), b"batch")
        Place.__init__(self, members[0].book, digest, members[0])
        self.members = members


def identify(book: Book, value: object, depth: int = 2) -> bytes:
    """The fingerprint of `value`, or if it has no encoding the name of its class.

    A tuple is known by its items even so, since a client beside a URL must not hide that.
    """
    try:
        return book.values.fingerprint(value)
    except Exception:
        if type(value) is tuple and depth:
            return b"?(%b)" % b",".join(identify(book, item, depth - 1) for item in value)
        return b"?" + type(value).__qualname__.encode(errors="replace")


class _Base(NamedTuple):
    """A place, and where in the kernel's fork tree the task was that entered it."""

    place: Place
    path: Path
    first_fork: int | None


current_base: ContextVar[_Base | None] = ContextVar("lvish.orc.place", default=None)


def base_at(place: Place, *, shared: bool) -> _Base:
    """`shared` says that other tasks number their forks with this one, so numbers mean nothing."""
    task = current_place.get()
    if task is None:
        return _Base(place, None, 0)
    return _Base(place, task.path, None if shared else task.children)


def place_of_task(loop: object) -> Place | None:
    """The place of the running fork or handler, if that is in a journal's block."""
    base = current_base.get()
    if base is None or base.place.book.loop is not loop:
        return None
    place, task = base.place, current_place.get()
    path, steps = None if task is None else task.path, []
    while path is not None and path is not base.path:
        path, step = path
        steps.append(step)
    if steps and isinstance(outermost := steps[-1], int) and outermost >= 0:
        steps[-1] = 0 if base.first_fork is None else outermost - base.first_fork
    for step in reversed(steps):
        if not isinstance(step, int):
            place = place.within(_element(place, step[0]))
        elif step >= 0:  # The others only say that there is a scope somewhere around this task.
            place = place.within(b"f%d" % step)
    return place


def base_of_reader(loop: object) -> _Base | None:
    """That of a stream's block, which runs beside the stream, and so cannot share its place."""
    place = place_of_task(loop)
    return None if place is None else base_at(place.within(b"reader"), shared=False)


def _element(place: Place, element: object) -> bytes:
    name = identify(place.book, element)
    if name.startswith(b"?"):
        with suppress(Exception):
            name += spell(element).encode(errors="replace")
    return b"h" + name
