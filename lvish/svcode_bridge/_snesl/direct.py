"""Evaluating a call directly, as Python code, for as long as that is cheaper than a network.

A network takes a good part of a millisecond to build for each call, and then next to nothing for
each element. Python code is the other way round. So an evaluation earns credit for each network
that it saves, spends it on elements, and gives up when it has none left. It also gives up at any
failure, which the network then finds and reports in its proper place.

Each function is translated to a generator that yields its calls, so depth is not bounded by
Python's stack. None of the program's text goes into that code: variables are numbered.
"""

from __future__ import annotations

import operator
from collections.abc import Callable, Generator, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

from .._errors import EvaluationError
from .._limits import SHORT_BITS, Limits, too_deep
from .._operators import BINARY
from .._source import Place
from .._trampoline import Recursive, descend
from .._types import FLAGS, CollectionType, Scalar, TupleType, Type, streams_of, unrolled
from . import syntax
from .reference import partition
from .syntax import Expression, Function, Pattern

# Costs are in operations, which are nodes of the syntax tree or elements of a sequence.
_CALL = 20
_MOST_CREDIT = 100_000
_PAUSE = 20_000
_MOST_LINES = 2_000

_EXPRESSIONS = {
    **{symbol: f"{{}} {symbol} {{}}" for symbol in BINARY},
    "/": "{} // {}",
    syntax.NEGATE: "-{}",
    "not": "not {}",
    "empty": "not {}",
    "length": "len({})",
    "tab": "{}",
    "elt": "{0}[{1} if {1} >= 0 else len({0})]",
    "&": "run.iota({})",
    "++": "run.concat(({}, {}))",
    "concat": "run.concat({})",
    "seq": "run.concat(({},))",
    "part": "partition({}, run.read({}), None)",
    "zip": "list(zip({}, run.read({}), strict=True))",
    "the": "{0}[0 if len({0}) == 1 else len({0})]",
    "reducePlus": "sum(run.read({}))",
    "reduceMax": "max(run.read({}))",
    "reduceMin": "min(run.read({}))",
    "reduceTimes": "run.totals(mul, 1, {})[-1]",
    "scanExPlus": "run.totals(add, 0, {})[:-1]",
    "scanExTimes": "run.totals(mul, 1, {})[:-1]",
}
_GROWING = ("+", "-", "*", "reducePlus")


class GiveUp(Exception):
    """This call is better left to a network."""


class _Call(NamedTuple):
    function: str
    place: Place


class Compiled(NamedTuple):
    """A function as Python code.

    Attributes:
        code: It takes the `Evaluation`, a width and the arguments. The width is the number of
            calls that would share this one's network.
        cost: The operations in one call, apart from those on elements.
        worth: What its network would cost.
    """

    code: Callable[..., Generator[tuple[_Call, int, Sequence[Any]], Any, Any]]
    result: Type
    cost: int
    worth: int


def compile_function(
    function: Function, functions: Mapping[str, Function], worth: int
) -> Compiled | None:
    """Translate `function`, unless it is too long or too deeply nested for Python."""
    writer = _Writer(functions)
    parameters = [writer.fresh() for _ in function.parameters]
    scope = {name.text: p for (name, _), p in zip(function.parameters, parameters, strict=True)}
    try:
        with writer.block(f"def code({', '.join(['run', 'width', *parameters])})"):
            writer.line(f"return {descend(writer.value(function.body, scope, 'width'))}")
            writer.line("yield")
        exec(compile("\n".join(writer.lines), "<snesl>", "exec"), writer.names)
    except (GiveUp, SyntaxError):
        return None
    return Compiled(writer.names["code"], function.result, _CALL + writer.cost, worth)


class _Writer:
    def __init__(self, functions: Mapping[str, Function]) -> None:
        self._functions = functions
        self._indent = self._count = 0
        self.cost = 0
        self.lines: list[str] = []
        self.names: dict[str, Any] = {
            "GiveUp": GiveUp,
            "partition": partition,
            "add": operator.add,
            "mul": operator.mul,
        }

    def fresh(self) -> str:
        self._count += 1
        return f"v{self._count}"

    def line(self, text: str) -> None:
        if len(self.lines) > _MOST_LINES:
            raise GiveUp
        self.lines.append(" " * self._indent + text)

    @contextmanager
    def block(self, head: str) -> Iterator[None]:
        self.line(head + ":")
        self._indent += 1
        yield
        self._indent -= 1

    def _assign(self, expression: str) -> str:
        self.line(f"{(name := self.fresh())} = {expression}")
        return name

    def _target(self, pattern: Pattern, scope: dict[str, str]) -> str:
        if isinstance(pattern, syntax.Name):
            scope[pattern.text] = self.fresh()
            return scope[pattern.text]
        return f"({_listed(self._target(part, scope) for part in pattern.parts)})"

    def value(self, node: Expression, scope: Mapping[str, str], width: str) -> Recursive[str]:
        """Write the statements that evaluate `node`, and return its value's name."""
        self.cost += 1
        match node:
            case syntax.Literal(value=value):
                if value.bit_length() > SHORT_BITS:
                    raise GiveUp
                return repr(value)
            case syntax.Variable(name=name):
                return scope[name]
            case syntax.Empty():
                return self._assign("[]")
            case syntax.Compound(items=items):
                values = _listed((yield self._values(items, scope, width)))
                return self._assign(values if isinstance(node, syntax.Tuple) else f"[{values}]")
            case syntax.Let(bindings=bindings, body=body):
                inner = dict(scope)
                for pattern, bound in bindings:
                    name = yield self.value(bound, inner, width)
                    self.line(f"{self._target(pattern, inner)} = {name}")
                result: str = yield self.value(body, inner, width)
            case syntax.If(condition=condition, then=then, otherwise=otherwise):
                result, wanted = self.fresh(), (yield self.value(condition, scope, width))
                for head, branch in ((f"if {wanted}", then), ("else", otherwise)):
                    with self.block(head):
                        self.line(f"{result} = {(yield self.value(branch, scope, width))}")
            case syntax.Guard():
                result = self._assign("[]")
                yield self._append(result, node, scope, width)
            case syntax.Comprehension():
                result = yield self._comprehension(node, scope, width)
            case _:
                assert isinstance(node, syntax.Apply)
                result = yield self._apply(node, scope, width)
        return result

    def _values(
        self, nodes: Iterable[Expression], scope: Mapping[str, str], width: str
    ) -> Recursive[list[str]]:
        names = []
        for node in nodes:
            names.append((yield self.value(node, scope, width)))
        return names

    def _append(
        self, result: str, guard: syntax.Guard, scope: Mapping[str, str], width: str
    ) -> Recursive[None]:
        with self.block(f"if {(yield self.value(guard.condition, scope, width))}"):
            self.line(f"{result}.append({(yield self.value(guard.body, scope, width))})")

    def _comprehension(
        self, node: syntax.Comprehension, scope: Mapping[str, str], width: str
    ) -> Recursive[str]:
        patterns, sources = zip(*node.generators, strict=True)
        names = yield self._values(sources, scope, width)
        inner = dict(scope)
        targets = ", ".join(self._target(pattern, inner) for pattern in patterns)
        rows = f"zip({_listed(names)} strict=True)" if len(names) > 1 else names[0]
        result, each, outside = self._assign("[]"), self.fresh(), self.cost
        width = self._assign(f"{width} * len(run.read({names[0]}, {each}))")
        with self.block(f"for {targets} in {rows}"):
            if node.filtered:
                assert isinstance(node.body, syntax.Guard)
                yield self._append(result, node.body, inner, width)
            else:
                self.line(f"{result}.append({(yield self.value(node.body, inner, width))})")
        self.names[each], self.cost = self.cost - outside, outside
        return result

    def _apply(self, node: syntax.Apply, scope: Mapping[str, str], width: str) -> Recursive[str]:
        callee = node.callee(self._functions)
        if not callee and (conditional := node.as_conditional()):
            result: str = yield self.value(conditional, scope, width)
            return result
        arguments = yield self._values(node.arguments, scope, width)
        if callee:
            self.names[call := self.fresh()] = _Call(node.function, node.place)
            return self._assign(f"yield {call}, {width}, ({_listed(arguments)})")
        if node.primitive == "mkseq":
            return self._assign(f"[{_listed(arguments)}]")
        result = self._assign(_EXPRESSIONS[node.primitive].format(*arguments))
        if node.primitive in _GROWING:
            self.line(f"if {result}.bit_length() > run.bits: raise GiveUp")
        return result


def _listed(names: Iterable[str]) -> str:
    return "".join(f"{name}, " for name in names)


class Evaluation:
    """One attempt at some calls.

    Args:
        longest: The most elements in one sequence.
        room: The most operations whose results may be in use at once.
        most: The most operations in all.

    Attributes:
        spent: The operations so far.
        bits: The most bits in an integer.
    """

    def __init__(
        self,
        compiled: Callable[[str], Compiled | None],
        limits: Limits,
        longest: int,
        room: int,
        most: int,
    ) -> None:
        self._compiled = compiled
        self._limits = limits
        self._longest = longest
        self._room = room
        self._most = most
        self._allowed = self._freed = 0
        self.spent = 0
        self.bits = min(SHORT_BITS, limits.int_bits)

    def calls(
        self, function: str, place: Place, rows: Sequence[Sequence[Any]], depth: int
    ) -> Generator[None, None, list[Any]]:
        """Apply `function` to each of `rows`, at `depth`. Yields about every millisecond."""
        frame = _each(_Call(function, place), rows)
        stack: list[tuple[Any, Type, int]] = []
        value, pause = None, _PAUSE
        while True:
            try:
                call, width, arguments = frame.send(value)
            except StopIteration as finished:
                if not stack:
                    return list(finished.value)
                value, (frame, kind, in_use) = finished.value, stack.pop()
                self._freed = self.spent - in_use
                if type(kind) is not Scalar:
                    self._keep(kind, value)
            except (ArithmeticError, LookupError, ValueError, EvaluationError):
                raise GiveUp from None
            else:
                if depth + len(stack) > self._limits.depth:
                    raise too_deep(call.function, self._limits, call.place)
                if (callee := self._compiled(call.function)) is None:
                    raise GiveUp
                stack.append((frame, callee.result, self.spent - self._freed))
                earned = self._allowed + callee.worth // width
                self._allowed = min(earned, self.spent + _MOST_CREDIT, self._most)
                self._spend(callee.cost)
                frame, value = callee.code(self, width, *arguments), None
            if self.spent > pause:
                pause = self.spent + _PAUSE
                yield

    def _spend(self, operations: int) -> None:
        spent = self.spent + operations
        if spent > self._allowed or spent - self._freed > self._room:
            raise GiveUp
        self.spent = spent

    def _keep(self, kind: Type, value: Any) -> None:
        """Pay for a result, which outlives all else that its call made."""
        if isinstance(kind, TupleType):
            for part, item in zip(kind.parts, value, strict=True):
                self._keep(part, item)
        elif isinstance(kind, CollectionType) and isinstance(value, list):
            self._spend(len(value) * kind.element.size)
            if type(kind.element) is not Scalar and FLAGS in streams_of(unrolled(kind.element)):
                for item in value:
                    self._keep(kind.element, item)

    def _take(self, count: int, each: int = 1) -> None:
        if not 0 <= count <= self._longest:
            raise GiveUp
        self._spend(count * each)

    # The generated code calls these.

    def read(self, sequence: list[Any], each: int = 1) -> list[Any]:
        self._take(len(sequence), each)
        return sequence

    def iota(self, length: int) -> list[int]:
        self._take(length)
        return list(range(length))

    def concat(self, parts: Sequence[Sequence[Any]]) -> list[Any]:
        self._spend(len(parts))
        self._take(sum(map(len, parts)))
        return [item for part in parts for item in part]

    def totals(
        self, combine: Callable[[int, int], int], total: int, sequence: list[int]
    ) -> list[int]:
        totals = [total]
        for item in self.read(sequence, 3):
            totals.append(total := combine(total, item))
            if total.bit_length() > self.bits:
                raise GiveUp
        return totals


def _each(
    call: _Call, rows: Sequence[Sequence[Any]]
) -> Generator[tuple[_Call, int, Sequence[Any]], Any, Any]:
    results = []
    for row in rows:
        results.append((yield call, len(rows), row))
    return results
