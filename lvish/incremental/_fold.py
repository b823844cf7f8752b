"""`fold`: a summary of a set or a map that costs a logarithm to update."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Set
from types import CellType, FunctionType
from typing import Any, TypeAlias, TypeVar, overload

import attrs

from ..lattices import MapOf, SetOf
from ._active import NeedsTrace, untraced
from ._calls import Function
from ._memo import memo, require_plain_function
from ._mirror import ContainerMirror, SetMirror
from ._same import same
from ._treap import Node, build

T = TypeVar("T")
K = TypeVar("K")
R = TypeVar("R")
E = TypeVar("E")

_Known: TypeAlias = dict[Any, tuple[Node, Any, Any, Any]]
"""For each member: the last node that held it, the total on its left, its own measure, and the
total on its right."""


@attrs.define(eq=False)
class _Fold:
    """One fold, as a single argument for the memo functions below."""

    values: Mapping[Any, Any] | None
    measure: Function
    combine: Function
    signature: object
    known: _Known | None
    """None for a fold that has to be traced."""


@overload
def fold(
    source: Mapping[K, T], measure: Callable[[K, T], R], combine: Callable[[R, R], R], empty: E, /
) -> R | E: ...
@overload
def fold(
    source: Set[T], measure: Callable[[T], R], combine: Callable[[R, R], R], empty: E, /
) -> R | E: ...
def fold(source: Any, measure: Function, combine: Function, empty: Any, /) -> Any:
    """Measure each member of a set or map, and combine the measures in snapshot order.

    On a followed set or map, one new member or changed value costs O(log n) calls on average. The
    grouping depends only on the members, so even a sum of floats is the same whatever order they
    arrived in, and the same as for the frozen set or map.

    Args:
        source: A set or a map: followed, frozen or plain.
        measure: Called as `measure(element)`, or as `measure(key, value)`.
        combine: An associative function of two measures.
        empty: The result if there are no members.
    """
    if not isinstance(source, Set | Mapping):
        raise TypeError(
            f"fold takes a set or a map, not {type(source).__name__}; "
            "for an LSet or an LMap, follow() or freeze() it"
        )
    signature = (_signature(measure), _signature(combine))
    if isinstance(source, ContainerMirror):
        job = next((old for old in source._folds if same(old.signature, signature)), None)
        if job is None:
            source._folds.add(job := _new_fold(source, measure, combine, signature))
        root = source._tree()
    else:
        job = _new_fold(source, measure, combine, signature)
        # A snapshot is in order already, perhaps by a `key=` that only it knows.
        is_snapshot = type(source) in _SNAPSHOTS
        root = build(source if is_snapshot else SetOf[Any]().snapshot(source))
    return empty if root is None else _whole(job, root)


_SNAPSHOTS = (type(SetOf[Any]().snapshot(())), type(MapOf[Any, Any]().snapshot({})))


def _new_fold(source: Any, measure: Function, combine: Function, signature: object) -> _Fold:
    require_plain_function(measure, "fold")
    require_plain_function(combine, "fold")
    known: _Known | None = {} if isinstance(source, SetMirror) else None
    values = source if isinstance(source, Mapping) else None
    return _Fold(values, _pinned(measure), _pinned(combine), signature, known)


@memo
def _whole(job: _Fold, root: Node) -> Any:
    """Most folds of a set use no cell, so a subtree's total never changes and needs no trace."""
    if job.known is not None:
        try:
            return untraced(_constant, job, job.known, root)
        except NeedsTrace:
            job.known = None
    return _subtree(job, root)


def _constant(job: _Fold, known: _Known, node: Node) -> Any:
    old, left, own, right = known.get(node.member) or (None, None, None, None)
    if node.left is not None and (old is None or node.left is not old.left):
        left = _constant(job, known, node.left)
    if old is None:
        own = job.measure(node.member)
    total = own if node.left is None else job.combine(left, own)
    if node.right is not None and (old is None or node.right is not old.right):
        right = _constant(job, known, node.right)
    known[node.member] = node, left, own, right
    return total if node.right is None else job.combine(total, right)


@memo
def _subtree(job: _Fold, node: Node) -> Any:
    if node.left is None:
        result = _member(job, node.member)
    else:
        result = job.combine(_subtree(job, node.left), _member(job, node.member))
    return result if node.right is None else job.combine(result, _subtree(job, node.right))


@memo
def _member(job: _Fold, member: Any) -> Any:
    return job.measure(member) if job.values is None else job.measure(member, job.values[member])


# A lambda written in the call to `fold` is a new object each time its caller is evaluated, which
# would match nothing in the trace. So a function is known by its code and what it has captured.


def _signature(fn: Function) -> object:
    if not isinstance(fn, FunctionType) or (captured := _captured(fn)) is None:
        return fn
    return (id(fn.__code__), id(fn.__globals__), fn.__defaults__, fn.__kwdefaults__, captured)


def _pinned(fn: Function) -> Function:
    """Copy a closure, since it is called again after its variables may have been rebound."""
    if not isinstance(fn, FunctionType) or not (captured := _captured(fn)):
        return fn
    closure = tuple(map(CellType, captured))
    copy = FunctionType(fn.__code__, fn.__globals__, fn.__name__, fn.__defaults__, closure)
    copy.__kwdefaults__ = fn.__kwdefaults__
    return copy


def _captured(fn: FunctionType) -> list[Any] | None:
    try:
        return [variable.cell_contents for variable in fn.__closure__ or ()]
    except ValueError:
        return None  # One is not bound yet.
