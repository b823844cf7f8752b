"""Writing a routine instruction by instruction, with each block's imports and exports inferred."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from .._limits import MAX_STREAMS, too_many_streams
from .._source import Place
from .instructions import Call, Define, Instruction, Port, Routine, WithCtrl


class _Block:
    def __init__(self, instruction: WithCtrl, parent: _Block | None) -> None:
        self.instruction = instruction
        self.parent = parent or self
        self.imported: set[str] = set()
        self.open = True


class Builder:
    """Any stream defined so far may be used: it is exported and imported as far as it must be."""

    def __init__(self, place: Place) -> None:
        self.place = place
        self._block = _Block(WithCtrl([], "", [], [], place), None)
        self._homes: dict[str, _Block] = {}  # The outermost block that has each stream so far.

    def fresh(self) -> str:
        if len(self._homes) >= MAX_STREAMS:
            raise too_many_streams(self.place)
        stream = f"S{len(self._homes)}"
        self._homes[stream] = self._block
        return stream

    def define(self, transducer: str, *arguments: str, parameter: str | None = None) -> str:
        stream = self.fresh()
        self._append(Define(stream, transducer, parameter, arguments, self.place), arguments)
        return stream

    def call(self, function: str, arguments: Sequence[str], count: int) -> tuple[str, ...]:
        results = tuple(self.fresh() for _ in range(count))
        self._append(Call(results, function, tuple(arguments), self.place), arguments)
        return results

    @contextmanager
    def under(self, control: str) -> Iterator[None]:
        instruction = WithCtrl([], control, [], [], self.place)
        self._append(instruction, (control,))
        block = self._block = _Block(instruction, self._block)
        yield
        block.open = False
        self._block = block.parent

    def finish(self, inputs: Sequence[Port], outputs: Sequence[Port]) -> Routine:
        for port in outputs:
            self._use(port.stream)
        return Routine(tuple(inputs), self._block.instruction.body, tuple(outputs), self.place)

    def _append(self, instruction: Instruction, uses: Sequence[str]) -> None:
        for stream in uses:
            self._use(stream)
        self._block.instruction.body.append(instruction)

    def _use(self, stream: str) -> None:
        home = self._homes[stream]
        while not home.open:
            home.instruction.exports.append(stream)
            home = self._homes[stream] = home.parent
        block = self._block
        while block is not home and stream not in block.imported:
            block.imported.add(stream)
            block.instruction.imports.append(stream)
            block = block.parent
