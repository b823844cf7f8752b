"""Running a network from async code, with channels at its edges.

One task advances the network and passes a checkpoint between slices. Each wait for a channel is a
fork, so a full or an empty channel never holds up the others. The task itself waits on an LVar, so
a closed scope knows exactly when a program is stuck.
"""

from __future__ import annotations

from collections.abc import AsyncGenerator, AsyncIterable, Callable, Iterable, Sequence
from contextlib import AsyncExitStack, ExitStack, suppress
from typing import Any

import anyio
import attrs
from anyio.lowlevel import checkpoint

from .. import Channel, ChannelReader, Counter, scope
from .._blocks import async_block
from ..lowlevel import require_count
from ._engine.network import Network, State
from ._engine.processes import Errand
from ._engine.sinks import Send
from ._engine.sources import BATCH, Feed
from ._engine.streams import Node
from ._limits import Costs

DEFAULT_CAPACITY = 1024


@attrs.frozen
class Chunks:
    """A sequence given in pieces, so that its elements need not be handled one by one.

    Attributes:
        pieces: An iterable, an async iterable or a channel. Each of its items is `bytes`, an array
            or an iterable, and the sequence is all of them joined.
    """

    pieces: Iterable[Any] | AsyncIterable[Any] | Channel[Any]


def admit(value: object, readers: ExitStack) -> object:
    """Turn an argument that has to be awaited into a `Feed`. `readers` closes what this opens."""
    in_pieces = isinstance(value, Chunks)
    source = value.pieces if isinstance(value, Chunks) else value
    if isinstance(source, Channel):
        source = source.reader()
        readers.callback(source.close)
    if not isinstance(source, AsyncIterable):
        if in_pieces and not isinstance(source, Iterable):
            raise TypeError(f"Chunks needs an iterable or a channel of pieces, not {source!r}")
        return Feed(source) if isinstance(source, Iterable) and in_pieces else value
    items = aiter(source)

    async def next_pieces() -> object:
        try:
            if in_pieces:
                return [await anext(items)]
            if isinstance(items, ChannelReader):
                return [await items.receive_many(BATCH)]
            return [[await anext(items)]]
        except (StopAsyncIteration, anyio.EndOfStream):
            return []
        except Exception as error:
            return error

    return Feed(next_pieces)


async def drive(network: Network, costs: Costs) -> None:
    """Run `network` to its end."""
    try:
        await checkpoint()
        while (state := network.advance()) is State.BUSY and not network.errands:
            await checkpoint()
        if state is not State.DONE:
            await _drive_with_errands(network, state)
    finally:
        network.close()
        costs.work += network.run.work
        costs.steps += network.run.steps
        costs.peak = max(costs.peak, network.run.memory.peak)


async def _drive_with_errands(network: Network, state: State) -> None:
    finished = Counter(name="the channels of a running SVCODE program")
    reported = 0

    async def perform(node: Node, errand: Errand) -> None:
        nonlocal reported
        network.report(node, await errand.perform())
        reported += 1
        finished.bump()

    async with scope() as s:
        while state is not State.DONE:
            for node, errand in network.errands:
                s.fork(perform, node, errand)
            network.errands.clear()
            await (checkpoint() if state is State.BUSY else finished.get(reported + 1))
            state = network.advance()


@async_block
async def streaming(
    start: Callable[[Sequence[Send], ExitStack], Network],
    names: Sequence[str],
    capacity: int,
    costs: Costs,
) -> AsyncGenerator[list[ChannelReader[Any]], None]:
    """Run the network that `start` makes, with a channel for each of `names`, during the block."""
    require_count(capacity, "capacity", 1)
    channels = [Channel[Any](capacity, name=name) for name in names]
    writers = [channel.writer() for channel in channels]

    async def run(network: Network) -> None:
        # The writers pass a failure on to the readers, after the results that came before it.
        with suppress(Exception):
            async with AsyncExitStack() as stack:
                for writer in writers:
                    await stack.enter_async_context(writer)
                await drive(network, costs)

    with ExitStack() as readers:
        network = start([writer.send_many for writer in writers], readers)
        results = [channel.reader() for channel in channels]
        for reader in results:
            readers.callback(reader.close)
        async with scope() as s:
            s.fork(run, network)
            yield results
            s.cancel()
