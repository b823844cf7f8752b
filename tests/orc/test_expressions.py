"""Expressions as values: how they print, and what misuse is told."""

import copy
import functools
import subprocess
import sys

import pytest

import lvish.orc
from lvish.orc import collect, each, hedge, into, let, par, retry, site, take, timeout, wait, where
from tests.orc.clock import after


@lvish.orc.definition
def countdown(n):
    return let(n)


async def plain(x):
    return x


NAMES = {**vars(lvish.orc), "after": after, "countdown": countdown, "plain": plain}


@pytest.mark.parametrize(
    "text",
    [
        "after(1, value='a')",
        "let(1) | stop | when(True)",
        "let(1) | (stop | wait(0.5))",
        "(let(1) | let(2)) >> after >> plain | stop",
        "let(1) >> (let(2) >> countdown)",
        "each([1, 2]) >> (lambda x: ...)",
        "seq(par(let(1), countdown(2)), plain, lambda y: ..., stop)",
        "seq(seq(let(1), plain), plain)",
        "where(lambda x: ..., first(stop, ordered=True))",
        "otherwise(timeout(take(2, stop), 1.5), retry(stop, attempts=2, backoff=0.1))",
        "join(hedge(stop, stop, delay=0), quorum(1, stop, stop, ordered=True))",
    ],
)
def test_prints_as_written(text):
    assert repr(eval(text, NAMES)) == text


def test_a_deep_expression_prints():
    deep = functools.reduce(lambda f, _: lvish.orc.first(f), range(20_000), let(1))
    assert repr(deep) == "first(" * 20_000 + "let(1)" + ")" * 20_000


@pytest.mark.parametrize(
    "use",
    [
        lambda x: 1 if x else 2,
        lambda x: x + 1,
        lambda x: 1 + x,
        lambda x: f"{x}",
        lambda x: str(x),
        lambda x: x == 1,
        lambda x: x < 1,
        lambda x: x["price"],
        lambda x: x.price,
        lambda x: len(x),
        lambda x: list(x),
        lambda x: {x},
        lambda x: range(x),
    ],
)
@pytest.mark.anyio
async def test_using_a_variable_as_its_value_shows_the_fix(use):
    with pytest.raises(TypeError, match=r"let\(offer\) >> \(lambda offer: "):
        await where(lambda offer: let(use(offer)), let(1))


async def generator():
    yield 1


@pytest.mark.parametrize(
    ("build", "error", "remedy"),
    [
        (lambda: par(1), TypeError, r"let\(value\)"),
        (lambda: par([let(1)]), TypeError, "unpack"),
        (lambda: par(plain(1)), TypeError, r"site\(plain\)"),
        (lambda: let(1) | after, TypeError, "call it"),
        (lambda: let(1) >> 2, TypeError, "a step is"),
        (lambda: where(let(1), let(2)), TypeError, "lambda x"),
        (lambda: each(3), TypeError, "iterable"),
        (lambda: wait(-1), ValueError, "0 seconds or more"),
        (lambda: timeout(let(1), float("nan")), ValueError, "0 seconds or more"),
        (lambda: hedge(let(1), delay="1"), TypeError, "seconds"),
        (lambda: take(-1, let(1)), ValueError, "number to take"),
        (lambda: retry(let(1), attempts=0), ValueError, "attempts"),
        (lambda: site(plain(1)), TypeError, r"site\(f\)\(x\)"),
        (lambda: site(generator), TypeError, "each"),
        (lambda: site(plain, limit=0), ValueError, "limit"),
        (lambda: site(plain, halts_on=KeyboardInterrupt), TypeError, "halts_on"),
        (lambda: site(plain, discard=1), TypeError, "discard"),
        (lambda: site(len, executor=1), TypeError, "Executor"),
        (lambda: lvish.orc.definition(plain), TypeError, "make it a site"),
    ],
)
def test_misuse_is_refused_when_it_is_written(build, error, remedy):
    with pytest.raises(error, match=remedy):
        build()


@pytest.mark.parametrize(
    ("run", "remedy"),
    [
        (lambda: let(1) >> (lambda x: x + 1), r"must return an expression, not 2; .*let\("),
        (lambda: where(lambda x: x, let(1)), r"let\(x\)"),
        (lambda: where(lambda x: let(1) >> (lambda _: x), let(1)), r"let\(x\)"),
        (lambda: lvish.orc.definition(lambda: None)(), "must return an expression"),
        (lambda: site(len, halts_on=Exception)("abc"), "executor="),
        (lambda: collect([let(1)]), "unpack"),
        (lambda: into(let(1), set()), "needs an LVar"),
    ],
)
@pytest.mark.anyio
async def test_misuse_that_only_a_run_can_find(run, remedy):
    with pytest.raises(TypeError, match=remedy):
        await run()


@pytest.mark.anyio
async def test_a_site_can_be_a_method():
    class Client:
        def __init__(self, name):
            self.name = name

        @site(limit=1)
        async def get(self, path):
            """Fetch."""
            return self.name + path

    class Facade:
        get = site(Client.get.__wrapped__.__get__(Client("c")))

    calls = Client("a").get("/1") | let("/2") >> Client("b").get | Facade().get("/3")
    assert await collect(calls) == ["a/1", "b/2", "c/3"]
    assert Client.get.__doc__ == "Fetch."
    assert await copy.copy(Client.get)(Client("d"), "/4") == "d/4"


def test_public_names():
    names = (
        "Event Expr Halted Pending Site collect definition each first hedge into join let observe "
        "otherwise par quorum retry seq site stop stream take timeline timeout wait when where "
        "write_chrome_trace Breaker BreakerOpen Cache Limit Outcome Rate Retry batched map_each "
        "recover saga settle settle_each Codec JournalError call_id journal"
    )
    assert lvish.orc.__all__ == sorted(names.split())


def test_importing_loads_neither_numpy_nor_lark():
    code = "import sys, lvish.orc; print(sorted({'numpy', 'lark'} & set(sys.modules)))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "[]\n"
