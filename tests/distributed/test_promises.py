"""What Redis does not promise: a lasting role, a quick link, or a script that is rolled back."""

import re
from functools import partial
from pathlib import Path

import anyio
import pytest

from lvish import scope
from lvish.distributed import DataLossError, StoreError, VanishedError, _replica, connect
from lvish.lattices import Max, Prefix
from tests.distributed.relay import running_relay
from tests.distributed.waiting import outcome, reader_is_blocked, replicate, until
from tests.redis_server import HOST, free_port, running_server

pytestmark = [pytest.mark.anyio, pytest.mark.parametrize("anyio_backend", ["asyncio"])]

MANUAL = (Path(__file__).parents[2] / "docs" / "redis.md").read_text()
LONG = "x" * 20_000


@pytest.fixture
def a(tmp_path_factory):
    with running_server(tmp_path_factory.mktemp("a")) as server:
        yield server


@pytest.fixture
def b(tmp_path_factory):
    with running_server(tmp_path_factory.mktemp("b")) as server:
        yield server


def as_user(server, *rules):
    server.call("ACL", "SETUSER", "app", "reset", "on", ">secret", "~*", "+@all", *rules)
    return server.url.replace("//", "//app:secret@")


async def test_losses_are_reported_after_failing_over_and_back(a, b):
    async with connect(a.url) as store:
        for name in ("lossy", "whole"):
            await store.lset(name).add("kept")
        await replicate(b, a)
        b.call("REPLICAOF", "NO", "ONE")
        for name in ("lossy", "new"):
            await store.lset(name).add("lost")
        await replicate(a, b)
        a.call("REPLICAOF", "NO", "ONE")
        async with connect(a.url) as other:
            await other.lset("lossy").add("later")
        assert type(await outcome(store.lset("lossy").freeze)) is DataLossError
        assert type(await outcome(store.lset("new").freeze)) is VanishedError
        assert await store.lset("whole").freeze() == {"kept"}


async def test_a_connection_that_outlives_its_servers_history_starts_a_new_era(a):
    async with connect(a.url) as store:
        await store.lset("x").add(1)
        before = a.call("HGET", "lvish:{x}:state", "era")
        a.call("REPLICAOF", HOST, free_port())
        a.call("REPLICAOF", "NO", "ONE")
        await store.lset("x").add(2)
        assert int(a.call("HGET", "lvish:{x}:state", "era")) > int(before)


async def test_a_scan_that_meets_a_restart_misses_nothing(own_server, monkeypatch):
    pages, apply = [], _replica.Replica._apply

    def restart_halfway(self, fields):
        pages.append(apply(self, fields))
        if len(pages) == 10:
            own_server.kill()
            own_server.start()

    monkeypatch.setattr(_replica, "_FIELDS_PER_SCAN", 100)
    monkeypatch.setattr(_replica.Replica, "_apply", restart_halfway)
    async with connect(own_server.url) as store:
        await store.lset("x").put(range(2000))
        assert await store.lset("x").freeze() == set(range(2000))


def _config(*settings):
    return [("CONFIG", "SET", *settings)]


PASSING = {
    "UNBLOCKED": ([("REPLICAOF", HOST, "PORT")], [("REPLICAOF", "NO", "ONE")]),
    "MASTERDOWN": (
        [*_config("replica-serve-stale-data", "no"), ("REPLICAOF", HOST, "PORT")],
        [("REPLICAOF", "NO", "ONE")],
    ),
    "NOREPLICAS": (_config("min-replicas-to-write", 1), _config("min-replicas-to-write", 0)),
}


async def carry_on_across(server, reply, begin, end):
    async with connect(server.url) as store, scope() as s:
        waiter = s.fork(store.ivar("x").get)
        await reader_is_blocked(server)
        await begin()
        s.fork(store.ivar("x").put, 1)
        await until(lambda: reply.encode() in server.call("INFO", "errorstats"))
        await end()
        assert await waiter.get() == 1


@pytest.mark.parametrize("reply", PASSING)
async def test_waiters_and_writers_outlast_a_passing_reply(a, reply):
    async def send(commands):
        for command in commands:
            a.call(*(free_port() if part == "PORT" else part for part in command))

    await carry_on_across(a, reply, *(partial(send, commands) for commands in PASSING[reply]))


async def test_a_disk_that_cannot_be_written_is_waited_for(a):
    async def spoil():
        (a.directory / "dump.rdb").mkdir()
        a.call("CONFIG", "SET", "save", "3600 1")
        a.call("BGSAVE")
        await until(lambda: b"rdb_last_bgsave_status:err" in a.call("INFO", "persistence"))

    async def repair():
        (a.directory / "dump.rdb").rmdir()
        a.call("SAVE")

    await carry_on_across(a, "MISCONF", spoil, repair)


async def test_a_server_that_is_stuck_in_a_script_is_waited_for(a):
    a.call("CONFIG", "SET", "busy-reply-threshold", 10)
    async with running_relay(a) as relay, connect(relay.url) as store, scope() as s:
        s.fork(outcome, anyio.to_thread.run_sync, a.call, "EVAL", "while true do end", 0)
        while "BUSY" not in str(await outcome(a.call, "PING")):
            await anyio.sleep(0.002)
        s.fork(store.ivar("x").put, 1)
        await until(lambda: relay.connections > 2)
        a.call("SCRIPT", "KILL")
        assert await store.ivar("x").get() == 1


@pytest.mark.parametrize("direction", ["up", "down"])
async def test_a_transfer_that_outlasts_the_timeout_arrives(relay, store, prefix, direction):
    value = "x" * 3_000_000
    relay.bytes_per_second = 3_000_000
    async with connect(relay.url, prefix=prefix, timeout=0.8) as slow:
        writer, reader = (slow, store) if direction == "up" else (store, slow)
        await writer.ivar("loads the script").freeze()
        await writer.ivar("x").put(value)
        assert await reader.ivar("x").get() == value


@pytest.mark.parametrize("keys", [0, 200])
async def test_a_reader_that_is_behind_skips_the_states_between(relay, relayed, store, keys):
    await store.lmap("x", Prefix()).put(dict.fromkeys(range(keys), "a"))
    text = relayed.lmap("x", Prefix())["text"]
    await text.get(())
    for n in range(90):
        await store.lmap("x", Prefix())["text"].put([LONG, *range(n)])
    relay.received = 0
    await text.get([LONG, *range(89)])
    assert relay.received < 2 * len(LONG)


async def test_so_does_a_waiter(relay, relayed, store, server):
    async with scope() as s:
        s.fork(relayed.lvar("x", Prefix()).get, [LONG, *range(89)])
        await reader_is_blocked(server)
        relay.received, relay.flowing = 0, anyio.Event()
        for n in range(90):
            await store.lvar("x", Prefix()).put([LONG, *range(n)])
        relay.flowing.set()
    assert relay.received < 8 * len(LONG)


async def use_everything(store):
    """Return what was handled, after every kind of operation."""
    found = set()
    lset = store.lset("x", ttl=100)
    async with scope() as s:
        s.fork(lset.wait_for, 1)
        await lset.put([0, 1])
        await lset.expire(None)
    async with store.limit("x", 1, lease=0.04).hold():
        await store.rate("x", 1).admit()
        await store.rate("x", 1).hold_back(0.001)
        await lset.for_each(lambda n: found.add(n) or anyio.sleep(0.02), lease=0.04)
    await lset.freeze()
    await store.lmap("y", Max()).put({"k": 1})
    await store.delete("y")
    return found


async def test_the_manuals_acl_rule_allows_everything(a):
    a.call(*re.search(r"^ACL SETUSER app .*", MANUAL, re.MULTILINE)[0].split())
    url = a.url.replace("//", "//app:secret@") + "/1"
    async with connect(url) as store, scope() as s:
        s.fork(store.ivar("first").get)
        await reader_is_blocked(a)
        assert await use_everything(store) == {0, 1}
        await store.ivar("first").put(1)
    assert a.call("ACL", "LOG") == []


async def test_whichever_command_is_refused_the_lvar_stays_whole(a):
    scripts = Path(_replica.__file__).with_name("_lua").glob("*.lua")
    text = "".join(path.read_text() for path in scripts)
    commands = sorted(set(re.findall(r"redis\.call\('(\w+)'", text)))
    refused = set()
    for command in commands:
        url = as_user(a, f"-{command}")
        for existing in (False, True):
            prefix, found = f"{command}{existing}", set()
            async with connect(a.url, prefix=prefix) as full, connect(url, prefix=prefix) as store:
                if existing:
                    await full.lset("x").add(1)
                    a.call("HSET", f"{prefix}{{x}}:state", "run", "an earlier server")
                lset = store.lset("x", ttl=100)
                for operation in (
                    partial(lset.add, 2),
                    partial(lset.expire, None),
                    partial(lset.for_each, found.add, lease=0.01),
                ):
                    if isinstance(error := await outcome(operation), Exception):
                        assert type(error) is StoreError
                        refused.add(command)
                await full.lset("x").add(3)
                await full.lset("x").for_each(found.add, lease=1)
                assert await full.lset("x").freeze() == found
                last = a.call("XREVRANGE", f"{prefix}{{x}}:log", "+", "-", "COUNT", 1)[0][0]
                assert last == b"-".join(a.call("HMGET", f"{prefix}{{x}}:state", "era", "seq"))
    assert refused >= {"HSET", "XADD", "PERSIST", "PEXPIRE", "XACK", "XGROUP", "HSETNX"}


async def test_a_loss_is_reported_though_a_writer_without_info_has_made_up_the_count(a):
    async with connect(a.url) as store:
        await store.lset("x").add("saved")
        a.call("SAVE")
        await store.lset("x").add("lost")
        a.kill()
        a.start()
        async with connect(as_user(a, "-info")) as restricted:
            await restricted.lset("x").add("later")
        assert type(await outcome(store.lset("x").freeze)) is DataLossError


async def test_writers_with_and_without_info_do_not_grow_the_hash(a):
    async with connect(a.url) as full, connect(as_user(a, "-info")) as restricted:
        for first, second in ((full, restricted), (restricted, full)):
            name = str(id(first))
            for n in range(20):
                await (first, second)[n % 2].lvar(name, Max()).put(n)
            assert a.call("HLEN", f"lvish:{{{name}}}:state") <= 11
