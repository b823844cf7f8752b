"""SVCODE's meaning: an interpreter that computes each stream whole, as a list.

It follows Figures 2.4, 2.7 and 2.8 of "Formalizing cost models for Streaming NESL", and the
comments name their rules. Each transducer that runs is one step, and its work is the number of
items that it reads and writes. A vector is one item, a list.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from typing import Any

from .. import _errors, _operators
from .._limits import Costs, Limits, require_size, too_deep
from .._source import Place
from .._trampoline import Recursive, descend
from .instructions import Call, Code, Define, Instruction, Routine, WithCtrl

Store = dict[str, list[Any]]


def interpret(code: Code, inputs: Store, control: int, limits: Limits, costs: Costs) -> Store:
    """Run `code` under a control stream of `control` units, and return the final store."""
    store = dict(inputs)
    descend(_Interpreter(code.functions, limits, costs).run(code.main.body, store, control, 0))
    return store


class _Cursor:
    """What is left of one argument."""

    def __init__(self, items: list[Any], place: Place) -> None:
        self._items = items
        self._place = place
        self._next = 0

    @property
    def exhausted(self) -> bool:
        return self._next == len(self._items)

    def item(self) -> Any:
        if self.exhausted:
            raise _errors.misfit(self._place)
        self._next += 1
        return self._items[self._next - 1]

    def segment(self) -> int:
        """Read flags up to and including a T, and return how many were F."""
        length = 0
        while not self.item():
            length += 1
        return length

    def items(self, count: int) -> list[Any]:
        return [self.item() for _ in range(count)]


class _Interpreter:
    def __init__(self, functions: Mapping[str, Routine], limits: Limits, costs: Costs) -> None:
        self._functions = functions
        self._limits = limits
        self._costs = costs

    def run(
        self, body: Iterable[Instruction], store: Store, control: int, depth: int
    ) -> Recursive[None]:
        for instruction in body:  # P-Empty and P-Seq.
            match instruction:
                case Define(stream):  # P-Xducer.
                    store[stream] = self._transduce(instruction, store, control)
                case WithCtrl(exports, units, imports, inner) if store[units]:  # P-Wc-Nonemp.
                    local = {stream: store[stream] for stream in imports}
                    yield self.run(inner, local, len(store[units]), depth)
                    store.update((stream, local[stream]) for stream in exports)
                case Call(results, name, arguments) if control:
                    if depth >= self._limits.depth:
                        raise too_deep(name, self._limits, instruction.place)
                    callee = self._functions[name]
                    pairs = zip(callee.inputs, arguments, strict=True)
                    local = {port.stream: store[stream] for port, stream in pairs}
                    yield self.run(callee.body, local, control, depth + 1)
                    for stream, port in zip(results, callee.outputs, strict=True):
                        store[stream] = local[port.stream]
                case WithCtrl(defined, _, used) | Call(defined, _, used):  # P-Wc-Emp.
                    if any(store[stream] for stream in used):
                        raise _errors.misfit(instruction.place)
                    store.update((stream, []) for stream in defined)

    def _transduce(self, instruction: Define, store: Store, control: int) -> list[Any]:
        arguments = [store[stream] for stream in instruction.arguments]
        cursors = [_Cursor(items, instruction.place) for items in arguments]
        output: list[Any] = []
        for _ in range(control):  # P-X-Loop.
            output += self._block(instruction, cursors)
            require_size(len(output), self._limits, instruction.place)
        if not all(cursor.exhausted for cursor in cursors):  # P-X-Termi.
            raise _errors.misfit(instruction.place)
        self._costs.steps += 1
        self._costs.work += len(output) + sum(map(len, arguments))
        return output

    def _flags(self, length: int, place: Place) -> list[bool]:
        if length < 0:
            raise _errors.negative_length(length, place)
        require_size(length, self._limits, place)
        return [False] * length + [True]

    def _block(self, instruction: Define, inputs: list[_Cursor]) -> Iterator[Any]:
        """What one unit of the control stream makes a transducer read and write."""
        place, symbol = instruction.place, instruction.parameter or ""
        form: tuple[Any, ...] = (instruction.transducer, *inputs)
        match form:
            case ("Const",):  # P-Const.
                yield instruction.constant
            case "ToFlags" | "B2u", count:  # P-ToFlags.
                yield from self._flags(count.item(), place)
            case "MapOne", operand:
                yield -operand.item() if symbol == "-" else not operand.item()
            case "MapTwo", left, right:  # P-MapTwo.
                yield _operators.apply(symbol, left.item(), right.item(), self._limits, place)
            case "Usum", flags:
                while not flags.item():  # P-UsumF, until P-UsumT.
                    yield ()
            case "ScanPlus" | "ScanTimes" | "ReducePlus" | "ReduceTimes" as name, flags, values:
                total, symbol = instruction.constant, "+" if name.endswith("Plus") else "*"
                while not flags.item():  # P-ScanF, until P-ScanT.
                    if name.startswith("Scan"):
                        yield total
                    total = _operators.apply(symbol, total, values.item(), self._limits, place)
                if name.startswith("Reduce"):
                    yield total
            case "ReduceMax" | "ReduceMin" as name, flags, values:
                if not (items := values.items(flags.segment())):
                    raise _errors.no_extreme(place)
                yield max(items) if name == "ReduceMax" else min(items)
            case "Distr", flags, values:
                value = values.item()
                while not flags.item():  # P-DistrF, until P-DistrT.
                    yield value
            case "SegDistr", flags, counts, values:
                if (count := counts.item()) < 0:
                    raise _errors.negative_length(count, place)
                items, copies = values.items(count), flags.segment()
                require_size(count * copies, self._limits, place)
                yield from items * copies
            case "Length", flags:
                yield flags.segment()
            case "IsEmpty", flags:
                yield flags.segment() == 0
            case "Single", flags:
                if (length := flags.segment()) != 1:
                    raise _errors.not_a_singleton(length, place)
                yield True
            case "Zip", left, right:
                if (length := left.segment()) != (other := right.segment()):
                    raise _errors.unequal_lengths(min(length, other), place)
                yield from self._flags(length, place)
            case "SegConcat", outer, inner:
                yield from self._flags(sum(inner.segment() for _ in range(outer.segment())), place)
            case "Part", flags, marks, counts:
                items, count = marks.items(flags.segment()), counts.item()
                if items.count(False) != count or items[-1:] == [False]:
                    raise _errors.bad_partition(count, items.count(False), place)
                yield from self._flags(items.count(True), place)
            case "Tab", flags, values:
                yield values.items(flags.segment())
            case "Vector", *elements:
                yield [element.item() for element in elements]
            case "Size", vectors:
                yield len(vectors.item())
            case "Elt" | "Index" as name, vectors, indices:
                vector, index = vectors.item(), indices.item()
                if not 0 <= index < len(vector):
                    raise _errors.bad_index(index, len(vector), place)
                yield vector[index] if name == "Elt" else index
            case "Pack", wanted, values:
                yield from [values.item()] * wanted.item()
            case "UPack", wanted, flags:
                yield from self._flags(flags.segment(), place) * wanted.item()
            case "Merge" | "UMerge" as name, turns, *choices:
                if not 0 <= (turn := turns.item()) < len(choices):
                    raise _errors.bad_selector(turn, len(choices), place)
                if name == "Merge":
                    yield choices[turn].item()
                else:
                    yield from self._flags(choices[turn].segment(), place)
