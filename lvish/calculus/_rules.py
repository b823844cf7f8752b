"""The reduction rules of Figure 4, and section 6's rules for `consume`."""

from __future__ import annotations

import enum
from collections.abc import Callable, Mapping
from itertools import combinations, product
from typing import Final, TypeAlias

import attrs

from .._formal.limits import Budget
from ..lattices import BOTTOM, TOP
from ._store import Probation, Store, fresh_number, updated
from ._terms import (
    App,
    Consume,
    Convert,
    Family,
    Get,
    Lambda,
    Location,
    New,
    Put,
    States,
    Term,
    is_value,
    relocate,
    require_closed,
    substitute,
)
from ._unique import element_of

DEFAULT_LIMIT = 20_000


class Ending(enum.Enum):
    """How a program ends if it gives no value."""

    ERROR = "ERROR"
    STUCK = "STUCK"

    def __repr__(self) -> str:
        return self.name

    __str__ = __repr__


ERROR: Final = Ending.ERROR
"""The error configuration: two puts have conflicted, or a consumed LVar was used."""


@attrs.frozen(repr=False)
class Configuration:
    """A store, and a closed term whose locations are all in it."""

    store: Store = attrs.field(validator=attrs.validators.instance_of(Store))
    term: Term

    def __attrs_post_init__(self) -> None:
        require_closed(self.term)
        if missing := set(self.term.locations).difference(self.store):
            raise ValueError(f"the store has no {min(map(str, missing))}; add it, or use new")

    def __repr__(self) -> str:
        return f"⟨{self.store}; {self.term}⟩"


Conversion: TypeAlias = Callable[[Term], Term | None]
Step: TypeAlias = tuple[str, Configuration | Ending]


def transitions(
    configuration: Configuration | Ending,
    *,
    convert: Conversion | None = None,
    limit: int = DEFAULT_LIMIT,
) -> list[Step]:
    """Return each `(derivation, configuration)` one step away. The first is the reflexive step.

    A derivation names its rules, as in `E-ParApp(E-PutVal, E-Refl)`.

    Args:
        configuration: A `Configuration`, or `ERROR`.
        convert: The conversion function. It returns a value, or None where it is undefined.
            The default is the identity.
        limit: The most parallel steps to derive. There are 2**n for n threads.
    """
    if configuration is ERROR:
        return [("E-ReflErr", ERROR)]
    if not isinstance(configuration, Configuration):
        raise TypeError(f"expected Configuration(Store(lattice), term), not {configuration!r}")
    return _steps(configuration, checked_conversion(convert), Budget(limit))


def _steps(start: Configuration, convert: Conversion, budget: Budget) -> list[Step]:
    store, term = start.store, start.term
    steps: list[Step] = [("E-Refl", start)]
    if is_value(term):
        return steps
    if all(map(is_value, term.parts)):
        return steps if (step := axiom(store, term, convert)) is None else [*steps, step]
    form = type(term).__name__
    premises: list[list[tuple[str, Configuration]]] = []
    for index, part in enumerate(term.parts):
        side = f"-{index + 1}" if len(term.parts) == 2 else ""
        premises.append([])
        for rule, after in _steps(Configuration(store, part), convert, budget):
            if isinstance(after, Ending):
                # E-AppErr-1 and -2, E-PutErr-1 and -2, E-GetErr-1 and -2, E-ConvertErr
                steps.append((f"E-{form}Err{side}({rule})", ERROR))
            elif isinstance(term, App):
                premises[index].append((rule, after))
            elif rule != "E-Refl":
                # E-Put-1 and -2, E-Get-1 and -2, E-Convert
                whole = Configuration(after.store, with_part(term, index, after.term))
                steps.append((f"E-{form}{side}({rule})", whole))
    for (first, left), (second, right) in product(*premises) if isinstance(term, App) else ():
        if first != "E-Refl" or second != "E-Refl":
            budget.spend_on(term)
            joined = _in_parallel(store, left, right)
            steps.append((f"E-ParApp{'Err' * (joined is ERROR)}({first}, {second})", joined))
    return steps


def _in_parallel(
    before: Store, left: Configuration, right: Configuration
) -> Configuration | Ending:
    left = rename(left, right.store, before)
    store = left.store.join(right.store)
    if store is TOP or (_consumed(left.store) & _consumed(right.store)) - _consumed(before):
        return ERROR
    return Configuration(store, App(left.term, right.term))


def _consumed(store: Store) -> set[Location]:
    return {at for at, state in store.items() if isinstance(state, Probation)}


def axiom(store: Store, term: Term, convert: Conversion) -> Step | None:
    """Apply the rule, if there is one, for a term whose parts are all values."""
    lattice = store.lattice
    match term:
        case App(Lambda(name, body), value):
            return "E-Beta", Configuration(store, substitute(body, name, value))
        case New():
            at = Location(fresh_number(store))
            return "E-New", Configuration(updated(store, at, lattice.bottom), at)
        case Convert(value) if (converted := convert(value)) is not None:
            return "E-ConvertVal", Configuration(store, converted)
        case Put(Location() as at, States([update])):
            update = lattice.coerce(update)
            if isinstance(store[at], Probation) or (new := lattice.join(store[at], update)) is TOP:
                return "E-PutValErr", ERROR
            return "E-PutVal", Configuration(updated(store, at, new), States())
        case Get(Location() as at, States(members)) if members:
            states = [lattice.coerce(member) for member in members]
            if any(lattice.join(a, b) is not TOP for a, b in combinations(states, 2)):
                return None
            if isinstance(store[at], Probation):
                return "E-GetValErr", ERROR
            for member, state in zip(members, states, strict=True):
                if lattice.leq(state, store[at]):
                    return "E-GetVal", Configuration(store, States(member))
        case Get(Location() as at, Family(threshold)):
            member_below = threshold.bind(lattice)
            if isinstance(store[at], Probation):
                return "E-GetValErr", ERROR
            if (member := member_below(store[at])) is not BOTTOM:
                return "E-GetVal", Configuration(store, States(member))
        case Consume(Location() as at):
            if isinstance(store[at], Probation):
                return "E-ConsumeValErr", ERROR
            exact = lattice.snapshot(store[at])
            return "E-ConsumeVal", Configuration(
                updated(store, at, Probation(exact)), States(exact)
            )
    return None


def rename(configuration: Configuration, other: Store, before: Store) -> Configuration:
    """Give the locations made since `before` names that `other` does not use (Definition 6)."""
    made = [at for at in configuration.store if at not in before]
    numbered = enumerate(made, fresh_number(configuration.store, other))
    return relocated(configuration, {at: Location(number) for number, at in numbered})


def relocated(configuration: Configuration, names: Mapping[Location, Location]) -> Configuration:
    if not names:
        return configuration
    store = configuration.store
    states = {names.get(at, at): state for at, state in store.items()}
    return Configuration(Store(store.lattice, states), relocate(configuration.term, names))


def with_part(term: Term, index: int, part: Term) -> Term:
    parts = list(term.parts)
    parts[index] = part
    return term.with_parts(*parts)


def checked_conversion(convert: Conversion | None) -> Conversion:
    """The whole conversion function: the paths of `unique`, and then the caller's cases."""
    if convert is not None and not callable(convert):
        raise TypeError(f"convert must be a function from a value to a value, not {convert!r}")

    def delta(value: Term) -> Term | None:
        result = element_of(value) or (value if convert is None else convert(value))
        if result is not None and not (
            is_value(result) and not result.free and {*result.locations} <= {*value.locations}
        ):
            raise TypeError(
                f"convert turned {value} into {result!r}; it must return None, or a closed value "
                "with no location of its own, such as States(3)"
            )
        return result

    return delta
