"""Each policy's state machine alone, with no event loop, against a reference that is plain."""

import math
from collections import Counter

import pytest
from hypothesis import given
from hypothesis import strategies as st

from lvish.orc import Retry
from lvish.orc._engine.calls import NOTHING
from lvish.orc._policies.batch import split
from lvish.orc._policies.breaker import Circuit
from lvish.orc._policies.cache import Results
from lvish.orc._policies.quotas import Claim, pin
from lvish.orc._policies.rate import Window
from lvish.orc._policies.retry import next_wait

SIZE = 3
FEW = st.integers(0, SIZE)
NEEDS = st.dictionaries(st.sampled_from("abc"), FEW, min_size=1)


def some(strategy):
    return st.lists(strategy, min_size=10, max_size=40)


def in_use(granted):
    return sum(map(Counter, granted), Counter())


@given(some(NEEDS | st.integers(0, 99)))
def test_quotas_are_never_overdrawn_and_lose_nothing_and_hold_nobody_back_without_cause(events):
    table, needs, claims, granted = {}, {}, {}, set()

    def give_up(owner):
        claim = claims.pop(owner)
        granted.discard(owner)
        heirs = claim.give_up()
        for quota in claim.costs:
            quota.unpin()
        assert len(heirs) == len(set(heirs) & claims.keys() - granted)
        granted.update(heirs)

    for owner, event in enumerate(events):
        if isinstance(event, dict):
            needs[owner] = event
            claims[owner] = Claim(owner, {pin(table, key, SIZE): n for key, n in event.items()})
            if claims[owner].queue is None:
                granted.add(owner)
        elif claims:
            give_up(list(claims)[event % len(claims)])

        used = in_use(needs[owner] for owner in granted)
        assert max(used.values(), default=0) <= SIZE
        # Only keys that somebody needs are remembered.
        assert {key: quota.free for key, quota in table.items()} == {
            key: SIZE - used[key] for owner in claims for key in needs[owner]
        }
        # A claim waits only for a quota that is too full for it, or behind one who waits for that.
        in_the_way = set()
        for owner in sorted(claims.keys() - granted):
            too_full = {key for key, n in needs[owner].items() if used[key] + n > SIZE}
            alike = [o for o in claims if o < owner and list(needs[o]) == list(needs[owner])]
            assert too_full or in_the_way & needs[owner].keys() or set(alike) - granted
            in_the_way |= too_full
        # Those who need the same quotas are served as they came.
        for owner in granted:
            assert all(o in granted for o in claims if o < owner and [*needs[o]] == [*needs[owner]])

    while claims:
        give_up(min(granted))
    assert table == {}


def earliest_starts(arrivals, per):
    """One by one, each at the first whole second at which its window has room."""
    starts = []
    for time, key, cost in arrivals:
        before = [(start, spent) for start, other, spent in starts if other == key]
        time = max([time, *(start for start, _ in before)])
        while cost + sum(spent for start, spent in before if start > time - per) > SIZE:
            time += 1
        starts.append((time, key, cost))
    return starts


@given(some(st.tuples(st.integers(0, 30), st.sampled_from("ab"), FEW)), st.integers(1, 8))
def test_no_window_is_over_the_rate_and_nothing_waits_longer_than_that_needs(arrivals, per):
    arrivals.sort(key=lambda arrival: arrival[0])
    window, claims, starts = Window(), [], {}

    def start(index, now):
        starts[index] = (now, *arrivals[index][1:])
        window.spend(*next(iter(claims[index].costs.items())), now + per)

    def run_until(end):
        while (now := window.next_return()) <= end:
            for index in window.advance(now):
                start(index, now)

    for index, (now, key, cost) in enumerate(arrivals):
        run_until(now)
        claims.append(Claim(index, {pin(window.table, key, SIZE): cost}))
        if claims[index].queue is None:
            start(index, now)
    run_until(1e9)

    assert [starts[index] for index in range(len(arrivals))] == earliest_starts(arrivals, per)
    for opens, key, _ in starts.values():
        inside = [c for time, k, c in starts.values() if k == key and opens <= time < opens + per]
        assert sum(inside) <= SIZE
    assert (window.table, window.next_return()) == ({}, math.inf)


SECONDS = st.just(0) | st.floats(1e-6, 1e6)


@given(st.integers(1, 5000), st.integers(1, 5000), SECONDS, SECONDS, SECONDS, st.floats(0, 1))
def test_a_wait_is_half_to_all_of_the_doubled_backoff_or_what_was_asked(
    attempts, failed, backoff, max_wait, asked, chance
):
    wait = next_wait(Retry(attempts, OSError, backoff, max_wait), failed, asked, chance)
    if failed >= attempts or asked > max_wait:
        assert wait is None
    else:
        longest = min(backoff, max_wait)
        for _ in range(failed - 1):
            longest = min(2 * longest, max_wait)
        assert max(asked, longest / 2) <= wait <= max(asked, longest)


class PlainCircuit:
    def __init__(self, most, reset):
        self.most, self.reset = most, reset
        self.state, self.in_a_row, self.heeded = "closed", 0, set()

    def admit(self, call, now):
        if self.state == "open" and now >= self.opened + self.reset:
            self.state = "trying"
        elif self.state != "closed":
            return False
        self.heeded.add(call)
        return True

    def record(self, call, succeeded, now):
        if call not in self.heeded:
            return
        if succeeded:
            self.state, self.in_a_row = "closed", 0
        elif succeeded is None:
            self.state = "open" if self.state == "trying" else "closed"
        else:
            self.in_a_row += 1
            if self.state == "trying" or self.in_a_row == self.most:
                self.state, self.opened, self.heeded = "open", now, set()


ENDING = st.tuples(st.integers(0, 9), st.sampled_from([False, False, True, None]))


@given(some(st.tuples(FEW, st.none() | ENDING)), st.integers(1, 3), st.integers(0, 6))
def test_a_circuit_admits_whom_a_plain_breaker_would(events, most, reset):
    circuit, plain, flying, now = Circuit(most, reset), PlainCircuit(most, reset), [], 0
    for call, (seconds, ending) in enumerate(events):
        now += seconds
        if ending is None or not flying:
            era = circuit.admit(now)
            assert (era is not None) == plain.admit(call, now)
            if era is not None:
                flying.append((call, era))
        else:
            ended, era = flying.pop(ending[0] % len(flying))
            circuit.record(era, ending[1], now)
            plain.record(ended, ending[1], now)


@given(some(st.tuples(FEW, st.sampled_from("abcd"))), st.integers(0, 12), st.integers(1, 4))
def test_results_are_fresh_and_are_dropped_only_when_stale_or_crowded_out(calls, ttl, size):
    results, made, history, now = Results(ttl, size), {}, "", 0
    for index, (seconds, key) in enumerate(calls):
        now += seconds
        fresh = key in made and now < made[key][0] + ttl
        uncrowded = len(set(history.rpartition(key)[2])) < size
        if (result := results.get(key, now)) is NOTHING:
            assert not (fresh and uncrowded)
            made[key] = (now, index)
            results.put(key, index, now)
        else:
            assert fresh
            assert result == made[key][1]
        history += key
        assert len(results._kept) <= size
    results.put("last", None, now + ttl)
    assert list(results._kept) == ["last"] * (ttl > 0)


ANSWER = st.none() | st.integers() | st.builds(OSError)


def share(answer):
    return (NOTHING, answer) if isinstance(answer, OSError) else (answer, None)


@given(st.lists(FEW, max_size=4), st.lists(ANSWER, max_size=4))
def test_a_sequence_is_shared_out_by_position(items, answer):
    if len(items) == len(answer):
        assert split("f", items, answer) == [share(each) for each in answer]
    else:
        with pytest.raises(ValueError, match=f"{len(answer)} results for {len(items)} items"):
            split("f", items, answer)


@given(st.lists(FEW), st.dictionaries(FEW, ANSWER))
def test_a_mapping_is_shared_out_by_item(items, answer):
    for item, (result, error) in zip(items, split("f", items, answer), strict=True):
        if item in answer:
            assert (result, error) == share(answer[item])
        else:
            assert (result, type(error), error.args) == (NOTHING, KeyError, (item,))
