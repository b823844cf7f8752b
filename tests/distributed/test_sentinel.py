"""Finding the primary through real Sentinels, and following it through real failovers."""

import contextlib
import re
import ssl
from pathlib import Path

import pytest

from lvish.distributed import DataLossError, StoreError, UnavailableError, connect
from lvish.distributed._address import parse_url
from tests.distributed.processes import grow_tree
from tests.distributed.waiting import outcome, replicate, until
from tests.redis_server import HOST, free_port, running_sentinel, running_server

pytestmark = pytest.mark.anyio
on_asyncio = pytest.mark.parametrize("anyio_backend", ["asyncio"])

MANUAL = (Path(__file__).parents[2] / "docs" / "redis.md").read_text()


def url_of(*ports, rest="main"):
    return f"redis+sentinel://{','.join(f'{HOST}:{port}' for port in ports)}/{rest}"


async def put_through(url, **options):
    async with connect(url, **options) as store:
        await store.ivar("x").put(1)
        return repr(store)


async def excuse(url):
    """Why the server is unavailable, after however long it takes to hear a reason."""
    timeout = 0.1
    while True:
        with pytest.raises(UnavailableError) as caught:
            await put_through(url, timeout=timeout)
        if "no reply" not in str(caught.value):
            return str(caught.value)
        timeout *= 2


@pytest.fixture
async def watched(tmp_path_factory):
    """A primary, its replica, and a Sentinel that knows both."""
    with contextlib.ExitStack() as stack:
        primary, replica = (
            stack.enter_context(running_server(tmp_path_factory.mktemp("redis"))) for _ in range(2)
        )
        await replicate(replica, primary)
        folder = tmp_path_factory.mktemp("sentinel")
        sentinel = stack.enter_context(running_sentinel(folder, primary))
        await until(lambda: "b'ok'" in repr(sentinel.call("SENTINEL", "REPLICAS", "main")))
        yield primary, replica, sentinel


# These two only parse: nothing is dialled.


def test_the_parts_of_a_sentinel_url():
    url = "rediss+sentinel://me:a%2Cb@one,[::1]:7,two:8/my%20app/3?sentinel_password=hunter2"
    found = parse_url(url, None)
    assert [(s.host, s.port) for s in found.sentinels] == [("one", 26379), ("::1", 7), ("two", 8)]
    assert (found.service, found.sentinels[1].password) == ("my app", "hunter2")
    assert (found.db, found.username, found.password) == (3, "me", "a,b")
    assert isinstance(found.tls, ssl.SSLContext)
    assert "hunter2" not in f"{found} {found!r}"


@pytest.mark.parametrize(
    "url",
    [
        "redis+sentinel://:hunter2@one",
        "redis+sentinel://:hunter2@one,/main",
        "redis+sentinel://:hunter2@one:0/main",
        "redis+sentinel://me:1/hunter2@one",
        "redis+sentinel://:hunter2@one/main/x",
        "redis://one?sentinel_password=hunter2",
    ],
)
def test_a_bad_sentinel_url_is_refused_without_being_quoted(url):
    with pytest.raises(ValueError, match="URL") as caught:
        parse_url(url, None)
    assert "hunter2" not in str(caught.value)


async def test_a_dead_sentinel_is_passed_over_and_mistakes_are_explained(tmp_path):
    with (
        running_server(tmp_path) as primary,
        running_sentinel(tmp_path, primary, "requirepass hunter2") as sentinel,
    ):
        url = url_of(free_port(), sentinel.port, rest="main/2?sentinel_password=hunter2")
        assert "'main' of the Sentinel at" in await put_through(url)
        assert b"db2:keys=2" in primary.call("INFO", "keyspace")
        refused = await outcome(put_through, url + "x")
        assert type(refused) is StoreError
        assert "hunter2" not in str(refused)
        assert "No primary found for 'other'" in await excuse(url.replace("main", "other"))
        primary.call("REPLICAOF", HOST, free_port())
        assert "is a replica" in await excuse(url)


@on_asyncio
async def test_a_silent_sentinel_is_not_waited_for(server, prefix, tmp_path, monkeypatch):
    monkeypatch.setattr("lvish.distributed._sentinels._PATIENCE", 3600)
    with running_sentinel(tmp_path, server) as silent, running_sentinel(tmp_path, server) as sound:
        silent.suspend()
        await put_through(url_of(silent.port, sound.port), prefix=prefix)
    assert server.call("HGET", f"{prefix}{{x}}:state", "[]") == b"1"


@on_asyncio
async def test_the_manuals_acl_rule_for_sentinels_is_enough(server, prefix, tmp_path):
    with running_sentinel(tmp_path, server) as sentinel:
        sentinel.call(*re.search(r"^ACL SETUSER finder .*", MANUAL, re.MULTILINE)[0].split())
        url = url_of(sentinel.port, rest="main?sentinel_username=finder&sentinel_password=secret")
        async with connect(url, prefix=prefix):
            await until(lambda: b" sub=2 " in sentinel.call("CLIENT", "LIST"))
        assert sentinel.call("ACL", "LOG") == []


@on_asyncio
async def test_for_each_carries_on_when_the_primary_is_killed_under_load(
    watched, processes, prefix
):
    primary, replica, sentinel = watched
    url, terms = url_of(sentinel.port), {"size": 600, "pause": 0.01, "gated": [1]}
    three = [processes.start(url, grow_tree, **terms) for _ in range(3)]
    await until(lambda: primary.call("HLEN", f"{prefix}{{runs}}:state") > 100)
    primary.kill()
    sentinel.call(
        "SENTINEL", "SET", "main", "down-after-milliseconds", 500, "failover-timeout", 2000
    )
    async with connect(url, prefix=prefix) as store:
        await store.lset("open").add(1)
    outcomes = [await process.outcome() for process in three]
    assert replica.call("ROLE")[0] == b"master"
    # Replication is asynchronous, so the last write may be lost. That must then be said.
    assert outcomes == [set(range(600))] * 3 or any(type(o) is DataLossError for o in outcomes)
    assert all(found == set(range(600)) for found in outcomes if not isinstance(found, Exception))


@on_asyncio
async def test_for_each_carries_on_across_a_planned_failover_under_load(
    watched, processes, prefix, tmp_path
):
    primary, replica, sentinel = watched
    # This one's word is stale for a while, as it does not lead the failover.
    with running_sentinel(tmp_path, primary) as bystander:
        url = url_of(bystander.port, sentinel.port)
        two = [processes.start(url, grow_tree, size=400, pause=0.01, gated=[1]) for _ in range(2)]
        await until(lambda: primary.call("HLEN", f"{prefix}{{runs}}:state") > 100)
        # The promotion is held up, so that a busy machine cannot make the processes late for it.
        replica.call("ACL", "SETUSER", "default", "-slaveof", "-replicaof")
        assert b"resp=3" in primary.call("CLIENT", "LIST")  # Only stores speak it.
        sentinel.call("SENTINEL", "FAILOVER", "main")
        await until(lambda: b"resp=3" not in primary.call("CLIENT", "LIST"))
        written = primary.call("ROLE")[1]
        await until(lambda: replica.call("ROLE")[4] >= written)
        replica.call("ACL", "SETUSER", "default", "+@all")
        replica.call("REPLICAOF", "NO", "ONE")
        async with connect(url, prefix=prefix) as store:
            await store.lset("open").add(1)
        assert [await process.outcome() for process in two] == [set(range(400))] * 2
    assert replica.call("HGET", f"{prefix}{{seen}}:state", "ends") == b"1"
