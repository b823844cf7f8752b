"""SVCODE's text form: printing it and parsing it."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import lark
from lark import Token

from .._errors import CheckError
from .._grammar import Grammar, place_of, require_short, require_small
from .._source import Place, Source
from .._trampoline import Recursive, descend
from .._types import BOOL, FLAGS, Scalar, Type, VectorType
from .checker import check
from .instructions import Call, Code, Define, Instruction, Port, Routine, WithCtrl

_RULES = r"""
code: functions [_INPUT ports ";"?] body [OUTPUT names ";"?]
functions: function*
function: _FUNCTION NAME "(" ports ")" ":" "[" ports "]" "=" "(" body ")"
ports: (port ("," port)*)?
port: NAME ":" kind
?kind: SCALAR -> scalar | vector
!vector: "[" kind "]"
names: (NAME ("," NAME)*)?

body: (instruction ";"?)*
instruction: NAME ":=" TRANSDUCER "(" names ")" -> define
    | "[" names "]" ":=" CALL "(" names ")" -> call
    | "[" names "]" ":=" WITH "(" NAME "," "[" names "]" "," body ")" -> with_ctrl

NAME: /(?!(function|input|output)\b)[^\W\d]\w*/
TRANSDUCER: /[A-Z][A-Za-z0-9]*(_(\(\)|-?[0-9]+|[-+*\/%<>=!]+|[A-Za-z]+))?/
CALL: /Call_\w+/
WITH: /WithCtrl\b/
SCALAR: /(int|bool|unit|flags)\b/
_FUNCTION: /function\b/
_INPUT: /input\b/
OUTPUT: /output\b/
"""

_PHRASES = {
    "a name": ["NAME"],
    "a transducer": ["TRANSDUCER"],
    "`Call_` and a function's name": ["CALL"],
    "int, bool, unit, flags or a vector type": ["SCALAR", "LSQB"],
}
_DEEPEST_INDENT = 32


@lark.v_args(inline=True)
class _Builder(lark.Transformer[Token, Any]):
    def _group(self, *parts: object) -> tuple[object, ...]:
        return parts

    code = functions = ports = lark.v_args(inline=True)(_group)

    def function(
        self,
        name: Token,
        inputs: tuple[Port, ...],
        outputs: tuple[Port, ...],
        body: list[Instruction],
    ) -> tuple[str, Routine]:
        return name.value, Routine(inputs, body, outputs, place_of(name))

    def port(self, name: Token, kind: Type) -> Port:
        return Port(name.value, kind)

    def scalar(self, word: Token) -> Type:
        return Scalar(word.value)

    def vector(self, start: Token, element: Type, _: Token) -> Type:
        return require_small(VectorType(BOOL if element is FLAGS else element), place_of(start))

    def names(self, *names: Token) -> tuple[str, ...]:
        return tuple(name.value for name in names)

    def body(self, *instructions: Instruction) -> list[Instruction]:
        return list(instructions)

    def define(self, stream: Token, operation: Token, arguments: tuple[str, ...]) -> Instruction:
        transducer, _, parameter = operation.value.partition("_")
        require_short(parameter, place_of(operation))
        return Define(stream.value, transducer, parameter or None, arguments, place_of(operation))

    def call(self, results: tuple[str, ...], name: Token, arguments: tuple[str, ...]) -> Call:
        return Call(results, name.value.removeprefix("Call_"), arguments, place_of(name))

    def with_ctrl(
        self,
        exports: tuple[str, ...],
        word: Token,
        control: Token,
        imports: tuple[str, ...],
        body: list[Instruction],
    ) -> Instruction:
        return WithCtrl(list(exports), control.value, list(imports), body, place_of(word))


_GRAMMAR = Grammar(_RULES, _Builder(), ["code"], _PHRASES)


def parse(source: Source) -> Code:
    """Parse and check a program. Without an `output` line, every stream it defines is an output."""
    definitions, inputs, body, word, outputs = _GRAMMAR.parse(source, "code")
    functions: dict[str, Routine] = {}
    for name, routine in definitions:
        if functions.setdefault(name, routine) is not routine:
            raise routine.place.error(CheckError, f"{name} is already defined; rename one")
    code = Code(functions, Routine(inputs or (), body, (), Place(source, 0)))
    kinds = check(code)
    if word is None:
        given = {port.stream for port in code.main.inputs}
        outputs = [stream for stream in kinds if stream not in given]
    for stream in outputs:
        if stream not in kinds:
            raise Place(source, word.start_pos).error(
                CheckError, f"there is no stream {stream} to output; define it, or export it"
            )
    code.main.outputs = tuple(Port(stream, kinds[stream]) for stream in outputs)
    return code


def show(code: Code) -> str:
    lines = []
    for name, routine in code.functions.items():
        lines.append(f"function {name}({_ports(routine.inputs)}): [{_ports(routine.outputs)}] = (")
        descend(_show_body(routine.body, 1, lines))
        lines.append(")")
    if code.main.inputs:
        lines.append(f"input {_ports(code.main.inputs)};")
    descend(_show_body(code.main.body, 0, lines))
    lines.append(f"output {', '.join(port.stream for port in code.main.outputs)};")
    return "\n".join(lines)


def _ports(ports: Iterable[Port]) -> str:
    return ", ".join(f"{stream}: {kind}" for stream, kind in ports)


def _show_body(body: list[Instruction], depth: int, lines: list[str]) -> Recursive[None]:
    indent, names = "  " * min(depth, _DEEPEST_INDENT), ", ".join
    for instruction in body:
        match instruction:
            case Define(stream, _, _, arguments):
                lines.append(f"{indent}{stream} := {instruction.operation}({names(arguments)});")
            case Call(results, function, arguments):
                lines.append(f"{indent}[{names(results)}] := Call_{function}({names(arguments)});")
            case WithCtrl(exports, control, imports, inner):
                head = f"[{names(exports)}] := WithCtrl({control}, [{names(imports)}],"
                lines.append(indent + head)
                yield _show_body(inner, depth + 1, lines)
                lines.append(f"{indent});")
