"""The one rule: pausing never changes what is published, and what waits stays bounded."""

import itertools

import anyio
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from lvish import LSet
from lvish.orc import (
    collect,
    definition,
    each,
    first,
    let,
    otherwise,
    par,
    retry,
    site,
    stop,
    stream,
    take,
    timeout,
    where,
)
from tests.orc.clock import after, on_trio, virtual
from tests.testing.random_orc import Builder, Reference, expressions


@definition
def helper(value):
    return let(value)


@definition
def wrapped(f):
    return f


def made_by_a_factory(value):
    return definition(lambda: let(value))()


@pytest.mark.parametrize(
    "shape",
    [
        lambda rest: helper("a") >> rest(helper("b")),
        lambda rest: helper("a") >> helper >> helper >> helper >> rest(helper("b")),
        lambda rest: wrapped(rest(wrapped(let("b")))),
        lambda rest: wrapped(wrapped(rest(wrapped(let("b"))))),
        lambda rest: made_by_a_factory("a") >> rest(made_by_a_factory("b")),
    ],
)
@virtual
async def test_a_definition_that_does_not_recurse_is_not_paused(shape):
    slow = site(anyio.sleep, limit=1)
    f = shape(lambda call: par(slow(10), slow(10)) >> stop | timeout(call, 1))
    assert await collect(f) == ["b"]


@virtual
async def test_one_recursion_is_not_paused_by_an_earlier_one_of_the_same_definition():
    @definition
    def down(n):
        return down(n - 1) if n else let("done")

    slow = site(anyio.sleep, limit=1)
    assert await collect(down(9) >> (par(slow(9), slow(9)) >> stop | timeout(down(9), 1))) == [
        "done"
    ]


# Ways to wrap a recursive call that keep its publications and their order.
WRAPS = {
    "plain": lambda f: f,
    "step": lambda f: f >> let,
    "late": lambda f: after(1, None) >> f,
    "each": lambda f: each([0]) >> f,
    "timeout": lambda f: timeout(f, 1e9),
    "otherwise": lambda f: otherwise(f, stop),
    "retry": lambda f: retry(f, attempts=1),
    "where": lambda f: where(lambda x: let(x) >> f, after(1, None)),
    "take": lambda f: take(10**9, f, ordered=True),
}


def tree(wraps, depth, unfolded):
    """A value and then one subtree for each of `wraps`, and the values in program order."""

    @definition
    def node(path):
        unfolded.append(path)
        assert len(unfolded) < 20_000
        children = enumerate(wraps if len(path) < depth else ())
        return par(let(path), *(WRAPS[wrap](node((*path, n))) for n, wrap in children))

    def expected(path):
        yield path
        for n in range(len(wraps) * (len(path) < depth)):
            yield from expected((*path, n))

    return node(()), expected(())


fewer = settings(max_examples=settings().max_examples // 4)
wraps = st.lists(st.sampled_from(list(WRAPS)), min_size=1, max_size=3)


@fewer
@given(wraps, st.integers(1, 8), st.integers(0, 20))
def test_a_recursion_runs_a_bounded_way_ahead_of_an_ordered_reader(wraps, buffer, read):
    async def main():
        unfolded = []
        f, expected = tree(wraps, 10**6, unfolded)
        async with stream(f, ordered=True, buffer=buffer) as values:
            got = [await anext(values) for _ in range(read)]
            await anyio.sleep(1000)
            ahead = len(unfolded)
            await anyio.sleep(1000)
        assert got == list(itertools.islice(expected, read))
        assert len(unfolded) == ahead

    on_trio(main)


@fewer
@given(wraps, st.integers(1, 4))
def test_a_paused_recursion_publishes_all_that_it_should(wraps, buffer):
    async def main():
        f, expected = tree(wraps, 5 if len(wraps) > 1 else 40, [])
        async with stream(f, ordered=True, buffer=buffer) as values:
            assert [value async for value in values] == list(expected)

    on_trio(main)


@given(expressions(), st.integers(1, 3), st.booleans())
def test_pausing_never_changes_what_a_random_program_publishes(program, buffer, slow_reader):
    async def main():
        got = []
        f = each(range(6)) >> (lambda x: Builder()(program, x))
        async with stream(f, ordered=True, buffer=buffer) as values:
            async for value in values:
                got.append(value)
                await anyio.sleep(100 * slow_reader)
        assert got == [value for x in range(6) for value in Reference()(program, x)]

    on_trio(main)


@pytest.mark.parametrize("wrap", WRAPS)
@virtual
async def test_a_tree_behind_a_slow_first_value_waits(wrap):
    unfolded = []
    f, _ = tree([wrap, wrap], 13, unfolded)
    assert await first(after(1000, "slow") | f, ordered=True) == "slow"
    assert len(unfolded) < 1000


@virtual
async def test_a_where_with_no_buffer_lets_its_variable_wait_for_the_body():
    seen = LSet()

    def body(x):
        return each(range(1000)) >> (lambda n: let(seen.add(n)) >> let((n, x)))

    pairs = where(body, site(seen.wait_size)(1000) >> let("all"), buffer=None)
    assert await collect(pairs) == [(n, "all") for n in range(1000)]
    assert repr(pairs).endswith("buffer=None)")
