"""Which calls are replayed, how each is known, and what becomes of a site's options."""

import asyncio
import enum
import functools
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext
from dataclasses import dataclass
from typing import NamedTuple

import anyio
import attrs
import pydantic
import pytest

from lvish import LSet, UsageError, pedigree, scope
from lvish._journal.file import summarise
from lvish.orc import (
    Breaker,
    Cache,
    Codec,
    JournalError,
    Rate,
    Retry,
    batched,
    call_id,
    collect,
    definition,
    each,
    join,
    journal,
    let,
    map_each,
    observe,
    par,
    settle,
    settle_each,
    site,
    stream,
    timeout,
    where,
)
from tests.journal.service import names, run

pytestmark = pytest.mark.anyio


async def test_equal_calls_in_a_row_each_get_back_their_own(path, service):
    async def program(count):
        return [await service.ask("id") for _ in range(count)]

    assert await run(path, program(2)) == ["id 0", "id 1"]
    assert await run(path, program(3)) == ["id 0", "id 1", "id 2"]
    assert len(service.made()) == 3
    assert await service.ask("id") == "id 3"


async def test_a_call_that_is_added_or_fails_moves_no_other(path, service):
    service.failing = {"a"}
    first = await run(path, settle(service.ask("a")) >> service.ask("b"))
    service.failing = set()
    assert await run(path, settle(service.ask("a")) >> service.ask("b")) == first
    async with journal(path):
        c = await service.ask("c")
    async with journal(path):
        await service.ask("new")
        assert await service.ask("c") == c
    assert service.made() == ["a", "a", "b", "c", "new"]


async def in_branches(part):
    return await collect(par(*(let(n) >> part for n in (0, 1))))


async def in_a_join(part):
    return await join(*(let(n) >> part for n in (0, 1)))


async def in_items(part):
    return await map_each(part, [0, 1])


async def in_forks(part):
    async with scope() as s:
        forks = [s.fork(part, n) for n in (0, 1)]
    return [await fork.get() for fork in forks]


async def in_handlers(part):
    results, numbers = {}, LSet()

    async def handle(n):
        results[n] = await part(n)

    async with scope() as s:
        s.for_each(numbers, handle)
        numbers.add(0)
        numbers.add(1)
    return results


async def in_sites(part):
    return await map_each(site(part, journal=False), [0, 1])


async def in_async_sources(part):
    async def source(n):
        yield await part(n)

    return await collect(each(source(0)) | each(source(1)))


@pytest.mark.parametrize(
    "program", [in_branches, in_a_join, in_items, in_forks, in_handlers, in_sites, in_async_sources]
)
async def test_equal_calls_side_by_side_keep_their_results_in_any_order(path, service, program):
    async def in_order(first):
        done = anyio.Event()

        async def part(n):
            if n != first:
                await done.wait()
            result = await service.ask("id")
            done.set()
            return result

        return await run(path, program(part))

    assert await in_order(0) == await in_order(1)
    assert service.made() == ["id", "id"]


async def test_a_stream_does_not_share_the_place_of_its_reader(path, service):
    async def program(reader_first):
        turn = anyio.Event()
        async with stream(let(0) >> (lambda _: turn.wait()) >> service.ask("id")) as values:
            own = await service.ask("id") if reader_first else None
            turn.set()
            return await anext(values), own or await service.ask("id")

    assert await run(path, program(True)) == await run(path, program(False))


async def test_tasks_that_lvish_did_not_start_are_recorded(path, service):
    for order in ("ab", "ba"):
        async with journal(path), anyio.create_task_group() as tasks:
            for name in order:
                tasks.start_soon(collect, service.ask(name))
    assert service.made() == ["a", "b"]


@pytest.mark.parametrize("anyio_backend", ["asyncio"])
async def test_gather_may_be_given_its_calls_in_another_order(path, service):
    async def program(order):
        return sorted(await asyncio.gather(*(timeout(service.ask(n), 60) for n in order)))

    assert await run(path, program("abc")) == await run(path, program("cab"))
    assert service.made() == ["a", "b", "c"]


async def test_a_scope_around_the_block_changes_no_place_and_no_pedigree(path, service):
    async def forked(name):
        return await service.ask(name), pedigree()

    async def step(name):
        async with scope() as s:
            fork = s.fork(forked, name)
        return await fork.get()

    async def program():
        async with scope() as s:
            fork = s.fork(forked, "a")
        return await fork.get(), await (let("b") >> step)

    (a, at_a), (b, at_b) = await run(path, program())
    assert [at for _, at in await program()] == [at_a, at_b]
    async with scope() as outer:
        outer.fork(anyio.sleep, 0)
        assert [answer for answer, _ in await run(path, program())] == [a, b]


async def test_a_site_that_failed_is_run_again_without_its_recorded_calls(path, service):
    @site
    async def both():
        return [await service.ask("a"), await service.ask("b")]

    service.failing = {"b"}
    with pytest.raises(OSError):
        await run(path, both())
    service.failing = set()
    assert await run(path, both()) == await run(path, both()) == ["a 0", "b 1"]
    assert service.made() == ["a", "b", "b"]


async def test_async_functions_that_are_not_sites_run_again(path, service):
    for _ in range(2):
        await run(path, let("step") >> service.answer)
        await run(path, where(service.answer, let("body")))
    assert service.made() == ["body", "body", "step", "step"]


FORMS = {
    "each": lambda ask, items: collect(each(items) >> ask),
    "map_each": map_each,
    "a lambda": lambda ask, items: map_each(lambda item: timeout(ask(item), 60), items),
    "settle_each": lambda ask, items: settle_each(ask, items).map(lambda o: [e.value for e in o]),
}


@pytest.mark.parametrize("form", FORMS.values(), ids=FORMS)
async def test_input_may_be_reordered_or_extended(path, service, form):
    a, b, a2 = await run(path, form(service.ask, "aba"))
    assert a != a2 and service.made() == ["a", "a", "b"]
    assert await run(path, form(service.ask, "bcaa")) == [b, "c 3", a, a2]
    assert service.made() == ["c"]


async def test_an_item_is_known_by_the_key_of_its_site_or_by_what_has_an_encoding(path, service):
    @attrs.define
    class Job:
        name: str
        lock: object = attrs.Factory(threading.Lock)

    keyed = site(lambda job: service.answer(job.name), key=lambda job: job.name)
    for order in ("ab", "ba"):
        await run(path, map_each(keyed, [Job(name) for name in order]))
        await run(path, map_each(lambda pair: service.ask(pair[1]), [(object(), n) for n in order]))
    assert service.made() == ["a", "a", "b", "b"]


async def test_a_definition_is_known_by_its_other_arguments_beside_a_client(path, service):
    @definition
    def fetch(client, name):
        return service.ask(name)

    for order in ("ab", "ba"):
        async with journal(path):
            for name in order:
                await fetch(object(), name)
    assert service.made() == ["a", "b"]


@pytest.mark.parametrize("awaited", [False, True])
async def test_a_pass_whose_input_has_shrunk_does_not_move_the_next(path, service, awaited):
    async def download(name):
        return await service.ask("download " + name)

    async def parse(name):
        return await service.ask("parse " + name)

    for missing in ("ab", ""):
        async with journal(path):
            await map_each(lambda n: download(n) if awaited else let(n) >> service.ask, missing)
            await map_each(lambda n: parse(n) if awaited else service.ask("parse " + n), "ab")
    assert len(service.made()) == 4


async def test_a_second_run_tries_only_what_raised_halted_or_was_in_flight(path, service):
    service.failing, service.silent, service.slow = {"b"}, {"c"}, {"d"}
    program = each("abcd") >> (lambda name: settle(service.ask(name)))
    async with journal(path), stream(program) as outcomes:
        for _ in range(3):
            await anext(outcomes)
    service.made()
    service.failing = service.silent = service.slow = set()
    assert names(outcome.value for outcome in await run(path, collect(program))) == list("abcd")
    assert service.made() == ["b", "c", "d"]


async def test_a_result_is_on_disk_before_its_step_starts_and_its_slot_is_free(path):
    def on_disk():
        return sum(summarise(path)[0].calls.values())

    @site(limit=1)
    async def count(_):
        return on_disk()

    pairs = await run(path, map_each(lambda n: count(n).map(lambda v: (v, on_disk())), range(5)))
    assert [before for before, _ in pairs] == list(range(5))
    assert all(after > before for before, after in pairs)


async def test_names_and_files_are_separate(path, tmp_path, service):
    async with journal(path, "one"):
        await service.ask("a")
        async with journal(path, "two"):
            assert await service.ask("a") == "a 1"
    assert await run(tmp_path / "other", service.ask("a"), name="one") == "a 2"
    assert await run(path, service.ask("a"), name="one") == "a 0"
    assert await run(path, service.ask("a"), name="two") == "a 1"


# Options


async def test_a_replayed_call_needs_no_slot_no_rate_and_no_breaker(path, service):
    await run(path, map_each(service.ask, "abc"))
    strict = service.site(limit=1, rate=Rate(1, per=3600), breaker=Breaker(failures=1))
    service.failing = {"broken"}
    assert not await settle(strict("broken"))
    assert names(await run(path, map_each(strict, "abc"))) == list("abc")

    limited, service.slow = service.site(limit=1), {"slow"}
    async with stream(limited("slow")):
        await anyio.wait_all_tasks_blocked()
        assert names(await run(path, map_each(limited, "abc"))) == list("abc")
    assert service.made() == ["a", "b", "broken", "c", "slow"]


async def test_a_call_that_timed_out_is_made_again(path, service):
    service.slow = {"a"}
    with pytest.raises(TimeoutError):
        await run(path, service.site(timeout=0.001)("a"))
    service.slow = set()
    assert await run(path, service.site(timeout=60)("a")) == "a 0"


async def test_a_result_that_was_cached_before_the_block_is_recorded(path, service):
    cached = service.site(cache=Cache(ttl=60))
    assert await cached("a") == await run(path, cached("a")) == await run(path, service.ask("a"))


async def test_calls_that_shared_a_flight_or_a_cached_result_are_each_recorded(path, service):
    def program():
        cached = service.site(cache=Cache(ttl=60))
        return join(cached("a"), cached("a")) >> (
            lambda both: cached("a").map(lambda v: (*both, v))
        )

    assert await run(path, program()) == await run(path, program()) == ("a 0",) * 3
    assert service.made() == ["a"]


@pytest.mark.parametrize("journalled", [True, False])
async def test_a_shared_call_outlives_the_block_of_its_first_caller(path, service, journalled):
    @site(cache=Cache())
    async def token():
        started.set()
        await left.wait()
        return await service.ask("a")

    async def leaves():
        with cancelled:
            async with journal(path, "first"):
                await token()
        left.set()

    started, left, cancelled = anyio.Event(), anyio.Event(), anyio.CancelScope()
    async with anyio.create_task_group() as tasks:
        tasks.start_soon(leaves)
        await started.wait()
        async with journal(path, "second") if journalled else nullcontext():
            joined = let(None).map(lambda _: cancelled.cancel())
            assert await join(token(), joined) == ("a 0", None)


@dataclass
class User:
    id: int


async def test_a_batched_call_is_recorded_item_by_item(path):
    batches, missing = [], {2}

    @batched
    async def users(ids: list[int]) -> dict[int, User]:
        batches.append((ids, call_id()))
        return {id: User(id) for id in ids if id not in missing}

    for _ in range(3):
        assert [ended.ok for ended in await run(path, settle_each(users, [1, 2, 3]))] == [1, 0, 1]
    missing.clear()
    assert await run(path, map_each(users, [4, 3, 2, 1])) == [User(n) for n in (4, 3, 2, 1)]
    assert [ids for ids, _ in batches] == [[1, 2, 3], [2], [2], [4, 2]]
    assert batches[1] == batches[2] and len({id for _, id in batches}) == 3


async def test_a_site_in_an_executor_is_recorded_and_has_an_id(path):
    with ThreadPoolExecutor(1) as pool:
        work = site(lambda: (call_id(), threading.get_ident()), executor=pool)
        first = await run(path, work())
    assert await run(path, work()) == first  # The pool takes no more jobs.


@pytest.mark.parametrize("option", [{"journal": False}, {"discard": print}], ids=str)
async def test_some_sites_are_always_called_and_need_no_encoding(path, option):
    @site(**option)
    async def connect(client):
        return object()

    assert await run(path, connect(object())) is not await run(
        path, connect(object()), offline=True
    )
    assert summarise(path)[0].calls == {}


async def test_observers_tell_replayed_calls_from_real_ones(path, service):
    await run(path, service.ask("a"))
    events = []
    with observe(events.append):
        await run(path, service.ask("a"))
        await run(path, service.ask("b"))
    assert [(e.kind, e.label, e.value, e.replayed) for e in events if e.call is not None] == [
        ("call", "answer('a')", ("a",), True),
        ("response", "answer('a')", "a 0", True),
        ("call", "answer('b')", ("b",), False),
        ("response", "answer('b')", "b 1", False),
    ]


async def test_the_progress_bar_counts_what_is_replayed(path, service, capsys):
    await run(path, map_each(service.ask, "abc"))
    await run(path, map_each(service.ask, "abcd", progress=True))
    assert "4/4" in capsys.readouterr().err and len(service.made()) == 4


# call_id


async def test_an_id_lasts_through_attempts_and_resumptions_of_one_call_only(path):
    ids = []

    @site(retry=Retry(2, on=OSError, backoff=0))
    async def charge(cents):
        ids.append(call_id())
        raise OSError

    async def attempts(program):
        ids.clear()
        await program
        assert len(ids) == 4 and len(set(ids)) == 2
        return set(ids)

    twice = settle_each(charge, [5, 5])
    first = await attempts(run(path, twice))
    assert await attempts(run(path, twice)) == first
    others = [await attempts(each) for each in (run(path, twice, name="other"), twice, twice)]
    assert len(first.union(*others)) == 8


async def test_there_is_no_id_outside_a_site(path):
    async with journal(path):
        with pytest.raises(UsageError, match="inside a site"):
            call_id()


# Arguments and results


class Colour(enum.Enum):
    RED = 1
    BLUE = 2


class Pair(NamedTuple):
    left: int
    colour: Colour


@attrs.frozen
class Box:
    pair: Pair


class Model(pydantic.BaseModel):
    size: int
    users: list[User] = []


@pytest.mark.parametrize(
    ("one", "other"),
    [
        (User(1), User(2)),
        (Colour.RED, Colour.BLUE),
        (Pair(1, Colour.RED), Pair(1, Colour.BLUE)),
        (Box(Pair(1, Colour.RED)), Box(Pair(2, Colour.RED))),
        (Model(size=1, users=[User(1)]), Model(size=1)),
        (1, True),
    ],
    ids=lambda value: type(value).__name__,
)
async def test_classes_that_the_annotation_names_need_no_codec(path, one, other):
    made = []

    @site
    async def echo(value) -> User | Box | Model | int:
        made.append(value)
        return value

    for values in ([one, other], [other, one]):
        async with journal(path):
            results = [await echo(value) for value in values]
        assert results == values and list(map(type, results)) == list(map(type, values))
    assert len(made) == 2


class Money:
    def __init__(self, cents):
        self.cents = cents


async def test_a_codec_serves_arguments_and_results(path, service):
    @site
    async def double(money):
        await service.answer("double")
        return Money(2 * money.cents)

    codecs = [Codec("money", Money, encode=lambda money: money.cents, decode=Money)]
    for _ in range(2):
        assert (await run(path, double(Money(2)), codecs=codecs)).cents == 4
    assert service.made() == ["double"]


async def test_a_result_is_recorded_as_it_was_returned(path):
    @site
    async def listing():
        return [1]

    for _ in range(2):
        async with journal(path):
            items = await listing()
            assert items == [1]
            items.append(2)


async def test_arguments_are_not_stored(path):
    @site
    async def login(password):
        return "a welcome"

    await run(path, login("hunter2"))
    assert b"a welcome" in path.read_bytes() and b"hunter2" not in path.read_bytes()


async def test_an_argument_with_no_encoding_is_refused_before_the_call(path, service):
    with pytest.raises(TypeError, match=r"Service\.answer.*type object.*site\(key="):
        await run(path, service.ask(object()))
    assert service.made() == []
    for _ in range(2):
        await run(path, service.site(key=lambda client: "any")(object()))
    assert len(service.made()) == 1


async def test_a_methods_self_counts_as_its_class_unless_there_is_a_key(path):
    class Client:
        def __init__(self, account):
            self.account = account

        @site
        async def get(self):
            return self.account

        @site(key=lambda self: self.account)
        async def get_own(self):
            return self.account

        @batched
        async def get_all(self, items):
            return [self.account for _ in items]

    class Other(Client):
        pass

    def calls(client):
        return join(client.get(), client.get_own(), client.get_all(0))

    assert await run(path, calls(Client("a"))) == ("a", "a", "a")
    assert await run(path, calls(Client("b"))) == ("a", "b", "a")
    assert await run(path, calls(Other("c"))) == ("c", "c", "c")


async def test_an_argument_named_cls_counts_by_its_value(path):
    @site
    async def describe(cls):
        return repr(cls)

    for cls in ("cat", "dog", int, float):
        assert await run(path, describe(cls)) == repr(cls)


async def test_what_a_partial_fixes_counts(path, service):
    for name in "aba":
        assert names([await run(path, site(functools.partial(service.answer, name))())]) == [name]
    assert service.made() == ["a", "b"]


@pytest.mark.parametrize(
    ("module", "name"), [("__mp_main__", "f.<lambda>"), ("__main__", "f.<listcomp>.<lambda>")]
)
async def test_a_sites_name_is_the_same_in_any_process_and_version(path, service, module, name):
    def named(module, name):
        def fn():
            return service.answer("a")

        fn.__module__, fn.__qualname__ = module, name
        return site(fn)()

    assert await run(path, named(module, name)) == await run(path, named("__main__", "f.<lambda>"))


# Offline


async def test_offline_replays_or_raises_and_changes_nothing(path, service):
    await run(path, service.ask("a"))
    before = path.read_bytes()
    async with journal(path, offline=True):
        assert await service.ask("a") == "a 0"
        for name in "ab":
            with pytest.raises(JournalError, match=r"Service\.answer is not in the journal"):
                await service.ask(name)
    assert service.made() == ["a"] and path.read_bytes() == before
