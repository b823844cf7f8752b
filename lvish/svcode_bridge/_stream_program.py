"""`parse_svcode`, and the program that it returns."""

from __future__ import annotations

from collections.abc import AsyncGenerator, Mapping, Sequence
from contextlib import ExitStack
from functools import cached_property
from typing import Any

from .. import ChannelReader
from .._blocks import async_block
from ..lowlevel import require_count
from ._bridge import DEFAULT_CAPACITY, admit, drive, streaming
from ._engine.flags import FlagCursor, control_of
from ._engine.network import Network
from ._engine.plan import Plan, make_plan
from ._engine.plumbing import tally
from ._engine.sinks import Send, Sink
from ._engine.sources import Feeder, checked_items, open_streams
from ._engine.streams import Cursor, Run, Stream
from ._errors import ArgumentError
from ._limits import (
    DEFAULT_CHUNK,
    DEFAULT_LIMITS,
    MAX_LENGTH,
    Costs,
    Limits,
    require_costs,
    require_limits,
)
from ._source import Source
from ._svcode import dot, eager, text
from ._svcode.instructions import Code
from ._types import BOOL, FLAGS, SequenceType, Type

Inputs = Mapping[str, Any]


class StreamProgram:
    """An SVCODE program. Make one with `parse_svcode` or `Program.svcode`; `str` gives its text.

    Each way to run it takes `inputs`, the items of each input stream by its name, and `control`,
    the number of units in the outermost control stream. By default there is a unit for each item
    of the first input, or for each segment if that is declared as `flags`. With no inputs there is
    one unit. `chunk` and `costs` are as for `Program`.
    """

    def __init__(self, code: Code, limits: Limits) -> None:
        self._code = code
        self._limits = limits
        self._outputs = dict(code.main.outputs)

    def __str__(self) -> str:
        return text.show(self._code)

    def __repr__(self) -> str:
        inputs = ", ".join(port.stream for port in self._code.main.inputs)
        return f"<SVCODE program: ({inputs}) to ({', '.join(self._outputs)})>"

    def dot(self) -> str:
        """Return the dataflow graph, in Graphviz's DOT language."""
        return dot.to_dot(self._code)

    def reference(
        self,
        inputs: Inputs | None = None,
        *,
        control: int | None = None,
        costs: Costs | None = None,
    ) -> dict[str, list[Any]]:
        """Compute each stream whole, by SVCODE's definition, and return the outputs by name.

        This is slow, and blocks until it is done. The inputs must be plain iterables.
        """
        given, ports = self._check(inputs, control), self._code.main.inputs
        store = {
            name: checked_items(_outside(kind), given[name], name, self._limits)
            for name, kind in ports
        }
        if control is None:
            first: list[Any] = store[ports[0].stream] if ports else [()]
            control = sum(first) if ports and ports[0].kind is FLAGS else len(first)
        store = eager.interpret(self._code, store, control, self._limits, require_costs(costs))
        return {name: store[name] for name in self._outputs}

    async def run(
        self,
        inputs: Inputs | None = None,
        *,
        control: int | None = None,
        chunk: int = DEFAULT_CHUNK,
        costs: Costs | None = None,
    ) -> dict[str, list[Any]]:
        """Run the program in chunks, and return its output streams by name."""
        with ExitStack() as readers:
            network, sinks = self._start(inputs, control, chunk, None, readers)
            await drive(network, require_costs(costs))
        return {name: sink.kept for name, sink in zip(self._outputs, sinks, strict=True)}

    @async_block
    async def stream(
        self,
        inputs: Inputs | None = None,
        *,
        control: int | None = None,
        chunk: int = DEFAULT_CHUNK,
        capacity: int = DEFAULT_CAPACITY,
        costs: Costs | None = None,
    ) -> AsyncGenerator[dict[str, ChannelReader[Any]], None]:
        """Run the program during an `async with` block, which gets a reader for each output.

        An output with `capacity` items unread holds up the run, so close any that is not needed.
        They all end when the run does. Leaving the block stops the run.
        """

        def start(sends: Sequence[Send], readers: ExitStack) -> Network:
            return self._start(inputs, control, chunk, sends, readers)[0]

        async with streaming(start, list(self._outputs), capacity, require_costs(costs)) as results:
            yield dict(zip(self._outputs, results, strict=True))

    @cached_property
    def _plans(self) -> tuple[Plan, dict[str, Plan]]:
        functions = self._code.functions
        plans = {name: make_plan(f, functions, trusted=False) for name, f in functions.items()}
        return make_plan(self._code.main, functions, trusted=False, main=True), plans

    def _check(self, inputs: Inputs | None, control: int | None) -> Inputs:
        if control is not None and require_count(control, "control") > MAX_LENGTH:
            raise ValueError(f"control must be at most {MAX_LENGTH:,}")
        inputs = {} if inputs is None else inputs
        names = [port.stream for port in self._code.main.inputs]
        if not isinstance(inputs, Mapping) or set(inputs) != set(names):
            found = list(inputs) if isinstance(inputs, Mapping) else type(inputs).__name__
            raise ArgumentError(f"inputs must be a dict with the keys {names}, not {found}")
        return inputs

    def _start(
        self,
        inputs: Inputs | None,
        control: int | None,
        chunk: int,
        sends: Sequence[Send] | None,
        readers: ExitStack,
    ) -> tuple[Network, list[Sink]]:
        inputs, (plan, functions) = self._check(inputs, control), self._plans
        ports = self._code.main.inputs
        run = Run(require_count(chunk, "chunk", 1), self._limits)
        network = Network(run, functions, trusted=False, streaming=sends is not None)
        given: list[Cursor] = []
        for name, kind in ports:
            label, cursors = f"input {name}", open_streams(run, _outside(kind))
            value, streams = admit(inputs[name], readers), [cursor.stream for cursor in cursors]
            process = Feeder(run, label).elements(SequenceType(_outside(kind)), value, streams)
            network.add_source(label, process, streams)
            given += cursors
        if control is None and ports:
            units, first = FlagCursor(Stream(run)), given[0].fork()
            process = tally(None, units.stream, first, trues_only=ports[0].kind is FLAGS)
            network.add_source("the control stream", process, [units.stream], [first])
        else:
            units = control_of(run, 1 if control is None else control)
        results = [open_streams(run, _outside(port.kind)) for port in self._code.main.outputs]
        network.start(plan, [units, *given], [c.stream for each in results for c in each], 0)
        outputs: dict[str, list[Cursor]] = {}
        for (name, _), cursors in zip(self._code.main.outputs, results, strict=True):
            if outputs.setdefault(name, cursors) is not cursors:
                for cursor in cursors:
                    cursor.leave()
        sinks = []
        for index, (name, kind) in enumerate(self._outputs.items()):
            label = f"output {name}"
            sinks.append(sink := Sink(run, label, sends[index] if sends else None))
            network.add_sink(label, sink.items(kind, outputs[name]), outputs[name])
        return network, sinks


def _outside(kind: Type) -> Type:
    return BOOL if kind is FLAGS else kind


def parse_svcode(
    source: str | bytes, *, name: str = "<source>", limits: Limits = DEFAULT_LIMITS
) -> StreamProgram:
    """Parse SVCODE, and check that it is well formed. The arguments are as for `compile_snesl`."""
    return StreamProgram(text.parse(Source(source, name)), require_limits(limits))
