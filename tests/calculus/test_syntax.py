"""Text, bad input and limits."""

import random
import subprocess
import sys

import anyio
import numpy as np
import pytest

from lvish import calculus
from lvish.calculus import (
    STUCK,
    App,
    Configuration,
    Lambda,
    Location,
    New,
    States,
    Store,
    Var,
    _real,
    outcomes,
    parse,
    run,
    transitions,
)
from lvish.lattices import BOTTOM, Flat, Max, SetOf
from tests.calculus.terms import DOMAINS, random_term


def test_the_public_names():
    assert set(calculus.__all__) == {
        *("Term", "Var", "Location", "States", "Family", "Lambda", "App", "New", "Put", "Get"),
        *("Convert", "Consume", "Unique", "AnyAt", "Size", "parse", "rewrite_unique"),
        *("Store", "Probation", "Configuration", "ERROR", "STUCK", "Outcome"),
        *("transitions", "rename", "outcomes", "run"),
    }
    assert all(hasattr(calculus, name) for name in calculus.__all__)


def test_neither_model_loads_with_the_package_that_it_judges():
    code = "import sys, lvish.incremental; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert not {"lvish.calculus", "lvish.incremental.machine", "lark"} & set(loaded)


@pytest.mark.parametrize(
    ("sugar", "plain"),
    [
        ("let x = a in b", "(λx. b) a"),
        ("let par x = a, y = b, z = c in d", r"(\x y z. d) a b c"),
        ("a; b; c", "let _ = a in let _ = b in c"),
        ("put l 3 -- a comment", "put l {3}"),
        ("bump l", "put l unique"),
        ("get l {2, 1, 2}", "get l {1, 2}"),
        ("\ufefff size\r\n at", "(f size) at"),
    ],
)
def test_sugar(sugar, plain):
    assert parse(sugar) == parse(plain)


def test_a_term_is_read_back_from_its_text():
    data = "{-1.5, 1e+30, 'it\\'s', None, True, ⊥, (), (1,), {}, {1, 2}, {:}, {'a': {1: (2, 3)}}}"
    terms = [parse(f"consume (get {data} {{_ at 'a', 1}} {{_}} {{size 2}} unique)")]
    for seed in range(30):
        terms.append(random_term(random.Random(seed), DOMAINS[seed % 5], 6, consume=True))
    assert [parse(str(term)) for term in terms] == terms


@pytest.mark.parametrize(
    ("text", "complaint"),
    [
        ("", "line 1, column 1: found the end"),
        ("let x = new\n  put x 1", "line 2, column 3: found 'put', but expected one of: .*'in'"),
        ("let in = 1 in 2", "column 5: found 'in'"),
        ("new $", r"column 5: unexpected '\$'"),
        ("put l {x}", "column 8: a threshold set holds states, and x is not one"),
        ("{{{1: 2}}}", "cannot be a key, or an element of a set"),
        (r"'\x'", "cannot read"),
        ("{size 1.5}", "a size is a whole number"),
        ("λ_. _", "found '_'"),
        ("λx. " * 201 + "x", "at most 200 deep"),
        ("bump999999999 l", "at most 200 deep"),
        ("{" * 5000 + "}" * 5000, "at most 200 deep"),
        ("{" + "{1: " * 5000 + "1" + "}" * 5001, "at most 200 deep"),
        ("(" * 100_001, "at most 100,000 characters"),
    ],
    ids=lambda text: text[:20],
)
def test_bad_text_is_refused(text, complaint):
    with pytest.raises(ValueError, match=complaint):
        parse(text)


def both(term, lattice, **options):
    yield lambda: outcomes(term, lattice, **options)
    yield lambda: anyio.run(lambda: run(term, lattice, **options))


@pytest.mark.parametrize(
    ("term", "lattice", "options", "error", "complaint"),
    [
        ("new", Max(), {}, TypeError, "such as parse"),
        (Var("l"), Max(), {}, ValueError, "leaves l unbound"),
        (New(), Max, {}, TypeError, "a lattice such as"),
        (New(), Max(), {"limit": -1}, ValueError, "limit"),
        (New(), Max(), {"convert": 1}, TypeError, "convert must be a function"),
        (parse("convert 1"), Max(), {"convert": lambda _: 2}, TypeError, "States"),
        (parse("put new 1"), SetOf(), {}, TypeError, "a collection of elements"),
        (parse("get new {_}"), Max(), {}, TypeError, "must lead to a Flat"),
        (parse("get new {size 1}"), Max(), {}, TypeError, "reads a SetOf"),
        (parse("new; new; new"), Max(), {"limit": 3}, ValueError, "gave up after limit=3"),
        (parse("(λf. f f f) (λf. f f f)"), Max(), {}, ValueError, "at most 200 deep"),
        (
            parse("let d = λx. λ_. x x in " + "d (" * 14 + "d" + ")" * 14),
            Max(),
            {},
            ValueError,
            "nodes",
        ),
    ],
)
def test_bad_arguments_and_runaway_terms_are_refused(term, lattice, options, error, complaint):
    for attempt in both(term, lattice, **options):
        with pytest.raises(error, match=complaint):
            attempt()


def test_a_loop_has_no_outcome_and_uses_up_a_real_runs_limit():
    model, real = both(parse("(λf. f f) (λf. f f)"), Max(), limit=100)
    assert model() == set()
    with pytest.raises(ValueError, match="may never end"):
        real()


def test_a_real_run_limits_the_threads_that_it_has_at_once(monkeypatch):
    monkeypatch.setattr(_real, "MAX_THREADS", 8)
    model, real = both(parse("(let par _ = new, _ = new in {});" * 10 + "{}"), Max())
    assert model() == {real()}
    _, real = both(parse("(λf. f f) (λf. (f f) (f f))"), Max())
    with pytest.raises(ValueError, match="at most 8 threads"):
        real()


def test_a_step_of_a_large_term_counts_as_several():
    large = parse("let d = λx. λ_. x x in " + "d (" * 9 + "d" + ")" * 9)
    [value] = outcomes(large, Max())
    for attempt in both(parse("large {}", large=parse("λ_. v", v=value.term)), Max(), limit=3):
        with pytest.raises(ValueError, match="gave up"):
            attempt()


def test_too_many_parallel_steps_are_refused():
    with pytest.raises(ValueError, match="limit=500"):
        transitions(Configuration(Store(Max()), parse("new " * 40)), limit=500)


def test_the_deepest_term_fits_the_stack():
    text = "λx. " * 197 + "y @0"
    term = parse(f"(λy. {text[4:]}) new")
    model, real = both(term, Max())
    assert model() == {real()}
    assert parse(str(term)) == term
    assert repr(term).startswith("<App let y = new in λx.")


def test_a_conversion_that_is_undefined_is_stuck():
    model, real = both(parse("convert 1"), Max(), convert=lambda value: None)
    assert model() == {real()} == {STUCK}


def test_states_need_not_be_hashable_or_have_a_plain_equality():
    arrays = {name: States(np.arange(3)) for name in "ab"}
    term = parse("let par _ = put @0 a, _ = put @0 b in get @0 a", **arrays)
    model, real = both(term, Flat(eq=np.array_equal))
    assert model() == {real()}


def test_the_classes_check_their_parts():
    for build, complaint in [
        (lambda: App(New(), 3), "made of terms"),
        (lambda: Lambda("put", New()), "cannot name a variable"),
        (lambda: Var("_"), "give it a name"),
        (lambda: Location(-1), "location"),
        (lambda: Configuration(Store(Max(), {Location(0): BOTTOM}), parse("@0 @1")), "no @1"),
        (lambda: transitions(New()), "expected Configuration"),
        (lambda: parse(b"new"), "takes a str"),
    ]:
        with pytest.raises((TypeError, ValueError), match=complaint):
            build()
