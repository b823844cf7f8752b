"""A put from another thread is correct or refused, and never a lost wake-up."""

import threading
from concurrent.futures import ThreadPoolExecutor

import anyio
import pytest
from anyio import from_thread, to_thread

from lvish import Channel, Counter, IVar, LMap, LSet, LVar, UsageError, scope
from lvish.lattices import Lattice, Max
from tests.kernel.reading import WAITING, reads, settle

pytestmark = pytest.mark.anyio

WRITES = {
    "put": (IVar, lambda x: x.put(1), lambda x: x.get()),
    "Max": (lambda: LVar(Max()), lambda x: x.put(1), lambda x: x.get(1)),
    "add": (LSet, lambda x: x.add(1), lambda x: x.wait_for(1)),
    "bump": (Counter, lambda x: x.bump(), lambda x: x.get(1)),
    "key": (LMap, lambda x: x["k"].put(1), lambda x: x["k"].get()),
}
every_write = pytest.mark.parametrize(("make", "write", "read"), WRITES.values(), ids=list(WRITES))


@every_write
async def test_a_write_from_a_worker_is_refused_and_the_remedy_works(make, write, read):
    lvar = make()
    async with reads() as start:
        waiting = await start(read, lvar)
        with pytest.raises(UsageError, match=r"anyio\.from_thread"):
            await to_thread.run_sync(write, lvar)
        assert waiting.outcome is WAITING
        await to_thread.run_sync(from_thread.run_sync, write, lvar)
        await settle()
    assert waiting.outcome == 1


@every_write
async def test_the_fast_path_and_the_endings_refuse_a_worker_too(make, write, read):
    lvar = make()
    write(lvar)
    for operation in (write, LVar.freeze, LVar.consume, lambda x: x.fail(OSError())):
        with pytest.raises(UsageError):
            await to_thread.run_sync(operation, lvar)


@every_write
def test_an_lvar_made_at_import_time_moves_to_a_loop_on_another_thread(make, write, read):
    lvar = make()
    write(lvar)
    with from_thread.start_blocking_portal() as portal:
        assert portal.call(read, lvar) == 1
        with pytest.raises(UsageError):
            write(lvar)
    write(lvar)  # That thread has exited.


def test_a_loop_cannot_take_an_lvar_over_in_the_middle_of_a_put():
    reading = threading.Event()

    class Slow(Lattice):
        bottom = 0

        def join(self, a, b):
            if not reading.is_set():
                # Give the other thread every chance to start waiting before this put ends.
                started.append(portal.start_task_soon(read))
                reading.wait()
                threading.Event().wait(0.05)
            return max(a, b)

    async def read():
        reading.set()
        return await level.get(1)

    level, started = LVar(Slow()), []
    with from_thread.start_blocking_portal() as portal:
        level.put(1)
        try:
            assert started[0].result(timeout=10) == 1
        finally:
            started[0].cancel()


async def test_channel_ends_refuse_another_thread_even_in_full_flow():
    channel = Channel(8)
    out, items = channel.writer(), channel.reader()
    for item in range(3):
        await out.send(item)
    await items.receive()
    with ThreadPoolExecutor(1) as elsewhere:
        for call in [
            (anyio.run, out.send, "stray"),
            (anyio.run, out.send_many, ["stray"]),
            (anyio.run, items.receive),
            (anyio.run, items.__anext__),
            (anyio.run, items.receive_many),
            (out.close,),
            (items.close,),
        ]:
            assert isinstance(elsewhere.submit(*call).exception(), UsageError)
    await to_thread.run_sync(from_thread.run, out.send, 3)
    assert await items.receive_many() == [1, 2, 3]


@pytest.mark.parametrize(
    "use",
    [
        lambda s: s.fork(anyio.sleep, 0),
        lambda s: s.for_each(LSet([1]), id),
        lambda s: s.on(IVar(), 1, id),
        lambda s: s.map(id, LSet([1])),
        lambda s: anyio.run(s.quiesce),
    ],
    ids=["fork", "for_each", "on", "map", "quiesce"],
)
async def test_a_scope_refuses_work_from_a_worker_and_still_ends(use):
    async with scope() as s:
        with pytest.raises(UsageError, match="scope belongs to another thread"):
            await to_thread.run_sync(use, s)
        result = await to_thread.run_sync(from_thread.run_sync, s.fork, anyio.sleep, 0)
    assert result.freeze() is None
