"""Sets that grow with their sources."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Iterable
from functools import partial
from itertools import chain, product
from typing import TypeAlias, TypeVar

from ..lvars.lset import LSet
from ..lvars.lvar import LVar

T = TypeVar("T")
U = TypeVar("U")

SetVar: TypeAlias = LVar[frozenset[T]]
"""An `LSet`, by the type that `LVar(SetOf())` and the keys of `LMap(SetOf())` have too."""
Watch: TypeAlias = Callable[[SetVar[T], Callable[[list[list[T]]], None]], None]
Rule: TypeAlias = Callable[[int, list[T]], Iterable[U]]


def derive(
    watch: Watch[T], sources: tuple[SetVar[T], ...], rule: Rule[T, U], name: str | None
) -> LSet[U]:
    """Return a set that gets `rule(i, elements)` whenever source `i` gains `elements`."""
    if not sources or not all(isinstance(source, LSet) for source in sources):
        raise TypeError(f"a derived set needs one or more LSets, not {sources!r}")
    derived = LSet[U](name=name)

    def feed(index: int, updates: list[list[T]]) -> None:
        derived.put(list(rule(index, list(chain.from_iterable(updates)))))

    for index, source in enumerate(sources):
        watch(source, partial(feed, index))
    return derived


def map_rule(fn: Callable[[T], U]) -> Rule[T, U]:
    apply = _plain(fn)
    return lambda _, elements: [apply(element) for element in elements]


def filter_rule(keep: Callable[[T], object]) -> Rule[T, T]:
    passes = _plain(keep)
    return lambda _, elements: [element for element in elements if passes(element)]


def _plain(fn: Callable[[T], U]) -> Callable[[T], U]:
    """Guard against an async `fn`, whose coroutines would pass for elements or for true."""
    if not callable(fn):
        raise TypeError(f"a derived set takes a function and then an LSet, not {fn!r} first")

    def apply(element: T) -> U:
        if inspect.iscoroutine(result := fn(element)):
            result.close()
            raise TypeError(
                f"a derived set needs a plain function, but {fn!r} is async; "
                "use for_each with a handler that adds to an LSet"
            )
        return result

    return apply


def union_rule(index: int, elements: list[T]) -> Iterable[T]:
    return elements


def intersection_rule(count: int) -> Rule[T, T]:
    sightings: dict[T, int] = {}

    def rule(index: int, elements: list[T]) -> Iterable[T]:
        for element in elements:
            sightings[element] = seen = sightings.get(element, 0) + 1
            if seen == count:
                del sightings[element]
                yield element

    return rule


def product_rule() -> Rule[object, tuple[object, object]]:
    sides: tuple[list[object], list[object]] = ([], [])

    def rule(index: int, elements: list[object]) -> Iterable[tuple[object, object]]:
        sides[index].extend(elements)
        return product(elements, sides[1]) if index == 0 else product(sides[0], elements)

    return rule
