"""Section 4 on random terms, up to the names of new locations, and section 6's claim."""

import itertools
import random

import pytest

from lvish.calculus import (
    ERROR,
    STUCK,
    Configuration,
    Location,
    Store,
    outcomes,
    rename,
    transitions,
)
from lvish.calculus._terms import is_value
from lvish.lattices import BOTTOM, TOP, Lattice, Max, Threshold
from tests.calculus.terms import DOMAINS, Domain, random_term, seeds, shape, start


def cases(count, size, domains=DOMAINS, *, consume=False):
    for seed in seeds(count):
        rng, domain = random.Random(seed), domains[seed % len(domains)]
        yield rng, domain, random_term(rng, domain, size, consume=consume)


def successors(configuration, given):
    return {shape(after, given) for _, after in transitions(configuration)}


def normal_forms(first):
    """Follow every transition, with no shortcut."""
    seen, pending, found = set(), [first], set()
    while pending:
        here = pending.pop()
        if (key := shape(here, first.store)) not in seen:
            seen.add(key)
            _, *steps = transitions(here)
            pending += [after for _, after in steps]
            if not steps:
                found.add(key)
    return found


def as_outcome(form):
    return ERROR if form is ERROR else form[0] if is_value(form[0].term) else STUCK


def check_determinism_theorem(cases):
    kinds = set()
    for _, domain, term in cases:
        forms = normal_forms(start(term, domain.lattice))
        assert len(forms) == 1, term
        kinds |= {
            type(end) if isinstance(end, Configuration) else end for end in map(as_outcome, forms)
        }
    return kinds


def test_theorem_1_every_order_of_reduction_ends_alike():
    assert check_determinism_theorem(cases(66, 3)) == {Configuration, ERROR, STUCK}


def walks(count):
    """Configurations on the way through random terms, each with another store to frame in."""
    for rng, domain, term in cases(count, 4):
        lattice, here = domain.lattice, start(term, domain.lattice)
        while here is not ERROR and (steps := [after for _, after in transitions(here)][1:]):
            places = [*rng.sample(list(here.store), 2), Location(1000)]
            other = Store(lattice, {at: lattice.coerce(rng.choice(domain.states)) for at in places})
            yield here, rng.sample(steps, min(3, len(steps))), other
            here = rng.choice(steps)


def test_lemmas_1_and_2_new_locations_can_be_renamed():
    renamed = 0
    for here, steps, other in walks(22):
        for after in steps:
            if after is not ERROR and len(after.store) > len(here.store):
                moved = rename(after, other, here.store)
                assert not {*moved.store} - {*here.store} & {*other, *after.store}
                assert shape(moved, here.store) == shape(after, here.store)
                assert successors(moved, here.store) == successors(after, here.store)
                renamed += 1
    assert renamed > 5


def test_lemmas_3_4_and_5_a_step_survives_a_larger_store_or_is_an_error():
    used = set()
    for here, steps, other in walks(44):
        if (larger := here.store.join(other)) is TOP:
            continue
        assert here.store.leq(larger)
        possible = successors(Configuration(larger, here.term), larger)
        for after in steps:
            if after is ERROR:
                lemma, expected = "Error Preservation", ERROR
            elif (joined := after.store.join(other)) is TOP:
                lemma, expected = "Clash", ERROR
            else:
                lemma, expected = "Independence", shape(Configuration(joined, after.term), larger)
            assert expected in possible, (lemma, here, other)
            used.add(lemma)
    assert len(used) == 3


def test_lemma_6_any_two_steps_meet_after_one_more():
    diamonds = 0
    for here, steps, _ in walks(22):
        for a, b in itertools.combinations([successors(after, here.store) for after in steps], 2):
            assert a & b, here
            diamonds += 1
    assert diamonds > 50


def test_with_consume_there_is_one_value_or_an_error():
    racy = 0
    for _, domain, term in cases(110, 4, consume=True):
        ends = outcomes(term, domain.lattice)
        assert ends
        assert len(ends - {ERROR}) <= 1, term
        racy += len(ends) == 2
    assert racy


def test_the_shortcuts_of_outcomes_lose_nothing():
    for _, domain, term in cases(44, 3, consume=True):
        store = Store(domain.lattice, dict.fromkeys(term.locations, domain.lattice.bottom))
        forms = normal_forms(Configuration(store, term))
        assert outcomes(term, domain.lattice) == set(map(as_outcome, forms)), term


class LastWriteWins(Lattice):
    bottom = 0

    def join(self, a, b):
        return b or a

    def leq(self, a, b):
        return a in (0, b)


class Peek(Threshold):
    """Figure 1(a)'s read, which returns whatever is there."""

    def bind(self, lattice):
        return lambda state: state


@pytest.mark.parametrize(
    "broken", [Domain(LastWriteWins(), [1, 2, 3]), Domain(Max(0), [1, 2, BOTTOM], (Peek(),))]
)
def test_the_check_of_theorem_1_fails_without_a_join_or_a_threshold(broken):
    with pytest.raises(AssertionError):
        check_determinism_theorem(cases(200, 3, [broken]))
