"""Failures as values: `recover`, `retry(on=)`, `settle`, the `_each` forms, `.map` and `each`."""

import errno
import io
import itertools
import logging
import os
import pickle
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import anyio
import pytest

from lvish import ConflictError, IVar, scope
from lvish._journal.errors import JournalError
from lvish.orc import (
    Cache,
    Halted,
    Rate,
    collect,
    each,
    first,
    let,
    map_each,
    par,
    recover,
    retry,
    settle,
    settle_each,
    site,
    stop,
    stream,
    take,
    timeout,
    wait,
    where,
)
from tests.orc.clock import Stopwatch, after, down, forever, virtual
from tests.orc.services.service import Frozen, Service, kinds, notes


@site
async def crash(seconds, error):
    await anyio.sleep(seconds)
    raise error


@site
async def crash_when_killed(error):
    try:
        await anyio.sleep_forever()
    finally:
        raise error


@site
async def invert(n):
    await anyio.sleep(n)
    return 1 / n


def name_it(error):
    return let(type(error).__name__)


@virtual
async def test_recover_publishes_what_f_does_and_then_what_its_step_does():
    service = Service()
    f = par(after(1, "before"), crash(2, OSError()), service.site()("rest", 3))
    assert await collect(recover(f, OSError, name_it) | after(4, "outside")) == [
        "before",
        "OSError",
        "outside",
    ]
    assert service.killed == ["rest"]
    assert await collect(recover(let(1) | let(2), OSError, name_it)) == [1, 2]
    assert await collect(recover(stop, OSError, name_it)) == []


def numbers_then_failure():
    yield 1
    raise ZeroDivisionError


async def nothing_but_failure():
    yield 1 / 0


@pytest.mark.parametrize(
    "failing",
    [
        lambda: invert(0),
        lambda: let(0) >> (lambda n: let(1 / n)),
        lambda: let(0).map(lambda n: 1 / n),
        lambda: each(numbers_then_failure()) >> stop,
        lambda: each(nothing_but_failure()),
        lambda: where(lambda x: let(x), invert(0)),
        lambda: first(timeout(invert(0), 1)),
        lambda: map_each(invert, [1, 0]),
    ],
)
@virtual
async def test_recover_catches_a_failure_of_any_part(failing):
    assert await collect(recover(failing(), ArithmeticError, name_it)) == ["ZeroDivisionError"]


@virtual
async def test_the_steps_after_recover_and_its_own_step_are_not_within_it():
    with pytest.raises(ZeroDivisionError):
        await (recover(let(0) | forever(), Exception, name_it) >> invert)
    with pytest.raises(ZeroDivisionError):
        await recover(crash(0, OSError()), Exception, invert(0))


@virtual
async def test_the_nearest_boundary_that_matches_catches():
    inner = recover(crash(0, OSError(404)), lambda error: error.args[0] >= 500, let("inner"))
    assert await recover(inner, (KeyError, OSError), let("outer")) == "outer"


@virtual
async def test_a_group_is_caught_only_if_all_its_leaves_match():
    lone, mixed = ExceptionGroup("", [OSError()]), ExceptionGroup("", [OSError(), KeyError()])
    assert await recover(crash(0, lone), OSError, let) is lone
    assert (await settle(recover(crash(0, mixed), OSError, let))).error is mixed


@pytest.mark.anyio
async def test_a_second_failure_of_the_same_moment_is_a_note_on_the_first():
    async def refuse(name):
        raise OSError(name)

    error = await recover(each("ab") >> refuse, OSError, let)
    (other,) = {"a", "b"} - set(error.args)
    assert f"OSError: {other}" in notes(error)


@virtual
async def test_an_error_from_the_cleanup_of_a_killed_call_is_logged_if_it_matches(caplog):
    caplog.clear()
    late = OSError("late")
    assert (
        await collect(recover(crash(1, OSError()) | crash_when_killed(late), OSError, stop)) == []
    )
    assert [(record.levelno, record.exc_info[1]) for record in caplog.records] == [
        (logging.WARNING, late)
    ]
    with pytest.raises(KeyError):
        await collect(recover(crash(1, OSError()) | crash_when_killed(KeyError()), OSError, stop))


@virtual
async def test_recover_discards_what_it_kills_and_not_what_it_has_published():
    discarded = []
    get = Service().site(discard=discarded.append)
    f = get("out") | take(1, crash(2, OSError()) | get("held", 1), ordered=True)
    assert (await collect(recover(f, OSError, stop)), discarded) == (["out"], ["held"])


@virtual
async def test_a_failure_of_the_journal_passes_boundaries_and_halts_on():
    halting = Service(JournalError("full")).site(halts_on=Exception)
    for f in halting(), settle(crash(0, JournalError())):
        with pytest.raises(JournalError):
            await recover(f, Exception, let)


@virtual
async def test_retry_runs_f_again_after_a_matching_exception_or_a_halt():
    service = Service(OSError(), KeyError(), OSError())
    get = service.site(halts_on=KeyError)
    assert await retry(get("a"), attempts=4, backoff=1, on=OSError) == "a"
    assert service.times == [0, 1, 3, 7]


@virtual
async def test_retry_raises_the_last_exception_and_any_that_does_not_match():
    errors = [OSError(1), OSError(2), KeyError(), OSError(3)]
    get = Service(*errors).site()
    outcomes = [await settle(retry(get(), attempts=2, on=OSError)) for _ in range(2)]
    outcomes.append(await settle(retry(get())))
    assert [outcome.error for outcome in outcomes] == errors[1:]


@virtual
async def test_settle_publishes_exactly_one_outcome():
    (outcome,) = await collect(settle(after(1, None) | after(2, "b") | forever(), item="i"))
    assert (outcome.ok, outcome.value, outcome.error, outcome.item) == (True, None, None, "i")
    assert outcome
    assert repr(outcome) == "Outcome(value=None, item='i')"


@pytest.mark.parametrize("kind", [OSError, Frozen])
@virtual
async def test_the_value_of_a_failed_outcome_raises_its_error(kind):
    outcome = await settle(crash(0, error := kind()) | forever())
    assert (outcome.ok, bool(outcome), outcome.error, outcome.item) == (False, False, error, None)
    depths = set()
    for _ in range(2):
        with pytest.raises(kind) as caught:
            _ = outcome.value
        assert caught.value is error
        depths.add(len(caught.traceback))
    assert len(depths) == 1


@virtual
async def test_a_silent_halt_settles_as_halted_with_its_own_reasons():
    outcome = await (down() | settle(down(1)))
    assert type(outcome.error) is Halted
    assert [type(error) for error in outcome.error.errors] == [OSError]


@virtual
async def test_outcomes_can_be_compared_and_pickled():
    outcomes = await settle_each(invert, [1, 0])
    assert pickle.loads(pickle.dumps(outcomes)) == outcomes
    assert outcomes[0] != outcomes[1]


@virtual
async def test_a_value_in_an_outcome_that_nobody_gets_is_discarded():
    discarded = []
    get = Service().site(discard=discarded.append)
    assert await collect(take(1, after(2, "first") | settle(get("a")), ordered=True)) == ["first"]
    await collect(timeout(settle_each(lambda n: get(n, n), [1, 9]), 2))
    assert discarded == ["a", 1]


@virtual
async def test_map_each_publishes_one_list_with_each_result_at_its_items_position():
    async def items():
        for n in 4, 1, 2:
            yield n

    clock = Stopwatch()
    assert await collect(map_each(invert, items())) == [[0.25, 1, 0.5]]
    assert clock() == 4
    assert await map_each(lambda n: let(n) | forever(), [None, 2]) == [None, 2]
    assert await collect(map_each(invert, []) | settle_each(invert, [])) == [[], []]


@virtual
async def test_map_each_raises_the_first_failure_with_its_item_and_discards_the_rest():
    discarded, long = [], "x" * 10_000
    get = Service().site(discard=discarded.append)
    steps = {"done": get("done"), long: crash(1, Frozen()), "slow": forever()}
    with pytest.raises(Frozen) as caught:
        await map_each(steps.get, steps)
    assert notes(caught.value).startswith("in map_each, at index 1: 'xxx")
    assert len(notes(caught.value)) < 200
    assert discarded == ["done"]


@virtual
async def test_map_each_raises_a_silent_halt_as_halted_with_its_item():
    with pytest.raises(Halted, match=r"(?s)the item 7 of down halted.*OSError: refused"):
        await map_each(down, [9, 7])


@virtual
async def test_no_failure_of_a_step_stops_settle_each():
    def step(n):
        return {0: invert, 1: down, 2: invert, 3: str}[n](n)

    outcomes = await settle_each(step, range(5))
    assert kinds(outcomes) == [ZeroDivisionError, Halted, 0.5, TypeError, KeyError]
    assert [outcome.item for outcome in outcomes] == [0, 1, 2, 3, 4]
    assert not any(notes(outcome.error) for outcome in outcomes)


@virtual
async def test_a_failure_of_the_items_themselves_does():
    with pytest.raises(ZeroDivisionError):
        await settle_each(invert, numbers_then_failure())


@pytest.mark.parametrize("form", [map_each, settle_each])
@virtual
async def test_the_each_forms_read_lazily(form):
    read, get = itertools.count(), Service().site(limit=3)
    await collect(timeout(form(lambda n: get(n, 1), read), 2.5))
    assert next(read) == 3 * 3 + 3


@virtual
async def test_an_error_that_must_fail_a_scope_still_does():
    once = IVar()

    async def put(value):
        once.put(value)

    with pytest.raises(ConflictError):
        async with scope():
            await settle_each(put, [1, 2])


@pytest.mark.anyio
async def test_progress_draws_a_bar_on_stderr_with_a_count_of_failures(capsys):
    threads = set(threading.enumerate())
    await settle_each(lambda n: let(1 / n), [0, 1, 0])
    assert capsys.readouterr() == ("", "")
    await settle_each(lambda n: let(1 / n), [0, 1, 0], progress=True)
    out, bar = capsys.readouterr()
    assert out == ""
    assert all(part in bar.split("\r")[-1] for part in ("3/3", "2 failed", "\n"))
    assert set(threading.enumerate()) <= threads


@pytest.mark.anyio
async def test_the_bar_of_a_run_that_fails_is_closed_and_needs_no_total(capsys):
    with pytest.raises(ZeroDivisionError):
        await map_each(lambda n: let(1 / n), iter([1, 0, 1]), progress=True)
    assert capsys.readouterr().err.split("\r")[-1].startswith("2it")


class BrokenPipe(io.StringIO):
    def write(self, text):
        raise OSError(errno.EPIPE, "Broken pipe")


def closed_file():
    with open(os.devnull, "w") as file:
        return file


@pytest.mark.parametrize(
    "stderr", [BrokenPipe(), closed_file(), None], ids=["broken", "closed", "none"]
)
@pytest.mark.anyio
async def test_a_bar_that_cannot_be_drawn_costs_no_result(stderr, monkeypatch):
    monkeypatch.setattr(sys, "stderr", stderr)
    assert await map_each(Service().site(limit=1), "ab", progress=True) == ["a", "b"]


@virtual
async def test_map_publishes_a_plain_function_of_each_value():
    assert await collect((after(1, 1) | let(2)).map(str).map(list)) == [["1"], ["2"]]


@pytest.mark.parametrize("options", [{}, {"cache": Cache()}], ids=["plain", "cached"])
@virtual
async def test_each_hands_discard_the_items_that_were_read_and_never_used(options):
    service, jobs, returned = Service(), iter(range(1000)), []
    send = service.site(rate=Rate(4, per=9), **options)
    async with stream(each(jobs, discard=returned.append) >> partial(send, seconds=1)) as sent:
        await anext(sent)
    assert sorted([name for _, name in service.starts] + returned) == list(range(next(jobs)))
    assert returned


@virtual
async def test_leaving_a_stream_hands_back_what_was_not_read():
    async def queue():
        for job in jobs:
            yield job

    async def put_back(job):
        await anyio.sleep(1)
        returned.append(job)

    jobs, returned = iter(range(1000)), []
    async with stream(each(queue(), discard=put_back), buffer=8) as values:
        assert [await anext(values) for _ in range(3)] == [0, 1, 2]
        await anyio.sleep(1)
    assert sorted(returned) == list(range(3, next(jobs)))
    assert len(returned) >= 8


@virtual
async def test_an_item_whose_call_was_answered_from_a_cache_counts_as_used():
    returned, get = [], Service().site(cache=Cache(ttl=9))
    for _ in range(2):
        assert await collect(each("aa", discard=returned.append) >> get) == ["a", "a"]
    assert returned == []


@pytest.mark.anyio
async def test_an_item_whose_job_never_left_its_executors_queue_was_not_used():
    started, release, used, returned = threading.Event(), threading.Event(), [], []

    def work(item):
        used.append(item)
        started.set()
        release.wait(10)

    def put_back(item):
        returned.append(item)
        if len(returned) == 2:
            release.set()

    with ThreadPoolExecutor(1) as pool:
        jobs = each("abc", discard=put_back) >> site(work, executor=pool)
        await (jobs | wait(0) >> site(anyio.to_thread.run_sync)(started.wait))
    assert len(used) == 1
    assert sorted(used + returned) == ["a", "b", "c"]
