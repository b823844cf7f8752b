"""A search tree whose shape depends only on its members, not on the order in which they came.

It is a treap: members are in snapshot order from left to right, and each has a priority, taken
from its content, that is no less than those below it (on a tie the leftmost is on top). Nodes never
change. Adding a member copies one path and shares the rest, so a memo function over the tree is
evaluated again only along that path.
"""

from __future__ import annotations

import dataclasses
import enum
from collections.abc import Callable, Iterable, Iterator
from hashlib import blake2b
from typing import Any

import attrs


@attrs.define(eq=False)
class Node:
    left: Node | None
    member: Any
    priority: bytes
    right: Node | None


def build(members: Iterable[Any]) -> Node | None:
    """Return the tree of `members`, which are in order."""
    spine: list[Node] = []
    for member in members:
        node = Node(None, member, _priority(member), None)
        while spine and spine[-1].priority < node.priority:
            node.left = spine.pop()
        if spine:
            spine[-1].right = node
        spine.append(node)
    return spine[0] if spine else None


def insert(root: Node | None, member: Any, precedes: Callable[[Any, Any], bool]) -> Node:
    """Return the tree with one more member."""
    priority = _priority(member)

    def into(node: Node | None) -> Node:
        if node is None:
            return Node(None, member, priority, None)
        if precedes(member, node.member):
            top = into(node.left)
            if top.priority < node.priority:
                return Node(top, node.member, node.priority, node.right)
            top.right = Node(top.right, node.member, node.priority, node.right)
        else:
            top = into(node.right)
            if top.priority <= node.priority:
                return Node(node.left, node.member, node.priority, top)
            top.left = Node(node.left, node.member, node.priority, top.left)
        # A rotation. `top` was made by this insertion, so nothing has seen it yet.
        return top

    return into(root)


def walk(node: Node | None) -> Iterator[Any]:
    """Yield the members in order."""
    above: list[Node] = []
    while node is not None or above:
        while node is not None:
            above.append(node)
            node = node.left
        node = above.pop()
        yield node.member
        node = node.right


def _priority(value: Any) -> bytes:
    """A hash that agrees with `==` and, for the usual kinds of value, ignores the hash seed."""
    if isinstance(value, str):
        content = str.encode(value, errors="surrogatepass")
    elif isinstance(value, bytes):
        content = value
    elif isinstance(value, tuple):
        content = b"".join(map(_priority, value))
    elif isinstance(value, frozenset):
        content = b"".join(sorted(map(_priority, frozenset.__iter__(value))))
    elif value is None:
        content = b""
    elif isinstance(value, enum.Enum) and not isinstance(value, int | float):
        content = str(value.name).encode()
    elif (fields := _hashed_fields(value)) is not None:
        return _priority(fields)
    else:
        content = hash(value).to_bytes(8, signed=True)
    return blake2b(content, digest_size=8).digest()


def _hashed_fields(record: Any) -> tuple[Any, ...] | None:
    """The fields behind the hash of a dataclass or attrs instance that compares by value."""
    kind: Any = type(record)
    if kind.__eq__ is object.__eq__:
        return None
    if dataclasses.is_dataclass(kind):
        names = [f.name for f in dataclasses.fields(kind) if f.compare and f.hash is not False]
    elif attrs.has(kind):
        hashed = [f for f in attrs.fields(kind) if f.eq and f.hash is not False]
        names = [f.name for f in hashed if not f.eq_key]
    else:
        return None
    fields = tuple(getattr(record, name) for name in names)
    try:
        hash(fields)
    except TypeError:
        return None  # The class has a `__hash__` of its own.
    return fields or None
