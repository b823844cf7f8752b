"""The examples of the paper, in the calculus and on the kernel."""

import re
from pathlib import Path

import pytest

from lvish import calculus
from lvish.calculus import (
    ERROR,
    STUCK,
    AnyAt,
    Configuration,
    Family,
    Location,
    States,
    Store,
    outcomes,
    parse,
    rewrite_unique,
    run,
    transitions,
)
from lvish.lattices import Flat, MapOf, Max, Product, SetOf
from lvish.testing import check_determinism

PAIR = Product(fst=Flat(), snd=Flat())


def value_of(text, lattice, convert=None, **known):
    """The one value, which the kernel must give too."""
    term = parse(text, **known)
    [outcome] = outcomes(term, lattice, convert=convert)
    assert check_determinism(lambda: run(term, lattice, convert=convert), 3, seed=0) == outcome
    return outcome.term if isinstance(outcome, Configuration) else outcome


@pytest.mark.parametrize(
    ("threads", "value"),
    [
        ("v = get @0 4, _ = put @0 4", States(4)),
        ("v = get @0 4, _ = put @0 4, _ = put @0 5", States(4)),
        ("v = get @0 5, _ = put @0 4", STUCK),
    ],
)
def test_figure_1(threads, value):
    assert value_of(f"let _ = put @0 3 in let par {threads} in v", Max()) == value


def test_example_1_reads_half_of_a_pair():
    text = "let p = new in put p {{'fst': 3, 'snd': 4}}; get p {_ at 'snd'}"
    assert value_of(text, PAIR) == States({"snd": 4})


def test_example_2_blocks_until_the_other_thread_has_put():
    text = """let p = new in put p {{'snd': 4}};
              let par v = get p {_ at 'fst'}, _ = put p {{'fst': 3, 'snd': 4}} in v"""
    assert value_of(text, PAIR) == States({"fst": 3})


def test_there_is_no_get_of_either_half():
    assert value_of("put @0 {{'fst': 3}}; get @0 {{'fst': 3}, {'snd': 4}}", PAIR) is STUCK


def size(value):
    [members] = value.members
    return States(len(members))


def test_example_3_counts_to_three():
    text = """let sum = new in
              let par p1 = (put sum unique; put sum unique), p2 = put sum unique
              in convert (consume sum)"""
    assert value_of(text, SetOf(), size) == States(3)


def test_figure_9_sums_to_12():
    text = """let cnt = new in let sum = new in
              let par p1 = (bump3 sum; bump1 cnt),
                      p2 = (bump4 sum; bump1 cnt),
                      p3 = (bump5 sum; bump1 cnt),
                      r = (get cnt {size 3}; consume sum)
              in convert r"""
    assert value_of(text, SetOf(), size) == States(12)


def test_with_too_little_waiting_a_sum_is_right_or_an_error():
    text = """let cnt = new in let sum = new in
              let par p1 = (bump sum; bump cnt),
                      p2 = (bump2 sum; bump cnt),
                      r = (get cnt {size 1}; consume sum)
              in convert r"""
    right = Configuration(Store(SetOf()), States(3))
    assert outcomes(parse(text), SetOf(), convert=size) == {right, ERROR}


def test_each_call_of_a_function_has_a_unique_of_its_own():
    text = """let p0 = λ_. bump @0 in let twice = λf x. let par _ = f x, _ = f x in x in
              twice (twice p0) {}; convert (consume @0)"""
    assert value_of(text, SetOf(), size) == States(4)


def test_the_rewriting_leaves_no_unique_and_is_skipped_without_one():
    assert "unique" not in str(rewrite_unique(parse("bump new")))
    assert rewrite_unique(plain := parse("put new 1")) is plain


def test_section_5_1_concurrent_collections():
    def convert(value):
        """`λ_. key item` is an entry of the table, a key reads one, and an entry gives its item."""
        match value:
            case calculus.Lambda(_, calculus.App(States([key]), States([item]))):
                return States({key: item})
            case States([dict(entry)]):
                return States(*entry.values())
            case States([key]):
                return Family(AnyAt(key))

    text = """let data = new in
              let read = λkey. convert (get data (convert key)) in
              let copy = λtag. let item = read tag in put data (convert (λ_. 'copy' item)) in
              let make = λtag. put data (convert (λ_. tag 33)); let par _ = copy tag in {} in
              let par _ = copy 'a', _ = make 'a' in read 'copy'"""
    assert value_of(text, MapOf(Flat()), convert) == States(33)


MONAD_PAR = {
    "bind": parse("λm f k. m (λx. f x k)"),
    "fork": parse("λm k. let par _ = m (λ_. {}), rest = k {} in rest"),
    "newIVar": parse("λk. k new"),
    "putIVar": parse("λi x k. k (put i x)"),
    "getIVar": parse("λi k. k (get i {_})"),
    "runPar": parse("λm. m (λx. x)"),
}


@pytest.mark.parametrize(("last", "value"), [("getIVar b", States(7)), ("putIVar b 8", ERROR)])
def test_section_5_2_monad_par(last, value):
    text = f"""runPar (bind newIVar (λa. bind newIVar (λb.
               bind (fork (bind (getIVar a) (putIVar b))) (λ_.
               bind (putIVar a 7) (λ_. {last})))))"""
    assert value_of(text, Flat(), **MONAD_PAR) == value


def test_every_rule_is_used_under_its_name_and_is_in_the_manual():
    def used(text):
        store = Store(Flat(), {Location(0): 1, Location(1): calculus.Probation(1)})
        steps = transitions(Configuration(store, parse(text)))
        return {name for rule, _ in steps for name in re.findall(r"E-[\w-]+", rule)}

    names = {transitions(ERROR)[0][0]}
    for inner in ("new", "put @0 2"):
        for form in ("# #", "put # #", "get # #", "convert #", "consume #"):
            names |= used(form.replace("#", f"({inner})"))
    for redex in ("(λx. x) 1", "convert 1", "put @0 1", "get @0 1", "get @1 1", "consume @1"):
        names |= used(redex)
    names |= used("(consume @0) (consume @0)")
    figure_4 = """Refl ParApp Put-1 Put-2 PutVal Get-1 Get-2 GetVal Convert ConvertVal Beta New
        ReflErr ParAppErr AppErr-1 AppErr-2 PutErr-1 PutErr-2 PutValErr GetErr-1 GetErr-2
        ConvertErr"""
    section_6 = " Consume ConsumeVal ConsumeErr ConsumeValErr GetValErr"
    assert names == {f"E-{name}" for name in (figure_4 + section_6).split()}
    manual = (Path(__file__).parents[2] / "docs" / "lvars-calculus.md").read_text("utf-8")
    assert names <= set(re.findall(r"E-[\w-]+", manual))


def test_two_sides_that_each_make_an_lvar_get_different_ones():
    *_, (rule, after) = transitions(Configuration(Store(Max(0)), parse("new new")))
    assert rule == "E-ParApp(E-New, E-New)"
    assert len({*after.term.locations}) == len(after.store) == 2
