"""Turning a routine into a plan: the flat list of transducers that the network will run.

Blocks disappear. Only constants and calls need their control stream, since every other transducer
is driven by its first argument. A control stream is represented by flags, with an F for each unit.

Code from the SNESL compiler is `trusted` to give every transducer streams of the right lengths,
and is optimised: constants are folded and take no stream, equal steps are shared, and steps that
nobody reads are dropped unless they might fail. Other code is run as written, with steps added
that check its lengths.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

import attrs
import numpy as np

from .._operators import BINARY, DIVISIONS
from .._source import Place
from .._svcode.instructions import SIGNATURES, Call, Define, Instruction, Routine, WithCtrl
from .._trampoline import Recursive, descend
from .._types import FLAGS, Type, VectorType
from .chunks import WORD, Block, Chunk, join, repeated, single

CONTROL = 0  # The slot of a plan's own control stream. Its inputs come next.

_CHECKS = {"Call", "Fit", "Index", "Part", "ReduceMax", "ReduceMin", "Single", "Vacant", "Zip"}
# Sharing one of these could make its fast reader buffer for its slow one, as in `&n ++ &n`.
_EXPANDING = {"AsBools", "Distr", "Fill", "Iota", "SegDistr"}
_ANY_FIRST = {
    "Elt",
    "Index",
    "MapTwo",
    "Vector",
}  # Any one of their arguments can say when to stop.
_STOCKED = {"Tab", "Vector"}


@attrs.frozen(eq=False)
class Step:
    """A transducer. Its arguments and results are slots; a chunk as an argument is a constant."""

    transducer: str
    parameter: Any
    arguments: tuple[int | Chunk, ...]
    results: tuple[int, ...]
    stream: str
    place: Place
    may_fail: bool
    follows_call: bool

    def __str__(self) -> str:
        return f"{self.place}: stream {self.stream} ({self.transducer})"


@attrs.frozen(eq=False)
class Plan:
    """Steps in dependency order. `flags` says which slots hold flags, and not plain items."""

    steps: Sequence[Step]
    flags: Sequence[bool]
    outputs: Sequence[int]


class _Known(NamedTuple):
    """A stream that has `value` once for each F in the slot `control`."""

    value: Any  # An int, a bool, or a block with one vector.
    control: int


_Operand: TypeAlias = int | _Known


def make_plan(
    routine: Routine, functions: Mapping[str, Routine], *, trusted: bool, main: bool = False
) -> Plan:
    """Plan `routine`.

    With `main`, flags cross its boundary as plain booleans, and vectors as sequences.
    """
    planner = _Planner(functions, trusted, routine.place)
    inputs = [
        [planner.slot(True) for _ in range(_depth(kind) * main)]
        + [planner.slot(kind is FLAGS and not main)]
        for _, kind in routine.inputs
    ]
    given = len(planner.flags)
    for (stream, _), slots in zip(routine.inputs, inputs, strict=True):
        planner.stream = stream
        planner.streams[stream] = planner.rolled(slots)
    descend(planner.body(routine.body, CONTROL))
    outputs: list[int] = []
    for stream, kind in routine.outputs:
        planner.stream = stream
        whole = planner.stored(planner.streams[stream], kind is FLAGS and not main)
        for slot in planner.unrolled(whole, _depth(kind) * main):
            if slot < given or slot in outputs:  # The caller has a separate stream ready for each.
                slot = planner.step("Copy", None, [slot], [planner.flags[slot]])[0]
            outputs.append(slot)
    return Plan(_needed(planner.steps, outputs), planner.flags, outputs)


def _depth(kind: Type) -> int:
    return 1 + _depth(kind.element) if isinstance(kind, VectorType) else 0


def _needed(steps: Sequence[Step], outputs: Iterable[int]) -> list[Step]:
    read, kept = set(outputs), []
    for step in reversed(steps):
        if step.may_fail or not read.isdisjoint(step.results):
            read.update(slot for slot in step.arguments if isinstance(slot, int))
            kept.append(step)
    return kept[::-1]


class _Planner:
    def __init__(self, functions: Mapping[str, Routine], trusted: bool, place: Place) -> None:
        self._functions = functions
        self._trusted = trusted
        self._shared: dict[object, int] = {}
        self._makers: dict[object, Step] = {}
        self._after_calls: set[int] = set()
        self._place = place
        self.stream = ""
        self.streams: dict[str, _Operand] = {}
        self.flags = [True]
        self.steps: list[Step] = []

    def slot(self, flags: bool) -> int:
        self.flags.append(flags)
        return len(self.flags) - 1

    def step(
        self,
        transducer: str,
        parameter: object,
        operands: Sequence[_Operand],
        results: Iterable[bool],
        may_fail: bool = False,
    ) -> tuple[int, ...]:
        slots = tuple(map(self.slot, results))
        late = not self._after_calls.isdisjoint(operands)
        if late or transducer == "Call":
            self._after_calls.update(slots)
        arguments = tuple(
            repeated(single(o.value)) if isinstance(o, _Known) else o for o in operands
        )
        may_fail = may_fail or transducer in _CHECKS or not self._trusted
        self.steps.append(
            Step(transducer, parameter, arguments, slots, self.stream, self._place, may_fail, late)
        )
        return slots

    def _emit(
        self,
        transducer: str,
        *operands: _Operand,
        parameter: object = None,
        flags: bool = False,
        may_fail: bool = False,
    ) -> int:
        # To Python, the constants T and 1 are equal.
        kinds = tuple(type(operand.value) for operand in operands if isinstance(operand, _Known))
        key = (transducer, parameter, operands, kinds)
        if transducer in _EXPANDING or key not in self._shared:
            results = [flags, False] if transducer in _STOCKED else [flags]
            slot = self.step(transducer, parameter, operands, results, may_fail)[0]
            self._shared[key], self._makers[slot] = slot, self.steps[-1]
        return self._shared[key]

    def _made_by(self, operand: _Operand, transducer: str) -> bool:
        return operand in self._makers and self._makers[operand].transducer == transducer

    def rolled(self, slots: Sequence[int]) -> int:
        """The vectors that `slots` hold as sequences: flags for each level, and then items."""
        slot = slots[-1]
        for flags in reversed(slots[:-1]):
            slot = self._emit("Tab", flags, slot)
        return slot

    def unrolled(self, slot: int, depth: int) -> Iterator[int]:
        """The inverse of `rolled`, for vectors that are nested `depth` deep."""
        for _ in range(depth):
            yield (flags := self._emit("ToFlags", self._emit("Size", slot), flags=True))
            slot = self._emit("Elt", self._emit("Distr", flags, slot), self._emit("Iota", flags))
        yield slot

    def _segments(self, lengths: _Operand) -> int:
        """Flags with these `lengths`. Those that were measured are known before each one ends."""
        if self._made_by(lengths, "Length"):
            flags = self._makers[lengths].arguments[0]
            assert isinstance(flags, int)
            return flags
        return self._emit("ToFlags", self._plain(lengths), flags=True, may_fail=True)

    def stored(self, operand: _Operand, flags: bool) -> int:
        """A slot that really holds `operand`, as flags or as plain items."""
        if isinstance(operand, _Known):
            operand = self._emit("Fill", operand.control, operand)
        if self.flags[operand] == flags:
            return operand
        return self._emit("AsFlags" if flags else "AsBools", operand, flags=flags)

    def _tally(self, operand: _Operand) -> int:
        """A control stream with a unit for each item or segment of `operand`."""
        if isinstance(operand, _Known):
            return operand.control
        return self._emit("Tally", operand, flags=True)

    def body(self, body: Iterable[Instruction], control: int) -> Recursive[None]:
        for instruction in body:
            self._place = instruction.place
            match instruction:
                case Define(stream):
                    self.stream = stream
                    result = self._define(instruction, control)
                    self.streams[stream] = result if self._trusted else self._plain(result)
                case WithCtrl(_, units, imports, inner_body):
                    inner = self._tally(self.streams[units])
                    self._require_vacant(inner, imports)
                    yield self.body(inner_body, inner)
                case Call(results, function, arguments):
                    self.stream = ", ".join(results)
                    self._require_vacant(control, arguments)
                    callee = self._functions[function]
                    slots = [
                        self.stored(self.streams[stream], port.kind is FLAGS)
                        for stream, port in zip(arguments, callee.inputs, strict=True)
                    ]
                    kinds = [port.kind is FLAGS for port in callee.outputs]
                    made = self.step("Call", function, [control, *slots], kinds)
                    self.streams.update(zip(results, made, strict=True))

    def _plain(self, operand: _Operand) -> int:
        return self.stored(operand, False) if isinstance(operand, _Known) else operand

    def _require_vacant(self, control: int, streams: Iterable[str]) -> None:
        if not self._trusted:
            for stream in streams:
                self.step("Vacant", None, [control, self._tally(self.streams[stream])], [])

    def _define(self, instruction: Define, control: int) -> _Operand:
        name, parameter = instruction.transducer, instruction.parameter
        if name == "Const":
            value = instruction.constant
            return _Known(False if value == () else value, control)
        kinds, result = SIGNATURES.get(name, ((None,), None))
        operands: list[_Operand] = []
        for index, stream in enumerate(instruction.arguments):
            operand, flags = self.streams[stream], kinds[min(index, len(kinds) - 1)] is FLAGS
            keep = isinstance(operand, _Known) and not flags
            operands.append(operand if keep else self.stored(operand, flags))
        first, last = operands[0], operands[-1]
        if not self._trusted:
            self.step("Fit", None, [control, self._tally(first)], [])
        if name == "Usum":
            assert isinstance(first, int)
            return _Known(False, first)
        if (simpler := self._simplify(instruction, operands)) is not None:
            return simpler
        may_fail = False
        if name == "ToFlags":
            may_fail = not isinstance(first, _Known) or first.value < 0
        elif parameter in DIVISIONS:
            may_fail = not isinstance(last, _Known) or last.value == 0
        elif name == "Elt":
            may_fail = not self._made_by(last, "Index")
        elif name == "Part":
            operands[1:] = self.stored(operands[1], True), self._segments(last)
        if name not in _ANY_FIRST or all(isinstance(operand, _Known) for operand in operands):
            operands[0] = self._plain(first)
        setting = parameter if name.startswith("Map") else instruction.constant
        return self._emit(
            name, *operands, parameter=setting, flags=result is FLAGS, may_fail=may_fail
        )

    def _simplify(self, instruction: Define, operands: Sequence[_Operand]) -> _Operand | None:
        symbol = instruction.parameter or ""
        known = [operand for operand in operands if isinstance(operand, _Known)]
        form: tuple[Any, ...] = (instruction.transducer, *operands)
        match form:
            case "MapOne", _Known(value, control):
                return _Known(-value if symbol == "-" else not value, control)
            case "MapTwo", _Known(left, control), _Known(right):
                small = max(left.bit_length(), right.bit_length()) <= WORD
                if small and (right or symbol not in DIVISIONS):
                    return _Known(BINARY[symbol](left, right), control)
            case "Distr", int(flags), _Known(value):
                return _Known(value, flags)
            case "Vector", _Known(_, control), *_ if len(known) == len(operands):
                elements = join([single(operand.value) for operand in known])
                return _Known(Block(np.array([0, len(known)]), elements), control)
            # Readers of a constant do not wait for it, and those of `the` must wait for its check.
            case "Pack", wanted, _Known(value) if not self._made_by(wanted, "Single"):
                return _Known(value, self._emit("B2u", self._plain(wanted), flags=True))
            case "ScanPlus", flags, _Known(1) if instruction.constant == 0:
                return self._emit("Iota", flags)
            case "ReducePlus", flags, _Known(1):
                return self._emit("Length", flags)
            case "Zip", int(left), right if left == right and self._trusted:
                return left
        return None
