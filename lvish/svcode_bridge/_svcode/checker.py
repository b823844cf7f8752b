"""SVCODE's well-formedness: each stream is defined once, before its uses, and types agree.

Lengths are not checked here. Whether streams fit their control stream shows only when they run.
"""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping, Sequence

from .. import _operators
from .._errors import CheckError
from .._grammar import require_small
from .._source import Place
from .._trampoline import Recursive, descend
from .._types import BOOL, FLAGS, INT, UNIT, Type, VectorType
from .instructions import MERGES, SIGNATURES, Call, Code, Define, Instruction, Routine, WithCtrl

_NUMBER = re.compile(r"-?[0-9]+")
_CONSTANTS = {"T": BOOL, "F": BOOL, "()": UNIT}


def check(code: Code) -> dict[str, Type]:
    """Check `code`, and return the types of the streams that its main body ends with."""
    for routine in code.functions.values():
        _Checker(code.functions).routine(routine)
    return _Checker(code.functions).routine(code.main)


def _plain(kind: Type) -> Type:
    return BOOL if kind is FLAGS else kind


class _Checker:
    def __init__(self, functions: Mapping[str, Routine]) -> None:
        self._functions = functions
        self._defined: set[str] = set()

    def routine(self, routine: Routine) -> dict[str, Type]:
        scope: dict[str, Type] = {}
        for stream, kind in routine.inputs:
            self._define(stream, kind, scope, routine.place)
        descend(self._body(routine.body, scope))
        streams = [port.stream for port in routine.outputs]
        self._expect(streams, [port.kind for port in routine.outputs], scope, routine.place)
        return scope

    def _body(self, body: Iterable[Instruction], scope: dict[str, Type]) -> Recursive[None]:
        for instruction in body:
            place = instruction.place
            match instruction:
                case Define(stream):
                    self._define(stream, self._result(instruction, scope), scope, place)
                case Call():
                    self._call(instruction, scope)
                case WithCtrl(exports, control, imports, inner_body):
                    self._expect([control], [UNIT], scope, place)
                    inner = {stream: self._look_up(stream, scope, place) for stream in imports}
                    yield self._body(inner_body, inner)
                    for stream in exports:
                        if stream not in inner or stream in scope:
                            message = f"{stream} must be defined in this block, and exported once"
                            raise place.error(CheckError, message)
                        scope[stream] = inner[stream]

    def _call(self, call: Call, scope: dict[str, Type]) -> None:
        callee = self._functions.get(call.function)
        if callee is None:
            message = f"there is no function {call.function}; define it before the main body"
            raise call.place.error(CheckError, message)
        self._expect(call.arguments, [port.kind for port in callee.inputs], scope, call.place)
        if len(call.results) != len(callee.outputs):
            message = f"{call.function} has {len(callee.outputs)} results, not {len(call.results)}"
            raise call.place.error(CheckError, message)
        for stream, port in zip(call.results, callee.outputs, strict=True):
            self._define(stream, port.kind, scope, call.place)

    def _result(self, instruction: Define, scope: Mapping[str, Type]) -> Type:
        name, parameter, place = instruction.transducer, instruction.parameter, instruction.place
        found = [_plain(self._look_up(stream, scope, place)) for stream in instruction.arguments]
        numeric = bool(_NUMBER.fullmatch(parameter or ""))
        wanted: Sequence[Type]
        result: Type
        if name == "Const" and (numeric or parameter in _CONSTANTS):
            wanted, result = (), _CONSTANTS.get(parameter or "", INT)
        elif name == "MapOne" and parameter in ("-", "not"):
            result = INT if parameter == "-" else BOOL
            wanted = (result,)
        elif name == "MapTwo" and parameter in _operators.BINARY:
            operand, result = _operators.signature(parameter, found[0] if found else None)
            wanted = (operand, operand)
        elif name in ("Tab", "Vector") and parameter is None:
            element = found[-1] if found else INT
            wanted = (FLAGS, element) if name == "Tab" else [element] * max(len(found), 1)
            result = require_small(VectorType(element), place)
        elif name in ("Size", "Elt", "Index") and parameter is None:
            vector = found[0] if found and isinstance(found[0], VectorType) else VectorType(INT)
            wanted = (vector,) if name == "Size" else (vector, INT)
            result = vector.element if name == "Elt" else INT
        elif name in SIGNATURES and (parameter is None or (numeric and name.startswith("Scan"))):
            pattern, generic = SIGNATURES[name]
            if name in MERGES and len(found) > 1:
                pattern = (BOOL if found[0] is BOOL else INT, *pattern[1:] * (len(found) - 1))
            chosen = found[-1] if found else INT
            wanted, result = [kind or chosen for kind in pattern], generic or chosen
        else:
            raise place.error(
                CheckError,
                f"there is no transducer {instruction.operation}; there are Const_1, MapOne_not, "
                f"MapTwo_+ and their like, and {', '.join(SIGNATURES)}",
            )
        self._expect(instruction.arguments, wanted, scope, place)
        return result

    def _define(self, stream: str, kind: Type, scope: dict[str, Type], place: Place) -> None:
        if stream in self._defined:
            raise place.error(CheckError, f"{stream} is already defined; give it a fresh name")
        self._defined.add(stream)
        scope[stream] = kind

    def _look_up(self, stream: str, scope: Mapping[str, Type], place: Place) -> Type:
        if stream in scope:
            return scope[stream]
        if stream in self._defined:
            hint = "list it in the brackets of each WithCtrl between here and its definition"
        else:
            hint = f"define it first, or declare it with `input {stream}: int`"
        raise place.error(CheckError, f"there is no stream {stream} here; {hint}")

    def _expect(
        self,
        streams: Sequence[str],
        wanted: Sequence[Type],
        scope: Mapping[str, Type],
        place: Place,
    ) -> None:
        if len(streams) != len(wanted):
            kinds = ", ".join(map(str, wanted))
            raise place.error(CheckError, f"this takes ({kinds}), but has {len(streams)} arguments")
        for stream, kind in zip(streams, wanted, strict=True):
            if _plain(found := self._look_up(stream, scope, place)) != _plain(kind):
                raise place.error(CheckError, f"{stream} must carry {kind}, but it carries {found}")
