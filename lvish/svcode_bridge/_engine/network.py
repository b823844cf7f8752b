"""The scheduler: it runs a plan as a Kahn network with bounded buffers.

Sweeps. A node runs until it has nothing to read or no room to write. Nodes that are given input
run in this sweep, in dependency order; nodes that are given room wait for the next. So a chunk
goes through the whole network while it is still in the cache.

Calls. A call is a node that waits for the first unit of its control stream, and is then replaced
by the nodes of its function. With no unit it just ends its results, and that ends a recursion.
Calls unfold depth first and from the left, so finished ones are gone before their siblings begin.
A `Shortcut` may serve the units that are ready in place of that, and the call then waits for more.

Growth. When nothing can run, the scheduler follows the waits upstream from each result. The graph
has no cycles, so that leads to an errand, a failure, or a node with no room. In the last case a
buffer doubles, as in Parks' algorithm. Streams do not depend on capacities, so neither do results.

Failures. A node that fails has written everything that came before the fault, and never ends its
stream. When results are being streamed, the error waits until a result needs that node. So the
same results arrive before it, wherever the chunks were cut. A failure that no result depends on
is raised at once: with endless input there would be no later moment.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Generator, Iterable, Iterator, Mapping, Sequence
from enum import Enum, auto
from heapq import heappop
from typing import NamedTuple

from .._errors import LimitError, misfit
from .._limits import buffer_full, too_deep
from . import folds, itemwise, partition, plumbing, segmented, vectors
from .flags import FlagCursor
from .plan import Plan, Step
from .processes import Errand, Misfit, Process
from .streams import Constant, Cursor, Node, Run, Stream

_TRANSDUCERS = {
    name: transducer
    for module in (folds, itemwise, partition, plumbing, segmented, vectors)
    for name, transducer in module.TRANSDUCERS.items()
}

_SLICE = 2_000_000  # The effort between pauses.
_STEP_EFFORT = 8_000
_NODE_SIZE, _CURSOR_SIZE = 160, 112  # In words, for Limits.memory.

# A rank is a level and then a serial number. Going down the calls and back up, the levels rise.
_LEVEL = 1 << 48
_SUMMIT = 1 << 48


Shortcut = Callable[[Step, int, Sequence[Cursor], Sequence[Stream]], Generator[bool, None, bool]]


class State(Enum):
    BUSY = auto()
    WAITING = auto()  # For an errand.
    DONE = auto()


class _Unfolding(NamedTuple):
    step: Step
    depth: int


class Network:
    """One run. Add its sources, plan and sinks, and then call `advance` until it is done.

    Attributes:
        errands: Waits that nodes have asked for. The caller takes them, and calls `report`.
    """

    def __init__(
        self,
        run: Run,
        functions: Mapping[str, Plan],
        *,
        trusted: bool,
        streaming: bool,
        shortcut: Shortcut | None = None,
    ) -> None:
        self.run = run
        self.errands: list[tuple[Node, Errand]] = []
        self._functions = functions
        self._trusted = trusted
        self._streaming = streaming
        self._shortcut = shortcut
        self._serials = itertools.count()
        self._nodes: dict[Node, None] = {}
        self._sinks: dict[Node, None] = {}
        self._reached: list[Iterator[bool]] = []
        self._calls: list[Iterator[bool]] = []
        self._failures: dict[int, Exception] = {}
        self._urgent = False
        self._misfit: Exception | None = None

    def add_source(
        self,
        label: object,
        process: Process,
        outputs: Sequence[Stream],
        inputs: Sequence[Cursor] = (),
    ) -> None:
        self._add(0, label, process, inputs, outputs)

    def add_sink(self, label: object, process: Process, inputs: Sequence[Cursor]) -> None:
        self._sinks[self._add(_SUMMIT + 1, label, process, inputs, ())] = None

    def start(
        self, plan: Plan, given: Sequence[Cursor], outputs: Sequence[Stream], depth: int
    ) -> None:
        """Start the steps of `plan`. They take over from the cursors `given`."""
        run, streams = self.run, dict(zip(plan.outputs, outputs, strict=True))
        for step in plan.steps:
            arguments: list[Cursor] = []
            inputs: list[Cursor] = []
            for slot in step.arguments:
                if not isinstance(slot, int):
                    arguments.append(Constant(slot, run))
                    continue
                if slot < len(given):
                    cursor = given[slot].fork()
                else:
                    cursor = (FlagCursor if plan.flags[slot] else Cursor)(streams[slot])
                arguments.append(cursor)
                inputs.append(cursor)
            results = []
            for slot in step.results:
                if slot not in streams:
                    streams[slot] = Stream(run)
                results.append(streams[slot])
            if step.transducer == "Call":
                process = _call(step, depth + 1, inputs[0])
            else:
                process = _TRANSDUCERS[step.transducer](step, *results, *arguments)
                if not self._trusted and step.transducer != "Vacant":
                    process = plumbing.to_the_end(process, inputs)
            level = _SUMMIT - depth if step.follows_call else depth + 1
            self._add(level, step, process, inputs, results)
        for cursor in given:
            cursor.leave()
        run.effort += _STEP_EFFORT * len(plan.steps)

    def _add(
        self,
        level: int,
        label: object,
        process: Process,
        inputs: Sequence[Cursor],
        outputs: Sequence[Stream],
    ) -> Node:
        node = Node(level * _LEVEL + next(self._serials), label, process, inputs, outputs)
        self.run.memory.machinery += _size(node)
        self.run.memory.require(0, label)
        for cursor in inputs:
            cursor.reader = node
        for stream in outputs:
            stream.writer = node
        self._nodes[node] = None
        self.run.wake(node)
        return node

    def report(self, node: Node, result: object) -> None:
        """Give `node` the outcome of its errand."""
        node.outcome = result
        self.run.wake(node)

    def close(self) -> None:
        """Break the cycles between nodes and streams, so that their buffers are freed now."""
        for node in self._nodes:
            for cursor in node.inputs:
                cursor.stream.cursors.clear()
                cursor.reader = None
            for stream in node.outputs:
                stream.writer = None
        for holder in (self._nodes, self._calls, self._reached, self.run.now, self.run.later):
            holder.clear()

    def advance(self) -> State:
        """Run for a few milliseconds at most, or until nothing more can be done."""
        try:
            return self._advance()
        except LimitError:
            # A failure holds up the nodes behind it, which may be all that filled the buffer.
            if not self._failures:
                raise
        raise self._earliest_failure()

    def _advance(self) -> State:
        run, now, calls = self.run, self.run.now, self._calls
        run.effort = 0
        if not self._held_back():
            self._raise_if_due()
        while run.effort < _SLICE:
            if self._streaming and self._held_back():
                return State.WAITING
            if now:
                self._resume(heappop(now)[1])
            elif calls or self._reached:
                calls += reversed(self._reached)
                self._reached.clear()
                if not next(calls[-1], False):
                    calls.pop()
            elif run.later:
                for node in run.later:
                    run.wake(node)
                run.later.clear()
            else:
                self._raise_if_due()
                if not self._nodes:
                    if self._misfit is not None:
                        raise self._misfit
                    return State.DONE
                if not self._grow():
                    return State.WAITING
        return State.BUSY

    def _held_back(self) -> bool:
        """Whether every result is waiting for its reader, so that nothing should run ahead."""
        return bool(self._sinks) and all(type(s.obstacle) is Errand for s in self._sinks)

    def _resume(self, node: Node) -> None:
        run, want = self.run, node.want
        try:
            while True:
                reply: object
                if want is None:
                    reply = node.outcome
                elif not (reply := want.ready) and not want.stream.closed:
                    node.want = node.obstacle = want
                    return
                if reply is not False:  # A node that is about to finish needs no room.
                    for stream in node.outputs:
                        if stream.held >= stream.capacity:
                            node.want, node.obstacle = want, stream
                            return
                if run.effort >= _SLICE:
                    node.want = want
                    run.defer(node)
                    return
                run.effort += _STEP_EFFORT
                node.outcome = None
                want = node.process.send(reply)
                run.memory.require(0, node.label)
                if type(want) is Errand:
                    node.want, node.obstacle = None, want
                    self.errands.append((node, want))
                    return
                if type(want) is _Unfolding:
                    node.want, node.obstacle = None, want
                    self._reached.append(self._unfold(node, *want))
                    return
        except StopIteration:
            self._finish(node)
        except Misfit:
            error = misfit(node.label)
            if self._trusted:
                # Elements ran ahead of a check on their lengths, and that has the better message.
                self._misfit = error
                self._finish(node)
            else:
                self._fail(node, error)
        except LimitError:
            raise
        except Exception as error:
            self._fail(node, error)

    def _remove(self, node: Node) -> None:
        for cursor in node.inputs:
            cursor.leave()
        self._forget(node)

    def _forget(self, node: Node) -> None:
        del self._nodes[node]
        self._sinks.pop(node, None)
        self.run.memory.machinery -= _size(node)

    def _finish(self, node: Node) -> None:
        self._remove(node)
        for stream in node.outputs:
            stream.close()

    def _unfold(self, node: Node, step: Step, depth: int) -> Generator[bool, None, None]:
        """Serve a call, or replace it. It yields True whenever there is more to do."""
        if depth > self.run.limits.depth:
            raise too_deep(step.parameter, self.run.limits, step.place)
        if self._shortcut and (yield from self._shortcut(step, depth, node.inputs, node.outputs)):
            self.run.wake(node)
            return
        self.start(self._functions[step.parameter], node.inputs, node.outputs, depth)
        self._forget(node)

    def _fail(self, node: Node, error: Exception) -> None:
        if not self._failures:
            self._urgent = not (self._streaming and self._feeds_a_result(node))
        self._failures[node.rank] = node.obstacle = error
        self._remove(node)

    def _feeds_a_result(self, node: Node) -> bool:
        seen, stack = {node}, [node]
        while stack:
            fresh = set(_readers(stack.pop().outputs)) - seen
            seen |= fresh
            stack += fresh
        return not seen.isdisjoint(self._sinks)

    def _earliest_failure(self) -> Exception:
        return self._failures[min(self._failures)]

    def _raise_if_due(self) -> None:
        if not self._failures:
            return
        for sink in self._sinks:
            if self._streaming and isinstance(cause := _cause(sink), Exception):
                raise cause
        if self._urgent or not self._sinks:
            raise self._earliest_failure()

    def _grow(self) -> bool:
        """Give room to a node that a result is waiting for, if room is what one lacks."""
        # Once the results are in, the nodes that are left can still fail, so they run too.
        for node in self._sinks or self._nodes:
            if isinstance(stream := _cause(node), Stream):
                break
        else:
            return False
        # Its slowest reader may lack only room too, further down where the items are fewer.
        needed = smallest = stream
        while stream.cursors:
            reader = max(stream.cursors, key=lambda cursor: cursor.load).reader
            if reader is None or not isinstance(stream := reader.obstacle, Stream):
                break
            if stream.held <= smallest.held:
                smallest = stream
        assert needed.writer is not None and smallest.writer is not None
        if smallest.held >= self.run.limits.buffer:
            raise buffer_full(needed.writer.label, self.run.limits)
        smallest.capacity = min(2 * smallest.held, self.run.limits.buffer)
        self.run.wake(smallest.writer)
        self.run.effort += _STEP_EFFORT
        return True


def _size(node: Node) -> int:
    return _NODE_SIZE + _CURSOR_SIZE * len(node.inputs)


def _call(step: Step, depth: int, control: Cursor) -> Process:
    assert isinstance(control, FlagCursor)
    while (yield control):
        if control.position < control.stream.falses:
            yield _Unfolding(step, depth)
        else:
            control.window(0)


def _readers(streams: Iterable[Stream]) -> Iterable[Node]:
    return (c.reader for stream in streams for c in stream.cursors if c.reader is not None)


def _cause(node: Node) -> object:
    """What holds up `node`, at the far end of its chain of waits."""
    while isinstance(node.obstacle, Cursor):
        writer = node.obstacle.stream.writer
        assert writer is not None
        node = writer
    return node.obstacle
