"""A failure arrives as itself, whatever its class does and however it travels."""

import asyncio
import contextlib
import dataclasses
import pickle
import threading
import traceback
from contextvars import copy_context
from itertools import product

import anyio
import attrs
import pytest

from lvish import AbandonedError, Channel, ConflictError, IVar, LMap, LSet, scope
from lvish._messages import add_note, brief
from lvish.lowlevel import FailFastGroup, tracing, waiting_on_outside
from tests.kernel.reading import settle


@dataclasses.dataclass(frozen=True)
class Frozen(Exception):
    key: str = "k"


@dataclasses.dataclass(frozen=True, slots=True)
class Slotted(Exception):
    key: str = "k"


@attrs.frozen
class FrozenByAttrs(Exception):
    key: str = "k"


class Hostile(Exception):
    def refuse(self, *args):
        raise ZeroDivisionError

    __setattr__ = __repr__ = __str__ = __eq__ = add_note = with_traceback = refuse


class Falsy(Exception):
    def __len__(self):
        return 0


async def throw(error):
    raise error


async def throw_when_stopped(error):
    try:
        await anyio.sleep_forever()
    finally:
        raise error


async def from_a_fork(s, error):
    s.fork(throw, error)


async def from_the_body(s, error):
    raise error


async def from_a_plain_handler(s, error):
    def handle(n):
        if n == 3:
            raise error

    s.for_each(LSet(range(5)), handle)


async def from_a_failed_lvar(s, error):
    x = IVar()
    x.fail(error)
    with waiting_on_outside(), tracing(lambda *event: None):
        await x.get()


async def from_a_channel(s, error):
    channel = Channel()
    with contextlib.suppress(Exception):
        async with channel.writer():
            raise error
    await channel.reader().receive()


async def from_a_nested_group(s, error):
    async with FailFastGroup() as group:
        group.start_soon(throw, error)


@pytest.mark.anyio
@pytest.mark.parametrize("kind", [Frozen, Slotted, FrozenByAttrs, Hostile, Falsy])
@pytest.mark.parametrize(
    "route",
    [
        from_a_fork,
        from_the_body,
        from_a_plain_handler,
        from_a_failed_lvar,
        from_a_channel,
        from_a_nested_group,
    ],
)
async def test_an_exception_of_any_class_arrives_with_the_later_ones_noted(route, kind):
    error, caught = kind(), None
    try:
        async with scope() as s:
            s.fork(throw_when_stopped, kind())
            await route(s, error)
    except Exception as raised:
        caught = raised
    assert (caught is error) is True
    (note,) = error.__notes__
    assert kind.__name__ in note


def test_the_blocks_of_lowlevel_also_decorate():
    events = []

    @tracing(lambda *event: events.append(event))
    @waiting_on_outside()
    def put(n):
        IVar(name="x").put(n)
        return n and put(n - 1)

    put(1)
    IVar().put(2)
    assert events == [("put", "IVar 'x'", 1), ("put", "IVar 'x'", 0)]


def test_messages_never_raise_and_notes_pickle_as_text():
    assert "Hostile" in brief([Hostile()])
    assert brief(2**100_000) == "<int of 100001 bits>"
    assert len(brief(["x" * 10**6] * 10**3)) < 1000
    add_note(error := KeyError(), "text")
    assert b"lvish" not in pickle.dumps(error)
    assert pickle.loads(pickle.dumps(error)).__notes__ == ["text"]


async def swallow():
    with contextlib.suppress(asyncio.CancelledError):
        await anyio.sleep_forever()


async def cancel_afresh():
    await swallow()
    raise asyncio.CancelledError


async def in_a_nested_scope():
    async with scope():
        await asyncio.gather(swallow())


LOSING_THE_MESSAGE = pytest.mark.parametrize(
    "body",
    [
        lambda: asyncio.gather(swallow()),
        lambda: asyncio.gather(anyio.sleep_forever(), return_exceptions=True),
        cancel_afresh,
        in_a_nested_scope,
    ],
    ids=["gather", "return_exceptions", "afresh", "nested"],
)


async def later(fn, *args):
    await settle()
    fn(*args)


@pytest.mark.asyncio
@LOSING_THE_MESSAGE
async def test_a_group_knows_its_own_cancellation_without_the_message(body):
    with pytest.raises(KeyError):
        async with FailFastGroup() as group:
            group.start_soon(later, group.fail, KeyError())
            await body()
    async with scope() as s:
        s.fork(later, s.cancel)
        await body()
    assert asyncio.current_task().cancelling() == 0


@pytest.mark.asyncio
@LOSING_THE_MESSAGE
async def test_task_cancel_still_beats_the_failure(body):
    async def main():
        async with scope() as s:
            s.fork(later, task.cancel)
            s.fork(later, IVar().put)  # A TypeError, in the same tick.
            await body()

    task = asyncio.create_task(main())
    await asyncio.wait([task])
    assert task.cancelled()


@pytest.mark.asyncio
async def test_a_task_cancel_from_before_the_scope_is_not_taken_for_its_own():
    async def main():
        task.cancel()
        async with scope() as s:
            s.cancel()
            await anyio.sleep_forever()

    task = asyncio.create_task(main())
    await asyncio.wait([task])
    assert task.cancelled()


@pytest.mark.anyio
@pytest.mark.parametrize("kind", [anyio.EndOfStream, StopAsyncIteration])
@pytest.mark.parametrize("read", ["receive", "receive_many", "__anext__"])
@pytest.mark.parametrize("by_fail", [True, False])
async def test_a_failure_never_passes_for_the_end_of_a_channel(kind, read, by_fail):
    channel = Channel(2)
    with contextlib.suppress(kind):
        async with channel.writer() as out:
            await out.send(1)
            if not by_fail:
                raise kind
            channel.fail(kind())
    async with channel.reader() as items:
        assert await items.receive() == 1
        with pytest.raises(AbandonedError, match=kind.__name__):
            await getattr(items, read)()


def failed_ivar(error):
    x = IVar()
    x.fail(error)
    return lambda s: x.get()


def failed_channel(error):
    channel = Channel()
    channel.fail(error)
    return lambda s: channel.reader().receive()


def failed_map(error):
    table = LMap()
    table.fail(error)
    return lambda s: table[id(s)].get()


def conflicted_ivar(error):
    x = IVar()
    x.put(1)

    async def put(s):
        x.put(2)

    return put


@pytest.mark.anyio
@pytest.mark.parametrize(
    ("source", "together"),
    [*product([failed_ivar, failed_channel, failed_map], [True, False]), (conflicted_ivar, False)],
)
async def test_each_reader_of_a_shared_failure_sees_only_its_own_troubles(source, together):
    error = OSError("down")
    error.add_note("the user's own")
    read, shown = source(error), {}

    async def request(user):
        try:
            async with scope() as outer:
                outer.fork(throw_when_stopped, ValueError(f"outer of user {user}"))
                async with scope() as inner:
                    inner.fork(throw_when_stopped, ValueError(f"inner of user {user}"))
                    await read(inner)
        except (OSError, ConflictError) as caught:
            assert caught is error or source is conflicted_ivar
            shown[user] = "".join(traceback.format_exception(caught))

    async with anyio.create_task_group() as tasks:
        for user in range(3):
            handle = tasks.start_soon(request, user)
            if not together:
                await handle
    for user in range(3):
        assert shown[user].count("of user") == shown[user].count(f"of user {user}") == 2
    assert "the user's own" in error.__notes__


@pytest.mark.anyio
async def test_a_reader_does_not_inherit_the_context_of_an_earlier_one():
    read = failed_ivar(error := OSError())
    try:
        raise KeyError
    except KeyError:
        with pytest.raises(OSError):
            await read(None)
    with pytest.raises(OSError):
        await read(None)
    assert error.__context__ is None


def conflict_and_carry_on():
    x = IVar()
    x.put(1)
    with contextlib.suppress(ConflictError):
        x.put(2)


@pytest.mark.anyio
async def test_a_conflict_caught_in_a_worker_thread_stops_its_scope():
    with pytest.raises(ConflictError):
        async with scope() as s:
            s.fork(anyio.sleep_forever)
            await settle()
            await anyio.to_thread.run_sync(conflict_and_carry_on)


@pytest.mark.anyio
async def test_it_is_not_lost_if_the_scope_ends_before_the_loop_hears():
    with pytest.raises(ConflictError):
        async with scope():
            thread = threading.Thread(target=copy_context().run, args=[conflict_and_carry_on])
            thread.start()
            thread.join()
