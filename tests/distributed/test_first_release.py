"""The keys that the first release wrote, from format_1.json, open whole and can be worked on."""

import json
from pathlib import Path

import pytest
import valkey

from lvish import ConflictError, ConsumedError, FrozenError
from tests.distributed.make_format_1 import CODECS, STATES
from tests.distributed.waiting import outcome
from tests.redis_server import HOST

pytestmark = [pytest.mark.anyio, pytest.mark.parametrize("anyio_backend", ["asyncio"])]

COMMANDS = json.loads(Path(__file__).with_name("format_1.json").read_text())


@pytest.fixture
async def store(join, server, prefix):
    with valkey.Valkey(HOST, server.port) as client:
        for verb, key, *rest in COMMANDS:
            client.execute_command(verb, key.replace("lvish:", prefix), *rest)
    async with join(codecs=CODECS) as store:
        yield store


async def test_every_state_opens_whole(store):
    for name, (lattice, state) in STATES.items():
        assert await store.lvar(name, lattice).freeze() == state
    await store.counter("count").bump(4)
    assert await store.counter("count").freeze() == 9


async def test_every_ending_stands(store):
    assert type(await outcome(store.lset("frozen").add, 3)) is FrozenError
    assert type(await outcome(store.lset("consumed").freeze)) is ConsumedError
    assert repr(await outcome(store.lset("failed").freeze)) == "KeyError('k')"
    assert type(await outcome(store.ivar("conflict").get)) is ConflictError


@pytest.mark.parametrize("name", ["set", "once", "groups", "trimmed"])
async def test_for_each_finds_every_member(store, name):
    lattice, state = STATES[name]
    found = []
    await store.lvar(name, lattice).for_each(lambda member, *_: found.append(member))
    assert sorted(map(repr, found)) == sorted(map(repr, state))


@pytest.mark.parametrize(("name", "held"), [("half made", set()), ("half put", {1, 2})])
async def test_a_write_that_was_refused_halfway_is_finished(store, name, held):
    found = set()
    await store.lset(name).add(3)
    await store.lset(name).for_each(found.add)
    assert await store.lset(name).freeze() == found == {*held, 3}


async def test_writers_of_both_releases_do_not_take_turns_at_new_eras(store, server, prefix):
    state = f"{prefix}{{groups}}:state"
    run = server.call("HGET", state, "run")
    for n in range(3):
        await store.lvar("groups", STATES["groups"][0]).put({"a": {10 + n}})
    assert server.call("HGET", state, "run") == run
    assert sum(field.startswith(b"era:") for field in server.call("HKEYS", state)) == 1
