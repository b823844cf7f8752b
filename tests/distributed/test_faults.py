"""Lost replies, dropped connections, and processes and servers that are killed."""

import inspect
import subprocess
import sys

import anyio
import pytest

from lvish import ConflictError, ConsumedError, FrozenError, scope
from lvish.distributed import DataLossError, StoreError, UnavailableError, VanishedError, connect
from lvish.lattices import Prefix
from tests.distributed.waiting import impatient, outcome, reader_is_blocked, until
from tests.redis_server import HOST, running_server

pytestmark = pytest.mark.anyio


async def test_a_bump_whose_reply_is_lost_counts_once(relay, relayed, store):
    for _ in range(3):
        answered = relay.lose_reply()
        await relayed.counter("x").bump(5)
        assert answered.is_set()
    assert relay.connections == 4
    assert await store.counter("x").freeze() == 15


async def test_a_bump_that_a_freeze_included_is_not_refused_when_sent_again(relay, relayed, store):
    release = anyio.Event()
    answered = relay.lose_reply(release=release)
    async with scope() as s:
        s.fork(relayed.counter("x").bump, 5)
        await answered.wait()
        assert await store.counter("x").freeze() == 5
        release.set()


async def test_a_cancelled_bump_is_not_counted_again_by_the_next(relay, relayed, store):
    release = anyio.Event()
    answered = relay.lose_reply(release=release)
    async with scope() as s:
        s.fork(relayed.counter("x").bump, 5)
        await answered.wait()
        s.cancel()
    release.set()
    await relayed.counter("x").bump(1)
    assert await store.counter("x").freeze() == 6


async def test_a_consume_whose_reply_is_lost_still_returns_the_state(relay, relayed, store):
    await store.lset("x").add(1)
    answered = relay.lose_reply()
    assert await relayed.lset("x").consume() == {1}
    assert answered.is_set()
    with pytest.raises(ConsumedError):
        await store.lset("x").consume()


async def test_a_conflict_whose_reply_is_lost_is_still_raised(relay, relayed, store):
    await store.lvar("x", Prefix()).put("ab")
    answered = relay.lose_reply(b"conflict")
    with pytest.raises(ConflictError):
        await relayed.lvar("x", Prefix()).put("ac")
    assert answered.is_set()


async def test_a_delete_that_is_sent_again_spares_the_successor(relay, relayed, store):
    await store.ivar("x").put("old")
    release = anyio.Event()
    answered = relay.lose_reply(b"\r\ndelete\r\n", release=release)
    async with scope() as s:
        s.fork(relayed.delete, "x")
        await answered.wait()
        await store.ivar("x").put("new")
        release.set()
    assert await store.ivar("x").freeze() == "new"


async def test_a_wake_up_that_is_lost_on_the_wire_is_read_again(relay, relayed, store, server):
    answered = relay.lose_reply(b"XREAD")
    async with scope() as s:
        value = s.fork(relayed.ivar("x").get)
        await reader_is_blocked(server)
        await store.ivar("x").put(1)
        assert await value.get() == 1
    assert answered.is_set()


async def test_dropped_connections_and_flushed_scripts_lose_nothing(store, other, server):
    async with scope() as s:
        for n in range(1, 41):
            s.fork(other.counter("x").get, n)
            s.fork(store.counter("x").bump)
            if n % 5 == 0:
                await store.lset("progress").add(n)
                server.call("SCRIPT", "FLUSH")
                assert server.call("CLIENT", "KILL", "TYPE", "normal") > 0
    assert await other.counter("x").freeze() == 40


async def test_exactly_the_puts_that_a_racing_freeze_missed_are_refused(store, other):
    refused = {}

    async def add(n):
        refused[n] = isinstance(await outcome(store.lset("x").add, n), FrozenError)

    async def add_until_refused(n):
        while not any(refused.values()):
            await add(n := n + 8)

    async with anyio.create_task_group() as tasks:
        for n in range(8):
            tasks.start_soon(add_until_refused, n)
        await other.lset("x").wait_size(20)
        snapshot = await other.lset("x").freeze()
    assert snapshot == {n for n in refused if not refused[n]}


async def write_for_ever(url, prefix):
    from lvish.distributed import connect

    async with connect(url, prefix=prefix) as store:
        for n in range(10**9):
            await store.lset("x").put((n, part) for part in range(700))
            print(n, flush=True)


@pytest.mark.parametrize("anyio_backend", ["asyncio"])
async def test_a_killed_writer_leaves_whole_puts_and_all_that_it_acknowledged(
    store, server, prefix
):
    program = (
        f"{inspect.getsource(write_for_ever)}\n"
        "import anyio, sys; anyio.run(write_for_ever, *sys.argv[1:])"
    )
    command = [sys.executable, "-c", program, server.url, prefix]
    with subprocess.Popen(command, stdout=subprocess.PIPE) as writer:
        try:
            await store.lset("x").wait_size(3 * 700)
        finally:
            writer.kill()
        acknowledged = len(writer.stdout.readlines())
    await store.lset("x").add("the survivor")
    found = await store.lset("x").freeze() - {"the survivor"}
    puts = len(found) // 700
    assert puts - acknowledged in (0, 1)
    assert found == {(n, part) for n in range(puts) for part in range(700)}


async def test_readers_and_writers_carry_on_across_restarts(own_server):
    async def write(worker):
        for n in range(10):
            await writer.lset("seen").add((worker, n))
            await writer.counter("total").bump()

    async with connect(own_server.url) as writer, connect(own_server.url) as reader:
        async with scope() as s:
            s.fork(reader.lset("seen").wait_size, 40)
            s.fork(reader.counter("total").get, 40)
            for worker in range(4):
                s.fork(write, worker)
            for reached in (4, 20):
                await writer.counter("total").get(reached)
                own_server.kill()
                await anyio.to_thread.run_sync(own_server.start)
        assert await reader.counter("total").freeze() == 40
    async with connect(own_server.url) as newcomer:
        assert len(await newcomer.lset("seen").freeze()) == 40


async def test_a_server_that_comes_back_empty_is_an_error(tmp_path):
    with running_server(tmp_path) as server:
        async with connect(server.url) as store, connect(server.url) as idle, scope() as s:
            await idle.lset("x").add(1)
            seen = store.lset("x")
            waiting = s.fork(outcome, seen.wait_size, 2)
            await reader_is_blocked(server)
            server.kill()
            server.start()
            assert type(await waiting.get()) is VanishedError
            assert type(await outcome(seen.add, 2)) is VanishedError
            with pytest.raises(VanishedError, match="came back without it"):
                await idle.lset("x").freeze()


async def test_a_loss_that_only_a_cancelled_read_met_is_still_reported(tmp_path):
    with running_server(tmp_path) as server:
        async with connect(server.url) as store:
            await store.lset("x").add(1)
            server.kill()
            async with scope() as s:
                s.fork(store.lset("x").wait_size, 1)
                for _ in range(10):
                    await anyio.lowlevel.checkpoint()
                s.cancel()
            server.start()
            await store.ivar("answered after it").freeze()
            with pytest.raises(VanishedError):
                await store.lset("x").freeze()
            assert await store.lset("x").freeze() == set()


@pytest.mark.parametrize(("anyio_backend", "later_writes"), [("trio", 0), ("asyncio", 5)])
async def test_a_server_that_comes_back_with_less_is_an_error(tmp_path, later_writes):
    with running_server(tmp_path) as server:
        async with connect(server.url) as store, connect(server.url) as reader, scope() as s:
            seen = store.lset("x")
            await seen.add("saved")
            server.call("SAVE")
            await seen.add("lost")
            waiting = s.fork(outcome, reader.lset("x").wait_size, 3)
            await reader_is_blocked(server)
            server.kill()
            server.start()
            # Others may take the count of writes past where it was, before anyone looks.
            async with connect(server.url) as unaware:
                for n in range(later_writes):
                    await unaware.lset("x").add(n)
            assert type(await waiting.get()) is DataLossError
            for operation in (lambda: seen.add(1), lambda: seen.wait_for("saved"), seen.freeze):
                with pytest.raises(DataLossError, match=r"'x' on Redis at .* has lost writes"):
                    await operation()
            await store.delete("x")
            assert await store.lset("x").freeze() == set()


async def test_a_freeze_that_the_server_forgot_is_an_error(tmp_path):
    with running_server(tmp_path) as server:
        async with connect(server.url) as store:
            await store.lset("x").add(1)
            server.call("SAVE")
            await store.lset("x").freeze()
            server.kill()
            server.start()
            with pytest.raises(DataLossError):
                await store.lset("x").freeze()


@pytest.mark.parametrize(
    ("anyio_backend", "leave", "come_back"),
    [("trio", "kill", "start"), ("asyncio", "suspend", "resume")],
)
async def test_a_server_that_stays_away_is_an_error_until_it_is_back(own_server, leave, come_back):
    async with impatient(own_server.url, 0.5) as store, scope() as s:
        seen = store.lset("x")
        waiting = s.fork(outcome, seen.wait_size, 1)
        await reader_is_blocked(own_server)
        getattr(own_server, leave)()
        with pytest.raises(UnavailableError, match=f":{own_server.port} has been away for 0.5 s"):
            await seen.add(1)
        assert type(await waiting.get()) is UnavailableError
        getattr(own_server, come_back)()
        while isinstance(await outcome(seen.add, 1), UnavailableError):
            pass
        s.fork(seen.wait_size, 2)
        await seen.add(2)


def test_the_default_patience_is_thirty_seconds():
    assert inspect.signature(connect).parameters["timeout"].default == 30


async def test_a_full_server_refuses_a_put_whole(own_server):
    async with connect(own_server.url) as store:
        await store.lset("x").add(1)
        own_server.call("CONFIG", "SET", "maxmemory", 1)
        with pytest.raises(StoreError, match="maxmemory"):
            await store.lset("x").put([2, 3])
        own_server.call("CONFIG", "SET", "maxmemory", 0)
        assert await store.lset("x").freeze() == {1}


async def test_a_demoted_server_is_waited_for(own_server, tmp_path_factory):
    with running_server(tmp_path_factory.mktemp("primary")) as primary:
        # Suspended, so that it never sends its own data over the replica's.
        primary.suspend()
        async with connect(own_server.url) as store, scope() as s:
            await store.lset("x").add(1)
            own_server.call("REPLICAOF", HOST, primary.port)
            added = s.fork(store.lset("x").add, 2)
            await until(lambda: b"READONLY" in own_server.call("INFO", "errorstats"))
            own_server.call("REPLICAOF", "NO", "ONE")
            await added.get()
            assert await store.lset("x").freeze() == {1, 2}
