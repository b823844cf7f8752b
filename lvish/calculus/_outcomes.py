"""Every way in which a term can end, over all orders of reduction.

Following `transitions` would do, but is out of reach for a program as small as Figure 9. Two
shortcuts lose no outcome, which the tests check against it:

- A parallel step ends where its reads, then its puts, then its consumes would, one at a time.
- A step that touches no existing LVar commutes with all others, so it need only be tried first.
"""

from collections.abc import Iterator
from typing import Any, Final, TypeAlias

from .._formal.limits import Budget
from ..lattices import Lattice
from ._rules import (
    DEFAULT_LIMIT,
    Configuration,
    Conversion,
    Ending,
    axiom,
    checked_conversion,
    relocated,
    with_part,
)
from ._store import Store, fresh_number
from ._terms import App, Consume, Convert, Get, Location, New, Put, Term, is_value
from ._unique import rewrite_unique

STUCK: Final = Ending.STUCK
"""The outcome of a term that is not a value and has no step, such as a `get` that is never met."""

Outcome: TypeAlias = Configuration | Ending
"""A `Configuration` whose term is a value, or `ERROR`, or `STUCK`."""

_PRIVATE = (App, Convert, New)
_SHARED = (Put, Get, Consume)


def outcomes(
    term: Term,
    lattice: Lattice[Any],
    *,
    convert: Conversion | None = None,
    limit: int = DEFAULT_LIMIT,
) -> frozenset[Outcome]:
    """Return how `term` can end. The set is empty if it can only loop.

    Locations in `term` start at bottom. An outcome's store has those, and the new ones that its
    value mentions, numbered from left to right.

    Args:
        term: A closed term. Any `unique` in it is rewritten first.
        lattice: The states of every LVar.
        convert: The conversion function, as for `transitions`.
        limit: The most steps to try.
    """
    delta, budget = checked_conversion(convert), Budget(limit)
    start = initial(term, lattice)
    seen: set[Configuration] = set()
    found: set[Outcome] = set()
    pending = [start]

    def steps(here: Configuration, forms: tuple[type[Term], ...]) -> Iterator[Outcome]:
        for after in _single_steps(here.store, here.term, forms, delta):
            budget.spend_on(here.term)
            yield after if isinstance(after, Ending) else tidied(Configuration(*after), start.store)

    while pending:
        here = pending.pop()
        chain: set[Configuration] = set()
        while here not in chain and isinstance(
            after := next(steps(here, _PRIVATE), None), Configuration
        ):
            chain.add(here)
            here = after
        # The chain has ended, or has come round: a loop must not keep the others from their turn.
        if here in seen:
            continue
        seen.add(here)
        successors = list(steps(here, _PRIVATE + _SHARED))
        if not successors:
            found.add(here if is_value(here.term) else STUCK)
        found.update(after for after in successors if isinstance(after, Ending))
        pending += [after for after in successors if isinstance(after, Configuration)]
    return frozenset(found)


def _single_steps(
    store: Store, term: Term, forms: tuple[type[Term], ...], convert: Conversion
) -> Iterator[tuple[Store, Term] | Ending]:
    """The steps in which one term of one of these forms is reduced, and the rest take E-Refl."""
    unfinished = [(index, part) for index, part in enumerate(term.parts) if not is_value(part)]
    if is_value(term):
        return
    if not unfinished and isinstance(term, forms) and (step := axiom(store, term, convert)):
        yield step[1] if isinstance(step[1], Ending) else (step[1].store, step[1].term)
    for index, part in unfinished:
        for after in _single_steps(store, part, forms, convert):
            yield (
                after if isinstance(after, Ending) else (after[0], with_part(term, index, after[1]))
            )


def initial(term: Term, lattice: Lattice[Any]) -> Configuration:
    term, empty = rewrite_unique(term), Store(lattice)
    return Configuration(Store(lattice, dict.fromkeys(term.locations, empty.lattice.bottom)), term)


def tidied(configuration: Configuration, given: Store) -> Configuration:
    """Drop the new locations that are out of reach, and number the others from left to right."""
    store, term = configuration.store, configuration.term
    made = [at for at in dict.fromkeys(term.locations) if at not in given]
    if len(given) + len(made) < len(store):
        store = Store(store.lattice, {at: store[at] for at in (*given, *made)})
        configuration = Configuration(store, term)
    numbered = enumerate(made, fresh_number(given))
    return relocated(configuration, {at: Location(n) for n, at in numbered if at.number != n})
