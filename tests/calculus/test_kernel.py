"""What a term does on real LVars and scopes is something that the calculus allows."""

import random

import pytest

from lvish import ConflictError, LVar
from lvish.calculus import ERROR, STUCK, _real, outcomes, parse, run
from lvish.lattices import Flat, Max
from lvish.testing import check_determinism
from tests.calculus.terms import DOMAINS, random_term, seeds


def real_outcomes(term, lattice, runs):
    met = set()

    async def main():
        met.add(await run(term, lattice))

    check_determinism(main, runs=runs, seed=0)
    return met


def judge(count, *, consume):
    for seed in seeds(count):
        domain = DOMAINS[seed % len(DOMAINS)]
        term = random_term(random.Random(seed), domain, 5, consume=consume)
        allowed = outcomes(term, domain.lattice)
        assert real_outcomes(term, domain.lattice, runs=4) <= allowed, (domain.lattice, term)


@pytest.mark.parametrize("consume", [False, True])
def test_the_kernel_does_only_what_the_calculus_allows(consume):
    judge(44, consume=consume)


def test_the_schedules_reach_both_sides_of_a_race_with_consume():
    race = parse("let par _ = put @0 1, seen = consume @0 in seen")
    assert len(outcomes(race, Max())) == 2
    assert real_outcomes(race, Max(), runs=30) == outcomes(race, Max())


@pytest.mark.anyio
@pytest.mark.parametrize(
    ("text", "ending"),
    [
        ("get @0 1", STUCK),
        ("{1} {2}", STUCK),
        ("put @0 {1, 2}", STUCK),
        ("get @0 {}", STUCK),
        ("put @0 1; get @0 {⊥, 1}", STUCK),
        ("let par _ = {1} {2}, _ = put @0 1, _ = put @0 2 in {}", ERROR),
        ("let par _ = (λf. f f) (λf. f f), _ = (put @0 1; put @0 2) in {}", ERROR),
        ("put @0 1; consume @0; put @0 1", ERROR),
        ("put @0 1; consume @0; get @0 1", ERROR),
        ("let par _ = get @0 1, _ = consume @0 in {}", ERROR),
        ("let par _ = consume @0, _ = consume @0 in {}", ERROR),
    ],
)
async def test_both_end_alike_without_a_value(text, ending):
    assert outcomes(parse(text), Flat()) == {ending}
    assert await run(parse(text), Flat()) is ending


class Planted:
    """An LVar to put a bug in."""

    def __init__(self, lattice, name):
        self.lvar = LVar(lattice)

    def __getattr__(self, name):
        return getattr(self.lvar, name)


class ReadsNeverWait(Planted):
    async def get(self, threshold):
        return [1] if hasattr(threshold, "bind") else threshold


class ConsumeOnlyFreezes(Planted):
    def consume(self):
        return self.lvar.freeze()


class SecondPutIsLost(Planted):
    def put(self, value):
        self.put = lambda value: None
        self.lvar.put(value)


class RepeatConflicts(Planted):
    last = None

    def put(self, value):
        if value == self.last:
            raise ConflictError("put twice", (value, value))
        self.last = value
        self.lvar.put(value)


@pytest.mark.parametrize(
    "bug", [ReadsNeverWait, ConsumeOnlyFreezes, SecondPutIsLost, RepeatConflicts]
)
def test_the_comparison_finds_a_planted_bug(bug, monkeypatch):
    monkeypatch.setattr(_real, "LVar", bug)
    with pytest.raises(AssertionError):
        judge(66, consume=True)
