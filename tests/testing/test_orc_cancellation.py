"""Cancelled at any step, in any way, Orc leaves no task, waiter, limit slot or open result."""

from contextlib import suppress

import anyio
import pytest

from lvish import AbandonedError, Channel, IVar, LSet, scope
from lvish.orc import (
    collect,
    definition,
    each,
    first,
    hedge,
    into,
    join,
    let,
    otherwise,
    par,
    quorum,
    retry,
    site,
    stream,
    take,
    timeout,
    wait,
    where,
)
from lvish.orc._engine.calls import Call
from tests.testing.cancelling import SEEDS, WAYS, Expected, cancel_at_every_step, hangers_on

LIMIT = 2


class Server:
    """Sites that hand out connections, each of which must be closed exactly once."""

    def __init__(self):
        self.opened, self.closed = [], []
        self.never = IVar()
        self.sent = Channel()
        self.lvars = [self.never, self.sent]
        self.connect = site(self._connect, discard=self.close)
        self.limited = site(self._connect, discard=self.close, limit=LIMIT)
        self.slow_to_close = site(self._connect, discard=self._close_slowly)
        self.hang = site(self.never.get)
        self.refuse = site(self._fail, halts_on=Expected)
        self.crash = site(self._fail)

    def open(self):
        self.opened.append(len(self.opened))
        return self.opened[-1]

    def close(self, *connections):
        self.closed += connections

    def use(self, connection):
        self.close(connection)
        return let("used")

    async def _connect(self, seconds=None):
        if seconds is not None:
            await anyio.sleep(seconds)
        return self.open()

    async def _close_slowly(self, connection):
        await anyio.sleep(1)
        self.close(connection)

    async def _fail(self, seconds):
        await anyio.sleep(seconds)
        raise Expected

    async def aftermath(self):
        with anyio.move_on_after(1e-3), suppress(AbandonedError):
            async for connection in self.sent.reader():
                self.close(connection)
        assert sorted(self.closed) == self.opened, "a result was not closed exactly once"
        assert hangers_on(*self.lvars) == []
        # With a slot lost these take longer, and with one too many, less long.
        for calls, expected in ((LIMIT, 1), (LIMIT + 1, 2)):
            start = anyio.current_time()
            await collect(timeout(par(*[self.limited(1)] * calls), 10))
            assert round(anyio.current_time() - start) == expected, "the slots are miscounted"


def case(program):
    async def set_up():
        server = Server()
        return lambda: program(server), server.aftermath

    set_up.__name__ = program.__name__
    return set_up


@case
async def calls_that_queue_for_a_limit(server):
    server.close(*await collect(each([1, None, 0, 1, None, 1]) >> server.limited))


@case
async def two_runs_that_share_a_limit(server):
    async def run():
        server.close(*await collect(each([0, 1, None]) >> server.limited))

    async with scope() as s:
        s.fork(run)
        await run()


@case
async def a_race_with_a_tie(server):
    server.close(await par(server.connect(1), server.hang(), *[server.limited(1)] * 3))


@case
async def an_ordered_choice_that_holds_results_back(server):
    f = par(server.refuse(2), server.connect(1), server.limited(0), server.limited(), server.hang())
    server.close(*await collect(take(2, f, ordered=True)))


@case
async def a_where_with_waiting_calls(server):
    def body(x):
        return server.limited(x) | server.connect(x) >> server.use

    source = (server.connect(1) | server.limited(1) | server.hang()) >> server.use >> let(1)
    server.close((await collect(where(body, source)))[0])


@case
async def a_quorum_within_a_join(server):
    votes = quorum(2, server.limited(1), server.refuse(0), server.limited(2), server.connect(2))
    pair, single = await join(votes, server.connect(0))
    server.close(*pair, single)


@case
async def hedges_retries_and_timeouts(server):
    hopeless = retry(timeout(server.limited(5), 1) | server.refuse(0), attempts=2, backoff=1)
    server.close(await otherwise(hopeless, hedge(server.limited(2), server.limited(1), delay=1)))


@case
async def an_endless_definition(server):
    @definition
    def poll():
        return server.limited(0) | wait(1) >> poll()

    server.close(*await collect(take(3, poll())))


@case
async def generators_that_must_be_closed(server):
    def plain():
        connection = server.open()
        try:
            yield from [1] * 100
        finally:
            server.close(connection)

    async def slow():
        connection = server.open()
        try:
            while True:
                await anyio.sleep(1)
                yield 0
        finally:
            server.close(connection)

    server.close(*await collect(take(3, (each(plain()) | each(slow())) >> server.limited)))


@case
async def a_stream_that_is_left_early(server):
    async with stream(each([1, 0, 0, 1, 1]) >> server.limited, ordered=True, buffer=2) as results:
        server.close(await anext(results))
        await anyio.sleep(1)
        server.close(await anext(results))


@case
async def a_failure_among_results(server):
    await collect(par(server.connect(0), server.crash(1), server.hang(), *[server.limited(1)] * 3))


@case
async def results_that_go_into_a_set(server):
    found = LSet()
    server.lvars.append(found)
    try:
        async with scope() as s:
            s.fork(found.wait_size, 3)
            await into(each([0, 1, 1]) >> server.limited, found)
    finally:
        server.close(*found.freeze())


@case
async def a_pipeline_of_channels(server):
    delays = Channel(1)
    server.lvars.append(delays)
    async with scope() as s:
        s.fork(into, each([1, 0, 1]), delays)
        s.fork(into, each(delays) >> server.limited, server.sent)


@case
async def a_run_within_a_site(server):
    async def inner():
        return await first(server.limited(1) | server.limited(1) | server.hang())

    nested = site(inner, discard=server.close)
    server.close(await (nested() | nested()))


@case
async def discards_that_take_time(server):
    server.close(await par(*[server.slow_to_close(1)] * 3))


@case
async def unread_results_whose_discards_take_time(server):
    async with stream(server.slow_to_close(0) | server.slow_to_close(0) | server.hang()):
        await anyio.sleep(1)


CASES = [
    calls_that_queue_for_a_limit,
    two_runs_that_share_a_limit,
    a_race_with_a_tie,
    an_ordered_choice_that_holds_results_back,
    a_where_with_waiting_calls,
    a_quorum_within_a_join,
    hedges_retries_and_timeouts,
    an_endless_definition,
    generators_that_must_be_closed,
    a_stream_that_is_left_early,
    a_failure_among_results,
    results_that_go_into_a_set,
    a_pipeline_of_channels,
    a_run_within_a_site,
    discards_that_take_time,
    unread_results_whose_discards_take_time,
]


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize("case", CASES)
def test_cancelling_at_every_step_leaves_nothing(case, way):
    assert cancel_at_every_step(case, way, SEEDS[: len(SEEDS) // 2]) >= 3


@pytest.mark.parametrize("way", WAYS)
def test_a_lost_slot_would_be_noticed(way, monkeypatch):
    def keep_the_slot(call, kill=Call.kill):
        call.holds = ()
        kill(call)

    monkeypatch.setattr(Call, "kill", keep_the_slot)
    with pytest.raises(AssertionError, match="slots"):
        cancel_at_every_step(calls_that_queue_for_a_limit, way)


@pytest.mark.parametrize("way", WAYS)
def test_a_result_left_open_would_be_noticed(way, monkeypatch):
    monkeypatch.setattr("lvish.orc._engine.run.Run.discard", lambda run, value: None)
    with pytest.raises(AssertionError, match="exactly once"):
        cancel_at_every_step(an_ordered_choice_that_holds_results_back, way)
