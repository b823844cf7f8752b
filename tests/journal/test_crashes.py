"""Crash random programs at every commit, resume them under other schedules, and check the story.

A crash keeps the disk and the world's log as they were at that moment, and nothing else. The checks
read only the log, the results and whether an answer's serial is somewhere on the disk.
"""

import os
import re
from collections import defaultdict
from contextlib import suppress
from random import Random
from typing import NamedTuple

import anyio
import pytest

from lvish import orc
from lvish._journal.writer import Writer
from lvish.orc import JournalError, collect, journal
from lvish.orc._engine.places import Place
from lvish.orc._replay.choices import Choice
from lvish.orc._replay.deeds import RecordedDeed
from lvish.orc._replay.items import Placing
from tests.journal.programs import CODECS, TooMany, World, generate, origin, possible
from tests.journal.simulation import Disk, later, mounted, simulate

PROGRAMS = 2500 if os.environ.get("LVISH_SOAK") else 150
MOST_CRASHES = 60  # A program with more is left out.

CALLS = {"call", "equal", "book", "batch", "patient", "flaky", "retry", "nested"}
SAGAS = {"saga", "doomed"}
UNSTEADY = {"unrecorded", "flaky", "retry", "settle", "down", "book", "recover", "handlers"}
UNSTEADY |= {"pages", *SAGAS}


class State(NamedTuple):
    records: dict
    log: list


def run(program, state, seed, cancel_after=None):
    """Return the result, the state at the end, and that at each point where it could crash."""
    records, log, crashes = dict(state.records), list(state.log), []
    world = World(seed, log)
    latencies = world.random.choice([[0], [0, 0.25], [0.25, 1, 4]])

    def crash():
        if (state := State(dict(records), list(log))) not in crashes[-1:]:
            crashes.append(state)

    async def main():
        with anyio.move_on_after(cancel_after):
            async with journal("simulated", codecs=CODECS):
                return await collect(world.build(program))

    with mounted(Disk(records, lambda: world.random.choice(latencies), crash)):
        result = simulate(main, seed)
    return result, State(records, log), crashes


class Story:
    """What had happened `before` a crash, and what happened `after`."""

    def __init__(self, program, crash, end):
        self.nodes, self.around = {}, {}
        self._index(program, ())
        self.disk = b"".join(record.value for record in crash.records.values())
        self.log = end.log
        self.before, self.after = end.log[: len(crash.log)], end.log[len(crash.log) :]
        self._given = self.events(end.log, "given")
        self.undone = {detail[0] for what, _, detail in end.log if what == "undo"}

    def _index(self, node, around):
        self.nodes[node.name], self.around[node.name] = node, around
        for part in node.parts:
            self._index(part, (*around, node))

    def node(self, address):
        return self.nodes[address.rpartition("/")[2].rstrip("!")]

    def kinds_around(self, address):
        return {node.kind for node in self.around[self.node(address).name]}

    def lasting(self, address):
        """Whether this part was always given the same, and nothing in it was undone."""
        given = set(self._given[address.rstrip("!")])
        return len(given) == 1 and not any(within(undone, address) for undone, _ in self.undone)

    def events(self, log, *kinds):
        found = defaultdict(list)
        for what, address, detail in log:
            if what in kinds:
                found[address].append(detail)
        return found

    def made_again_within(self, address):
        """The calls in this part that were made after the crash, and not because they failed."""
        return [
            call
            for call in self.events(self.after, "start")
            if within(call, address)
            and self.lasting(call)
            and self.node(call).kind in CALLS - {"flaky", "retry"}
        ]


def within(address, outer):
    return address == outer or address.startswith((outer + "/", outer + "(", outer + "#"))


def no_recorded_call_is_repeated(story):
    started, seen = story.events(story.after, "start"), story.events(story.before, "seen")
    for address, results in story.events(story.before, "return").items():
        for result in results:
            known = result[1].encode() in story.disk or result in seen[address]
            if known and story.lasting(address) and story.node(address).kind in CALLS:
                assert address not in started, f"{address} was made again"
    for address, values in seen.items():
        if values and story.node(address).kind == "nested" and story.lasting(address):
            assert not story.made_again_within(address), f"{address} was made again"


def each_call_keeps_its_own_result(story):
    for address, values in story.events(story.log, "seen").items():
        if (kind := story.node(address).kind) in CALLS - {"nested"}:
            assert {shape for shape, _ in values} == {address}, f"{address} got another's result"
        if kind in CALLS and story.lasting(address):
            assert len(set(values)) == 1, f"{address} changed its result"


def no_choice_changes(story):
    before, after = (story.events(log, "seen", "bound") for log in (story.before, story.after))
    for address, values in before.items():
        node = story.node(address)
        count = node.n if node.kind in ("take", "ordered") else 1
        if node.kind in ("first", "take", "ordered", "hedge", "quorum", "join"):
            old, new = (
                [winner(node, shape) for shape, _ in seen] for seen in (values, after[address])
            )
            if story.lasting(address):
                assert len({*old, *new}) <= count, f"{address} has another winner"
                common = [shape for shape in new if shape in old]
                assert common == [s for s in dict.fromkeys(old) if s in new], f"{address} reordered"
                if len(set(old)) == count:
                    assert not story.made_again_within(address), f"a loser of {address} was called"
    for address, values in story.events(story.log, "bound").items():
        if story.lasting(address):
            assert len({origin(shape) for shape, _ in values}) == 1, f"{address} was bound anew"
    for address in story.events(story.before, "fell"):
        given_up = f"{address}/{story.node(address).parts[0].name}"
        if story.lasting(address):
            assert not after[given_up], f"{address} did not fall back again"
            assert given_up not in story.events(story.after, "start"), f"{given_up} was made again"


def winner(node, shape):
    """A choice holds no value, so this leaves out what is within each value that won."""
    if node.kind not in ("join", "quorum"):
        return origin(shape)
    members = shape.partition("[")[2][:-1]
    while "[" in members:
        members = re.sub(r"\[[^][]*]", "", members)
    return members


def ids_tell_calls_apart(story):
    owners, ids = defaultdict(set), defaultdict(set)
    for address, starts in story.events(story.log, "start").items():
        for argument, call_id in starts:
            if call_id is not None:
                owners[call_id].add(address)
                ids[address, argument].add(call_id)
    for address, undos in story.events(story.log, "undo").items():
        for result, call_id in undos:
            owners[call_id].add(result)
            ids[address, result].add(call_id)
    for (address, _), known in ids.items():
        if story.lasting(address) and story.node(address).kind != "retry":
            assert len(known) == 1, f"{address} changed its id"
            assert len(owners[min(known)]) == 1, f"{address} shares its id"


def sagas_leave_nothing_behind(story):
    undoing, owed = set(), set()
    for index, (what, address, detail) in enumerate(story.log):
        if what == "undo":
            undoing.add(detail[0])
            assert story.kinds_around(address) & SAGAS, f"{address} was undone with no saga"
            if index < len(story.before):
                owed.add(detail[0])
        elif what == "undone":
            owed.discard(detail)
        elif what == "seen":
            assert not any(serial in detail[1] for _, serial in undoing), f"{address} was undone"
        elif what == "start" and index >= len(story.before):
            assert not owed, "a call came before an owed undo"
    finished = {detail for what, _, detail in story.log if what == "undone"}
    for address, results in story.events(story.log, "return").items():
        if story.node(address).kind == "book" and "doomed" in story.kinds_around(address):
            for result in results:
                lost = ("return", address, result) in story.before
                lost &= result[1].encode() not in story.disk
                assert lost or result in finished, f"{address} was never undone"


CHECKS = [
    no_recorded_call_is_repeated,
    each_call_keeps_its_own_result,
    no_choice_changes,
    ids_tell_calls_apart,
    sagas_leave_nothing_behind,
]


def may_lose_a_winner(node, sensitive=False):
    """Whether a timeout that did not expire, or a source's items, rest on what is not recorded."""
    if sensitive and node.kind in UNSTEADY:
        return True
    sensitive |= node.kind in ("timeout", "pages")
    return any(may_lose_a_winner(part, sensitive) for part in node.parts)


def resume(program, crash, seed, results):
    try:
        result, end, crashes = run(program, crash, seed)
    except JournalError as error:
        if crash.records and "recorded winner" in str(error) and may_lose_a_winner(program):
            return crash, []
        raise
    story = Story(program, crash, end)
    for check in CHECKS:
        check(story)
    assert tuple(shape for shape, _ in result) in results, "no unbroken run gives this result"
    assert not any(s in serials for _, s in story.undone for _, serials in result), "it was undone"
    return end, crashes


def crash_everywhere(seed):
    """Return how many times the program of `seed` was resumed."""
    program, random = generate(seed), Random(seed)
    try:
        results = possible(program)
    except TooMany:
        return 0
    seeds = iter(range(seed * 1001, (seed + 1) * 1001))
    try:
        end, crashes = resume(program, State({}, []), next(seeds), results)
        if len(crashes) > MOST_CRASHES:
            return 0
        _, cancelled, _ = run(program, State({}, []), next(seeds), random.randint(0, 12) / 2)
        for crash in [*crashes, end, cancelled]:
            _, more = resume(program, crash, next(seeds), results)
            if more and random.random() < 0.2:
                resume(program, random.choice(more), next(seeds), results)
    except Exception as error:
        error.add_note(f"in program {seed}: {program}")
        raise
    return len(crashes) + 2


@pytest.mark.parametrize("part", range(10))
def test_a_program_resumes_from_a_crash_at_any_commit(part):
    assert sum(map(crash_everywhere, range(part, PROGRAMS, 10))) > PROGRAMS / 2


def _done_before_the_commit(submit):
    def planted(writer, changes, done):
        submit(writer, changes, lambda error: None)
        later(0, lambda: done(None))

    return planted


def _dropping_a_second_equal_item(emit):
    def planted(placing, token, value):
        if getattr(value, "index", None) == 1 and placing._seen:
            return token.halt()
        return emit(placing, token, value)

    return planted


async def _nothing(*_, **__):
    pass


def _for_kind(prefix):
    """Plants a `Choice.write` that forgets the choices of one kind, known by their records."""
    return lambda write: (
        lambda choice, value, number=0: prefix(value) or write(choice, value, number)
    )


BUGS = {
    "was made again": (Writer, "submit", _done_before_the_commit),
    "got another's result": (Place, "within", lambda own: lambda at, step: own(at, step[:1])),
    "has another winner": (Choice, "write", _for_kind(lambda record: not record.isdigit())),
    "did not fall back": (Choice, "write", _for_kind(bytes.isdigit)),
    "a loser of": (Place, "branch", lambda _: Place.beside_others),
    "changed its id": (orc, "call_id", lambda _: lambda: os.urandom(8)),
    "shares its id": (orc, "call_id", lambda _: lambda: "the same"),
    "was undone": (RecordedDeed, "owing", lambda _: lambda deed: ()),
    "before an owed undo": (orc._journal, "finish_undos", lambda _: _nothing),
    "was never undone": (orc._journal, "undo_strays", lambda _: _nothing),
    "no unbroken run": (Placing, "__call__", _dropping_a_second_equal_item),
}


@pytest.mark.parametrize("complaint", BUGS)
def test_a_planted_bug_is_found(complaint, monkeypatch):
    owner, name, plant = BUGS[complaint]
    monkeypatch.setattr(owner, name, plant(getattr(owner, name)))
    for seed in range(600):
        with suppress(JournalError):
            try:
                crash_everywhere(seed)
            except AssertionError as error:
                if complaint in str(error):
                    return
    pytest.fail("no program showed it")
