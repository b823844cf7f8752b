"""A choice that was made stands, though the next run's timing favours another."""

import itertools

import anyio
import pytest

from lvish.orc import (
    Halted,
    JournalError,
    collect,
    each,
    first,
    hedge,
    join,
    journal,
    let,
    map_each,
    otherwise,
    quorum,
    recover,
    retry,
    settle,
    site,
    stream,
    take,
    timeout,
    wait,
    where,
)
from tests.journal.service import names, run

pytestmark = pytest.mark.anyio

RACES = {
    "await": lambda a, b: a | b,
    "first": lambda a, b: collect(first(a | b)),
    "take": lambda a, b: collect(take(2, a | b | b)),
    "where": lambda a, b: where(let, a | b),
    "the body of where": lambda a, b: where(lambda _: b, a),
    "quorum": lambda a, b: quorum(2, a, b, b),
    "join": lambda a, b: join(a | b, b),
    "hedge": lambda a, b: hedge(a, b, delay=0.001),
    "settle": lambda a, b: settle(a | b),
    "map_each": lambda a, b: map_each(lambda _: a | b, [1]),
    "each": lambda a, b: each([0, 1]) >> [a, b].__getitem__,
}


@pytest.mark.parametrize("offline", [False, True])
@pytest.mark.parametrize("race", RACES.values(), ids=RACES)
async def test_the_winner_is_replayed_and_the_loser_is_not_called(path, service, race, offline):
    # The loser has time to start before the winner is through its step that is not recorded.
    a, b = service.ask("a"), service.ask("b") >> slowly
    service.slow = {"a"}
    won = await run(path, race(a, b))
    assert "b" in service.made()
    service.slow = {"b"}
    assert await run(path, race(a, b), offline=offline) == won
    assert service.made() == []


async def slowly(value):
    for _ in range(10):
        await anyio.lowlevel.checkpoint()
    return value


async def test_a_race_that_was_half_run_keeps_its_winners_in_their_order(path, service):
    turns = {name: anyio.Event() for name in "abcd"}

    async def in_turn(name):
        await turns[name].wait()
        return name

    race = take(3, each("abcd") >> (lambda name: let(name) >> in_turn >> service.ask))
    async with journal(path), stream(race) as values:
        for name in "cb":
            turns[name].set()
            assert names([await anext(values)]) == [name]
    turns["a"].set()
    async with journal(path), stream(race) as values:
        assert names([value async for value in values]) == ["c", "b", "a"]


async def test_in_program_order_what_was_passed_over_stays_so(path, service):
    race = take(2, each("abc") >> service.ask, ordered=True)
    service.silent, service.slow = {"a"}, {"c"}
    async with journal(path), stream(race) as values:
        await anext(values)
    service.silent = service.slow = set()
    async with journal(path), stream(race) as values:
        assert names([value async for value in values]) == ["b", "c"]


async def test_a_timeout_that_expired_passes_what_it_had_and_takes_no_time(path, service):
    def program(seconds):
        return collect(timeout(let("a") | service.ask("b"), seconds))

    service.slow = {"b"}
    assert await run(path, program(0.001)) == ["a"]
    service.made()
    assert await run(path, program(3600)) == await run(path, program(3600), offline=True) == ["a"]
    assert service.made() == []


async def test_a_join_that_timed_out_moves_no_later_call_and_is_no_error_offline(path, service):
    async def program():
        with pytest.raises(Halted):
            await join(timeout(service.ask("slow"), 0.001), service.ask("id"), service.ask("slow"))
        return await join(let(0), service.ask("id"))

    service.slow = {"slow"}
    assert await run(path, program()) == await run(path, program(), offline=True)


async def test_otherwise_falls_back_again(path, service):
    program = otherwise(service.ask("a"), service.ask("b"), service.ask("c"))
    service.silent, service.failing = {"a"}, {"b"}
    with pytest.raises(OSError):
        await run(path, program)
    service.silent = service.failing = set()
    assert await run(path, program) == "b 0"
    assert service.made() == ["a", "b", "b"]


async def test_a_wait_that_is_over_is_not_waited_again(path):
    await run(path, wait(0.001))
    async with journal(path):
        await wait(3600)
        assert await (wait(3600) | wait(0.001) >> let("the next is")) == "the next is"


async def test_cancellation_chooses_nothing(path):
    @site(halts_on=OSError)
    async def fragile():
        try:
            return await answer()
        finally:
            if scope.cancel_called:
                raise OSError("the connection was cut")

    async def answer():
        scope.cancel()
        await anyio.sleep_forever()

    program = otherwise(timeout(fragile(), 3600), let("the fallback"))
    with anyio.CancelScope() as scope:
        await run(path, program)

    async def answer():  # noqa: F811
        return "the answer"

    scope = anyio.CancelScope()
    assert await run(path, program) == "the answer"


async def test_recover_chooses_nothing(path, service):
    program = recover(service.ask("a"), OSError, service.ask("b"))
    service.failing = {"a"}
    assert await run(path, program) == await run(path, program) == "b 0"
    service.failing = set()
    assert await run(path, program) == "a 1"


async def test_what_stands_in_for_a_winner_that_came_of_a_failure_is_a_choice_too(path, service):
    program = recover(service.ask("a") | service.ask("b"), OSError, let("neither"))
    program |= service.ask("c")
    service.failing, service.slow = {"a"}, {"b", "c"}
    assert await run(path, program) == "neither"
    service.failing, service.slow = set(), {"a"}
    assert await run(path, program) == "b 0"
    service.made()
    service.slow = set()
    assert await run(path, program) == "b 0" and service.made() == []


async def test_an_endless_race_does_not_wait_for_a_failure_that_never_comes(path, service):
    def race():
        ask = service.site(limit=1)
        return take(3, each(itertools.count()) >> (lambda n: recover(ask(n), OSError, let("no"))))

    service.failing, service.slow = {0}, {2}
    async with journal(path), stream(race()) as values:
        assert [await anext(values), await anext(values)] == ["no", "1 0"]
    service.failing = service.slow = set()
    for _ in range(2):
        async with journal(path), stream(race()) as values:
            assert names([value async for value in values]) == ["0", "1", "2"]


async def test_retry_goes_on_at_its_latest_attempt_with_all_its_attempts(path, service):
    program = retry(service.ask("id") >> service.ask("b"), attempts=2)
    service.silent = {"b"}
    for made in (["b", "b", "id", "id"], ["b", "b", "id"]):
        assert await run(path, collect(program)) == []
        assert service.made() == made


@pytest.mark.parametrize("around", [lambda f: f, lambda f: take(2, f)], ids=["alone", "in a race"])
async def test_what_earlier_attempts_published_is_published_again(path, service, around):
    failures, published = [OSError()], anyio.Event()

    @site(halts_on=LookupError)
    async def check():
        await published.wait()
        raise failures.pop() if failures else LookupError

    attempt = service.ask("a").map(lambda value: published.set() or value) | check()
    program = around(retry(attempt, on=OSError))
    assert await run(path, collect(program)) == await run(path, collect(program)) == ["a 0", "a 1"]
    assert service.made() == ["a", "a"]


async def test_a_winner_that_has_gone_is_an_error_once_and_loses_no_call(path, service):
    async def program(items):
        return await service.ask("before"), await first(each(items) >> service.ask)

    service.slow = {"a"}
    assert await run(path, program("ab")) == ("before 0", "b 1")
    service.slow = set()
    with pytest.raises(JournalError, match=r"recorded winner.*run again"):
        await run(path, program("a"))
    assert await run(path, program("a")) == ("before 0", "a 2")
