"""`compile_snesl`, and the program that it returns."""

from __future__ import annotations

from collections.abc import AsyncGenerator, Iterator, Mapping, Sequence
from contextlib import AbstractAsyncContextManager, ExitStack
from functools import lru_cache
from types import MappingProxyType
from typing import Any, NamedTuple

import anyio.to_thread

from .. import ChannelReader
from .._blocks import async_block
from ..lowlevel import require_count
from ._bridge import DEFAULT_CAPACITY, admit, drive, streaming
from ._engine.flags import control_of
from ._engine.network import Network
from ._engine.plan import Plan, make_plan
from ._engine.sinks import Send, Sink
from ._engine.sources import Feeder, is_tuple, open_streams
from ._engine.streams import Cursor, Run
from ._errors import ArgumentError
from ._limits import DEFAULT_CHUNK, DEFAULT_LIMITS, Costs, Limits, require_costs, require_limits
from ._small_calls import DirectFunctions, SmallCalls
from ._snesl import reference
from ._snesl.checker import check_functions, suggestion, type_of
from ._snesl.parser import parse_expression, parse_functions
from ._snesl.syntax import Expression, Function
from ._snesl.translate import translate
from ._source import Source
from ._stream_program import StreamProgram
from ._svcode.instructions import Code, Routine, reachable
from ._types import TupleType, Type, unrolled

_EXPRESSION = "<expression>"
_SHORT = 500  # Characters that can be compiled without holding up the event loop.


class Entry(NamedTuple):
    """A function or an expression, ready to run."""

    name: str
    parameters: Sequence[tuple[str, Type]]
    result: Type
    routine: Routine
    plan: Plan
    depth: int


class Program:
    """Compiled SNESL functions. Make one with `compile_snesl`.

    A program keeps no state between runs, so any number of tasks may use it at once. Its async
    methods take these options:

    - `chunk`: the most elements that a transducer handles in one step. It changes the speed and
      the memory used, and never the result.
    - `costs`: a `Costs` that the run adds to.
    """

    def __init__(self, functions: Mapping[str, Function], limits: Limits) -> None:
        self._functions = functions
        self._limits = limits
        signatures = {
            name: [(parameter.text, kind) for parameter, kind in function.parameters]
            for name, function in functions.items()
        }
        self._routines = {
            name: translate(signatures[name], function.body, function.result, functions)
            for name, function in functions.items()
        }
        self._plans = {
            name: make_plan(routine, self._routines, trusted=True)
            for name, routine in self._routines.items()
        }
        self._entries = {name: self._function_entry(name, signatures[name]) for name in functions}
        self._direct = DirectFunctions(functions, self._routines, self._plans)
        self._compile_short = lru_cache(128)(self._compile)

    def __repr__(self) -> str:
        return f"<SNESL program: {', '.join(self._functions) or 'no functions'}>"

    @property
    def functions(self) -> Mapping[str, str]:
        """Each function's signature, such as `"sqsum(n:int):int"`, by its name."""
        return MappingProxyType({name: str(f) for name, f in self._functions.items()})

    async def call(
        self,
        function: str,
        /,
        *arguments: Any,
        chunk: int = DEFAULT_CHUNK,
        costs: Costs | None = None,
    ) -> Any:
        """Return the result of `function`. Sequences and vectors come back as lists.

        A sequence goes in as an iterable, `bytes`, a NumPy array, an async iterable, a `Channel`
        or `Chunks`. It is read as it is needed. A vector goes in likewise, and is read whole.

        Raises:
            ArgumentError: There is no such function, or an argument does not fit its type.
            EvaluationError: The function failed, for example by dividing by zero.
            LimitError: The run went past one of the program's `Limits`.
        """
        return await self._run(self._look_up(function), arguments, chunk, costs)

    async def eval(
        self, expression: str, /, *, chunk: int = DEFAULT_CHUNK, costs: Costs | None = None
    ) -> Any:
        """Return the value of `expression`, which may call the program's functions.

        Raises:
            SourceError: The expression has a syntax error or a type error.
            EvaluationError: It failed, for example by dividing by zero.
            LimitError: It went past a limit.
        """
        if isinstance(expression, str) and len(expression) <= _SHORT:
            entry = self._compile_short(expression)
        else:
            entry = await anyio.to_thread.run_sync(
                self._compile, expression, abandon_on_cancel=True
            )
        return await self._run(entry, (), chunk, costs)

    def stream(
        self,
        function: str,
        /,
        *arguments: Any,
        chunk: int = DEFAULT_CHUNK,
        capacity: int = DEFAULT_CAPACITY,
        costs: Costs | None = None,
    ) -> AbstractAsyncContextManager[ChannelReader[Any]]:
        """Run `function` during an `async with` block, which gets a reader of its results.

        The reader gives each element of the result as soon as it is known, or the result itself
        if that is not a sequence. The run waits while `capacity` results are unread. If it fails,
        the reader raises the error after the results that came before it. Leaving the block
        stops the run.
        """
        return self._stream(self._look_up(function), arguments, chunk, capacity, costs)

    def reference(self, expression: str, /, *, costs: Costs | None = None) -> Any:
        """Evaluate `expression` slowly, by SNESL's definition, and count its work and steps.

        This builds every sequence in memory, and blocks until it is done.
        """
        tree, _ = self._check(expression, ())
        return reference.evaluate(tree, self._functions, self._limits, require_costs(costs))

    def svcode(self, expression: str, /) -> StreamProgram:
        """Return the translation of `expression`, with the functions that it needs."""
        return self._svcode(self._compile(expression))

    def _svcode(self, entry: Entry) -> StreamProgram:
        code = Code(reachable(entry.routine, self._routines), entry.routine)
        return StreamProgram(code, self._limits)

    def _entry(
        self,
        name: str,
        parameters: Sequence[tuple[str, Type]],
        body: Expression,
        result: Type,
        depth: int,
    ) -> Entry:
        routine = translate(parameters, body, result, self._functions, main=True)
        plan = make_plan(routine, self._routines, trusted=True)
        return Entry(name, parameters, result, routine, plan, depth)

    def _function_entry(self, name: str, parameters: Sequence[tuple[str, Type]]) -> Entry:
        function = self._functions[name]
        kinds = [function.result, *(kind for _, kind in parameters)]
        if any(kind != unrolled(kind) for kind in kinds):
            return self._entry(name, parameters, function.body, function.result, 1)
        return Entry(name, parameters, function.result, self._routines[name], self._plans[name], 1)

    def _check(self, text: str, variables: Sequence[tuple[str, Type]]) -> tuple[Expression, Type]:
        tree = parse_expression(Source(text, _EXPRESSION))
        return tree, type_of(tree, dict(variables), self._functions)

    def _compile(self, text: str, variables: Sequence[tuple[str, Type]] = ()) -> Entry:
        tree, kind = self._check(text, variables)
        return self._entry(_EXPRESSION, variables, tree, kind, 0)

    def _look_up(self, name: str) -> Entry:
        if not isinstance(name, str):
            raise TypeError(f"a function is given by its name, not as {name!r}")
        if name not in self._entries:
            hint = suggestion(name, self._entries, "see Program.functions, or use eval")
            raise ArgumentError(f"the program has no function {name!r}; {hint}")
        return self._entries[name]

    async def _run(
        self, entry: Entry, arguments: Sequence[Any], chunk: int, costs: Costs | None
    ) -> Any:
        with ExitStack() as readers:
            network, sink = self._start(entry, arguments, chunk, None, readers)
            await drive(network, require_costs(costs))
        return sink.kept[0]

    @async_block
    async def _stream(
        self, entry: Entry, arguments: Sequence[Any], chunk: int, capacity: int, costs: Costs | None
    ) -> AsyncGenerator[ChannelReader[Any], None]:
        def start(sends: Sequence[Send], readers: ExitStack) -> Network:
            return self._start(entry, arguments, chunk, sends[0], readers)[0]

        names = [f"results of {entry.name}"]
        async with streaming(start, names, capacity, require_costs(costs)) as (results,):
            yield results

    def _start(
        self,
        entry: Entry,
        arguments: Sequence[Any],
        chunk: int,
        send: Send | None,
        readers: ExitStack,
    ) -> tuple[Network, Sink]:
        if len(arguments) != (wanted := len(entry.parameters)):
            raise ArgumentError(
                f"{self._functions[entry.name]} takes {wanted} argument{'s' * (wanted != 1)}, "
                f"not {len(arguments)}"
            )
        run = Run(require_count(chunk, "chunk", 1), self._limits)
        streams_out = send is not None
        shortcut = SmallCalls(self._direct, run, streaming=streams_out).attempt
        network = Network(run, self._plans, trusted=True, streaming=streams_out, shortcut=shortcut)
        given: list[Cursor] = [control_of(run, 1)]
        for (name, parameter), argument in zip(entry.parameters, arguments, strict=True):
            label = f"argument {name} of {entry.name}"
            source = Feeder(run, label)
            for kind, value in _parts(parameter, argument):
                cursors = open_streams(run, kind)
                streams = [cursor.stream for cursor in cursors]
                process = source.values(kind, [admit(value, readers)], streams)
                network.add_source(label, process, streams)
                given += cursors
        results = open_streams(run, entry.result)
        network.start(entry.plan, given, [cursor.stream for cursor in results], entry.depth)
        label = f"the result of {entry.name}"
        sink = Sink(run, label, send)
        network.add_sink(label, sink.value(entry.result, results), results)
        return network, sink


def _parts(kind: Type, value: Any) -> Iterator[tuple[Type, Any]]:
    """Take tuples apart, so that each part is read at its own pace and may be a channel."""
    if isinstance(kind, TupleType) and is_tuple(kind, value):
        for part, item in zip(kind.parts, value, strict=True):
            yield from _parts(part, item)
    else:
        yield kind, value


def compile_snesl(
    source: str | bytes = "", *, name: str = "<source>", limits: Limits = DEFAULT_LIMITS
) -> Program:
    """Parse, check and translate SNESL function definitions.

    Args:
        source: The text, or a file's bytes in UTF-8, UTF-16 or UTF-32.
        name: What error messages call it.
        limits: What each run of the program may use.

    Raises:
        ParseError: The text does not follow the grammar.
        CheckError: A type does not fit, or a name is not defined.
        LimitError: The text is too long or too deeply nested.
    """
    return Program(check_functions(parse_functions(Source(source, name))), require_limits(limits))
