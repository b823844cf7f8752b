"""Random terms over each kind of lattice, and a way to compare configurations."""

import itertools
import os
import random
from typing import NamedTuple

from lvish.calculus import ERROR, AnyAt, Configuration, Family, Location, Size, States, Store, parse
from lvish.calculus._data import spell
from lvish.calculus._outcomes import tidied
from lvish.lattices import (
    BOTTOM,
    TOP,
    Chain,
    Flat,
    Lattice,
    MapOf,
    Max,
    Min,
    Or,
    Prefix,
    Product,
    SetOf,
    one_of,
)

GIVEN = (Location(0), Location(1))


def seeds(count):
    """The same few seeds every time, or many new ones for a soak."""
    if os.environ.get("LVISH_SOAK"):
        return [random.randrange(10**9) for _ in range(8 * count)]
    return range(count)


class Window(Lattice):
    bottom = (0, 9)

    def join(self, a, b):
        start, end = max(a[0], b[0]), min(a[1], b[1])
        return (start, end) if start < end else TOP


class Domain(NamedTuple):
    lattice: Lattice
    states: list
    families: tuple = ()
    """Thresholds whose answers are states."""
    others: tuple = ()


PAIR, TABLE = Product(a=Flat(), b=Max()), MapOf(Flat())
DOMAINS = [
    Domain(Max(), [BOTTOM, 1, 2, 3]),
    Domain(Min(9), [9, 3, 2, 1]),
    Domain(Or(), [False, True]),
    Domain(Chain(*"abc"), [*"abc"]),
    Domain(Flat(), [BOTTOM, 2, 1, 1, 1], (AnyAt(),)),
    Domain(SetOf(), [set(), {1}, {2}, {1, 2}], (), (Size(0), Size(1), Size(2))),
    Domain(Prefix(), [(), (1,), (1, 3), (1, 2), (1, 2)], (), (Prefix().at(0), Prefix().at(1))),
    Domain(Window(), [(0, 9), (0, 4), (2, 6), (4, 9)], (one_of((0, 4), (4, 9)),)),
    Domain(TABLE, [{}, {0: 1}, {1: 1}, {1: 2}, {0: 1, 1: 1}], (AnyAt(1),), (TABLE.at(0), Size(2))),
    Domain(MapOf(SetOf()), [{0: set()}, {0: {1}}, {0: {2}, 1: {1}}], (), (Size(1), Size(2))),
    Domain(
        PAIR,
        [{}, {"a": 1}, {"b": 1}, {"a": 2}, {"a": 1, "b": 2}],
        (AnyAt("a"),),
        (PAIR.at("a"), PAIR.at("b", 2)),
    ),
]


def random_term(rng, domain, size, *, consume):
    """About `size` operations on `@0`, `@1` and new LVars. Its value holds what they returned."""
    names, known = map("x{}".format, itertools.count()), {}

    def constant(term):
        known[name := next(names)] = term
        return name

    def read(lvar, thresholds):
        if consume and rng.random() < 0.3:
            return f"consume {lvar}"
        if thresholds and rng.random() < 0.5:
            return f"get {lvar} {constant(Family(rng.choice(thresholds)))}"
        members = rng.sample(domain.states, 1 + (rng.random() < 0.15))
        return f"get {lvar} {constant(States(*members))}"

    def term(size, lvars):
        lvar, x, y = rng.choice(lvars), next(names), next(names)
        if size <= 1:
            state = constant(States(rng.choice(domain.states)))
            reading = read(lvar, domain.families + domain.others)
            forward = f"put {rng.choice(lvars)} ({read(lvar, domain.families)})"
            put, converted = f"put {lvar} {state}", f"put (convert {lvar}) (convert {state})"
            choices = [put, converted, reading, forward, "new", f"{state} {lvar}"]
            return rng.choices(choices, [40, 5, 25, 10, 5, 1])[0]
        if rng.random() < 0.15:
            return f"let {x} = new in let {y} = {term(size - 1, [*lvars, x, x])} in λk. k {x} {y}"
        split = rng.randint(1, size - 1)
        a, b = term(split, lvars), term(size - split, lvars)
        choices = [
            f"let par {x} = {a}, {y} = {b} in λk. k {x} {y}",
            f"let {x} = {a} in let {y} = {b} in λk. k {x} {y}",
            f"let {x} = λ_. {a} in let par _ = {x} {{}}, {y} = {b} in {x} {y}",
            f"get (({a}); {lvar}) (({b}); {constant(States(rng.choice(domain.states)))})",
        ]
        return rng.choices(choices, [12, 4, 1, 1])[0]

    text = term(size, ["@0"] * 6 + ["@1"])
    if rng.random() < 0.7:
        # One more writer, of a state that meets most reads, or most terms would be stuck.
        text = f"let par v = {text}, _ = put @0 {constant(States(domain.states[-1]))} in v"
    return parse(text, **known)


def start(term, lattice):
    return Configuration(Store(lattice, dict.fromkeys(GIVEN, lattice.bottom)), term)


def shape(configuration, given):
    """Equal for two configurations that differ only in the names of locations not in `given`."""
    if configuration is ERROR:
        return ERROR
    store, reachable = configuration.store, {*given, *configuration.term.locations}
    garbage = [getattr(state, "state", state) for at, state in store.items() if at not in reachable]
    return tidied(configuration, given), *sorted(spell(store.lattice.snapshot(d)) for d in garbage)
