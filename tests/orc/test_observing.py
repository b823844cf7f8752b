"""Observers, the text timeline and the Chrome trace."""

import itertools
import json

import pytest

from lvish.orc import (
    Event,
    collect,
    each,
    first,
    let,
    observe,
    site,
    timeline,
    timeout,
    write_chrome_trace,
)
from tests.orc.clock import after, down, forever, virtual


async def watch(f):
    events = []
    with observe(events.append):
        await collect(f)
    return events


def race():
    return first(down(1) | after(2, "won") | forever()) >> (lambda x: after(2, x.upper()))


@virtual
async def test_an_observer_gets_each_event_with_its_time():
    events = await watch(race())
    assert [(e.kind, e.site, round(e.time - events[0].time)) for e in events] == [
        ("call", "down", 0),
        ("call", "after", 0),
        ("call", "forever", 0),
        ("halt", "down", 1),
        ("response", "after", 2),
        ("kill", "forever", 2),
        ("call", "after", 2),
        ("response", "after", 4),
        ("publish", None, 4),
    ]
    assert [e.call - events[0].call for e in events[:-1]] == [0, 1, 2, 0, 1, 2, 3, 3]
    assert [events[i].value for i in (1, 4, 8)] == [(2, "won"), "won", "WON"]
    assert isinstance(events[3].value, OSError)


@virtual
async def test_a_call_is_reported_when_it_gets_its_slot():
    limited = site(after.__wrapped__, limit=1)
    events = await watch(timeout(each(range(5)) >> (lambda x: limited(2, x)), 3))
    assert [e.kind for e in events if e.site] == ["call", "response", "call", "kill"]


@pytest.mark.anyio
async def test_observers_nest_and_end_with_their_block():
    outer, inner = [], []
    with observe(outer.append):
        with observe(inner.append):
            await let(1)
        await let(2)
    await let(3)
    assert [[e.value for e in events] for events in (outer, inner)] == [[1, 2], [1]]


@pytest.mark.anyio
async def test_a_failing_observer_fails_the_run():
    with pytest.raises(ZeroDivisionError), observe(lambda event: 1 / 0):
        await forever()


@virtual
async def test_timeline():
    assert timeline(await watch(race()), width=9).splitlines() == [
        "down(1)          --x         1000 ms  raised OSError",
        "after(2, 'won')  ----|       2000 ms  'won'",
        "forever()        ----/       2000 ms  killed",
        "after(2, 'WON')      ----|   4000 ms  'WON'",
        "publish                  *   4000 ms  'WON'",
    ]
    assert timeline([]) == ""


class Hostile:
    def __repr__(self):
        return '"}]\n\x1b[2J\ud800'


HOSTILE = [
    Event("call", 0, (), 0, "f", repr(Hostile())),
    Event("response", 1, Hostile(), 0, "f", repr(Hostile())),
]


def test_users_text_stays_text(tmp_path):
    assert timeline(HOSTILE).isprintable()
    write_chrome_trace(HOSTILE, tmp_path / "trace.json")
    record = json.loads((tmp_path / "trace.json").read_text())["traceEvents"][0]
    assert record["name"] == record["args"]["outcome"] == repr(Hostile())


@virtual
async def test_slices_of_a_chrome_trace_never_overlap_on_a_track(tmp_path):
    write_chrome_trace(await watch(race()), tmp_path / "trace.json")
    records = json.loads((tmp_path / "trace.json").read_text())["traceEvents"]
    slices = [record for record in records if record["ph"] == "X"]
    assert [(s["cat"], s["ts"], s["dur"]) for s in slices] == [
        ("halt", 0, 1_000_000),
        ("response", 0, 2_000_000),
        ("kill", 0, 2_000_000),
        ("response", 2_000_000, 2_000_000),
    ]
    for a, b in itertools.combinations(slices, 2):
        assert a["tid"] != b["tid"] or a["ts"] + a["dur"] < b["ts"]
    assert [record["ts"] for record in records if record["ph"] == "i"] == [4_000_000]


@pytest.mark.anyio
async def test_an_argument_that_cannot_be_printed_does_not_fail_an_observed_run():
    events, huge = [], 10**5000
    with observe(events.append):
        assert await after(0, huge) == huge
    assert events[0].label.startswith("after(0, <int ")
