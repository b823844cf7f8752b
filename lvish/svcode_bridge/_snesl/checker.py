"""SNESL's type checker."""

from __future__ import annotations

import difflib
from collections.abc import Collection, Iterable, Mapping, Sequence

from .. import _operators
from .._errors import CheckError
from .._grammar import require_small
from .._trampoline import Recursive, descend
from .._types import BOOL, INT, CollectionType, SequenceType, TupleType, Type, VectorType
from . import syntax
from .syntax import Expression, Function, Name, Pattern, vector_of

Scope = Mapping[str, Type]

_INTS = SequenceType(INT)
_MONOMORPHIC: dict[str, tuple[tuple[Type, ...], Type]] = {
    syntax.NEGATE: ((INT,), INT),
    "&": ((INT,), _INTS),
    "not": ((BOOL,), BOOL),
    **{f"reduce{name}": ((_INTS,), INT) for name in ("Plus", "Times", "Max", "Min")},
    **{f"scanEx{name}": ((_INTS,), _INTS) for name in ("Plus", "Times")},
}
_ARITY = {
    **{name: len(parameters) for name, (parameters, _) in _MONOMORPHIC.items()},
    **dict.fromkeys(("concat", "the", "empty", "length", "seq", "tab", "mkseq"), 1),
    **dict.fromkeys(("++", "part", "zip", "elt", *_operators.BINARY), 2),
}


def suggestion(name: str, known: Collection[str], otherwise: str) -> str:
    close = difflib.get_close_matches(name, known, 1)
    return f"did you mean {close[0]}?" if close else otherwise


def check_functions(definitions: Iterable[Function]) -> dict[str, Function]:
    """Check a program, and return its functions by name. One may hide a built-in function."""
    functions: dict[str, Function] = {}
    for function in definitions:
        name = function.name
        if first := functions.get(name.text):
            raise name.place.error(
                CheckError,
                f"{name.text} is already defined on line {first.name.place.line}; rename one",
            )
        functions[name.text] = function
    checker = _Checker(functions)
    for function in functions.values():
        _require_distinct(name for name, _ in function.parameters)
        scope = {name.text: kind for name, kind in function.parameters if name.text != "_"}
        found = descend(checker.infer(function.body, scope))
        _expect(function.body, found, function.result, f"the result of {function.name.text}")
    return functions


def type_of(expression: Expression, scope: Scope, functions: Mapping[str, Function]) -> Type:
    return descend(_Checker(functions).infer(expression, scope))


def _expect(expression: Expression, found: Type, wanted: Type, role: str) -> None:
    if found != wanted:
        raise expression.place.error(CheckError, f"{role} must be {wanted}, but this is {found}")


def _element(
    expression: Expression, found: Type, role: str, shape: type[CollectionType] = SequenceType
) -> Type:
    if isinstance(found, shape):
        return found.element
    noun, conversion = ("vector", "tab") if shape is VectorType else ("sequence", "seq")
    hint = f"; convert it with {conversion}" * isinstance(found, CollectionType)
    raise expression.place.error(CheckError, f"{role} must be a {noun}, but this is {found}{hint}")


def _require_distinct(patterns: Iterable[Pattern]) -> None:
    seen = set()
    for name in syntax.names_in(*patterns):
        if name.text in seen:
            raise name.place.error(CheckError, f"{name.text} is bound twice; rename one, or use _")
        seen.add(name.text)


def _bind(pattern: Pattern, kind: Type, scope: dict[str, Type]) -> None:
    if isinstance(pattern, Name):
        if pattern.text != "_":
            scope[pattern.text] = kind
    elif isinstance(kind, TupleType) and len(kind.parts) == len(pattern.parts):
        for part, its_kind in zip(pattern.parts, kind.parts, strict=True):
            _bind(part, its_kind, scope)
    else:
        wanted = "a pair" if len(pattern.parts) == 2 else f"a tuple of {len(pattern.parts)}"
        raise pattern.place.error(CheckError, f"this pattern needs {wanted}, but it gets {kind}")


def _look_up(name: Name, scope: Scope) -> Type:
    if name.text not in scope:
        hint = suggestion(name.text, scope, "bind it with let, or make it a parameter")
        raise name.place.error(CheckError, f"there is no variable {name.text}; {hint}")
    return scope[name.text]


class _Checker:
    def __init__(self, functions: Mapping[str, Function]) -> None:
        self._functions = functions

    def infer(self, node: Expression, scope: Scope) -> Recursive[Type]:
        kind: Type
        match node:
            case syntax.Literal(value=value):
                return BOOL if isinstance(value, bool) else INT
            case syntax.Variable(name=name):
                return _look_up(Name(node.place, name), scope)
            case syntax.Tuple(items=items):
                kind = TupleType(tuple((yield self._infer_each(items, scope))))
            case syntax.Empty():
                kind = node.kind
            case syntax.Sequence(items=items):
                kind = SequenceType((yield self._alike(items, scope)))
            case syntax.Vector(items=items):
                kind = vector_of((yield self._alike(items, scope)), node.place)
            case syntax.Let(bindings=bindings, body=body):
                inner = dict(scope)
                for pattern, bound in bindings:
                    _require_distinct((pattern,))
                    _bind(pattern, (yield self.infer(bound, inner)), inner)
                kind = yield self.infer(body, inner)
            case syntax.If(condition=condition, then=then, otherwise=otherwise):
                yield self._check(condition, scope, BOOL, "a condition")
                kind = yield self.infer(then, scope)
                yield self._check(otherwise, scope, kind, "like the `then` branch, `else`")
            case syntax.Guard(body=body, condition=condition, using=using):
                for used in using:
                    _look_up(used, scope)
                yield self._check(condition, scope, BOOL, "a condition")
                kind = SequenceType((yield self.infer(body, scope)))
            case syntax.Comprehension():
                kind = yield self._comprehension(node, scope)
            case _:
                assert isinstance(node, syntax.Apply)
                self._check_arity(node)
                if node.function == "mkseq" and not node.callee(self._functions):
                    kind = SequenceType((yield self._alike(node.arguments, scope)))
                else:
                    kind = self._result(node, (yield self._infer_each(node.arguments, scope)))
        return require_small(kind, node.place)

    def _infer_each(self, nodes: Iterable[Expression], scope: Scope) -> Recursive[list[Type]]:
        kinds = []
        for node in nodes:
            kinds.append((yield self.infer(node, scope)))
        return kinds

    def _alike(self, items: Sequence[Expression], scope: Scope) -> Recursive[Type]:
        first: Type = yield self.infer(items[0], scope)
        for item in items[1:]:
            yield self._check(item, scope, first, "like the first element, each")
        return first

    def _check(self, node: Expression, scope: Scope, wanted: Type, role: str) -> Recursive[None]:
        _expect(node, (yield self.infer(node, scope)), wanted, role)

    def _comprehension(self, node: syntax.Comprehension, scope: Scope) -> Recursive[Type]:
        _require_distinct(pattern for pattern, _ in node.generators)
        inner = dict(scope)
        for pattern, source in node.generators:
            found = yield self.infer(source, scope)
            _bind(pattern, _element(source, found, "what a generator draws from"), inner)
        for used in node.using:
            _look_up(used, scope)
        body: Type = yield self.infer(node.body, inner)
        return body if node.filtered else SequenceType(body)

    def _check_arity(self, node: syntax.Apply) -> None:
        name = node.function
        if function := node.callee(self._functions):
            wanted = len(function.parameters)
        elif name == "mkseq" and node.arguments:
            return
        elif node.primitive in _ARITY:
            wanted = _ARITY[node.primitive]
        else:
            known = [*self._functions, *_ARITY, *syntax.SYNONYMS]
            hint = suggestion(name, known, "define it with `function`")
            raise node.place.error(CheckError, f"there is no function {name}; {hint}")
        if len(node.arguments) != wanted:
            raise node.place.error(
                CheckError,
                f"{name} takes {wanted} argument{'s' * (wanted != 1)}, not {len(node.arguments)}",
            )

    def _result(self, node: syntax.Apply, found: list[Type]) -> Type:
        name, arguments = node.function, node.arguments
        role = f"an argument of {name}" if name.isidentifier() else f"an operand of {name}"
        name = node.primitive
        wanted: tuple[Type, ...]
        result: Type
        if function := node.callee(self._functions):
            wanted, result = tuple(kind for _, kind in function.parameters), function.result
        elif name in _MONOMORPHIC:
            wanted, result = _MONOMORPHIC[name]
        elif name in _operators.BINARY:
            operand, result = _operators.signature(name, found[0])
            wanted = (operand, operand)
        else:
            first = found[0]
            shape = VectorType if name in ("length", "elt", "seq") else SequenceType
            element = _element(arguments[0], first, role, shape)
            wanted = tuple(found)
            match name:
                case "++":
                    wanted, result = (first, first), first
                case "part":
                    wanted, result = (first, SequenceType(BOOL)), SequenceType(first)
                case "zip":
                    other = _element(arguments[1], found[1], role)
                    result = SequenceType(TupleType((element, other)))
                case "concat":
                    result = SequenceType(_element(arguments[0], element, "what concat joins"))
                case "length":
                    result = INT
                case "elt":
                    wanted, result = (first, INT), element
                case "seq":
                    result = SequenceType(element)
                case "tab":
                    result = vector_of(element, node.place)
                case _:
                    result = element if name == "the" else BOOL
        for argument, has, needs in zip(arguments, found, wanted, strict=True):
            _expect(argument, has, needs, role)
        return result
