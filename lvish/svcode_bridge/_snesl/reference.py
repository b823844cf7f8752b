"""SNESL's meaning and cost model: a slow, obvious evaluator over lists and tuples.

Work counts operations on elements. Steps count the longest chain of operations that depend on each
other, so a comprehension costs the sum of its bodies' work and the greatest of their steps. A
construct that has to move a value, as `if` does with the variables of its branches, is charged
that value's size. That is what keeps SVCODE's work within a constant factor of this work. A vector
is shared and never moved, so its size there is 1.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any

import attrs

from .. import _errors, _operators
from .._limits import Costs, Limits, require_size, too_deep
from .._source import Place
from .._trampoline import Recursive, descend
from .._types import VectorType
from . import syntax
from .syntax import Expression, Function

Scope = Mapping[str, Any]


def evaluate(
    expression: Expression, functions: Mapping[str, Function], limits: Limits, costs: Costs
) -> Any:
    evaluator = _Evaluator(functions, limits, costs)
    return evaluator.exported(descend(evaluator.value(expression, {})), expression.place)


@attrs.frozen
class _Vector:
    items: list[Any]
    serial: int


def _size(value: Any) -> int:
    if isinstance(value, int | _Vector):
        return 1
    return isinstance(value, list) + sum(map(_size, value))


def _stored(value: Any, since: int) -> int:
    """The elements of the vectors in `value` that were made after the one numbered `since`."""
    sizes, pending = {}, [value]
    while pending:
        if isinstance(value := pending.pop(), list | tuple):
            pending += value
        elif isinstance(value, _Vector) and value.serial > since and value.serial not in sizes:
            sizes[value.serial] = len(value.items)
            pending += value.items
    return sum(sizes.values())


def _size_of(names: Iterable[str], scope: Scope) -> int:
    return sum(_size(scope[name]) for name in names)


def _zip(sequences: list[list[Any]], place: Place) -> list[tuple[Any, ...]]:
    if len(lengths := set(map(len, sequences))) > 1:
        raise _errors.unequal_lengths(min(lengths), place)
    return list(zip(*sequences, strict=True))


def partition(items: list[Any], flags: list[bool], place: object) -> list[list[Any]]:
    if flags.count(False) != len(items) or flags[-1:] == [False]:
        raise _errors.bad_partition(len(items), flags.count(False), place)
    parts: list[list[Any]] = [[]]
    rest = iter(items)
    for flag in flags:
        if flag:
            parts.append([])
        else:
            parts[-1].append(next(rest))
    return parts[:-1]


class _Evaluator:
    def __init__(self, functions: Mapping[str, Function], limits: Limits, costs: Costs) -> None:
        self._functions = functions
        self._limits = limits
        self._costs = costs
        self._depth = self._vectors = self._exported = 0

    def exported(self, value: Any, place: Place) -> Any:
        """`value` with a list of its own for each vector."""
        if isinstance(value, _Vector):
            self._exported += len(value.items)
            require_size(self._exported, self._limits, place)
            value = value.items
        if isinstance(value, int):
            return value
        return type(value)(self.exported(item, place) for item in value)

    def _vector(self, items: list[Any]) -> _Vector:
        self._vectors += 1
        return _Vector(items, self._vectors)

    def _move(self, size: int, place: Place) -> None:
        require_size(size, self._limits, place)
        self._costs.work += size

    def value(self, node: Expression, scope: Scope) -> Recursive[Any]:
        self._costs.work += 1
        self._costs.steps += 1
        match node:
            case syntax.Literal(value=value):
                return value
            case syntax.Variable(name=name):
                return scope[name]
            case syntax.Tuple(items=items):
                return tuple((yield self._values(items, scope)))
            case syntax.Empty(kind=kind):
                return self._vector([]) if isinstance(kind, VectorType) else []
            case syntax.Compound(items=items):
                values = yield self._values(items, scope)
                self._move(_size(values), node.place)
                return self._vector(values) if isinstance(node, syntax.Vector) else values
            case syntax.Let(bindings=bindings, body=body):
                inner = dict(scope)
                for pattern, bound in bindings:
                    syntax.bind(pattern, (yield self.value(bound, inner)), inner)
                return (yield self.value(body, inner))
            case syntax.If(condition=condition, then=then, otherwise=otherwise):
                branch = then if (yield self.value(condition, scope)) else otherwise
                result = yield self.value(branch, scope)
                self._costs.work += _size_of(then.free | otherwise.free, scope) + _size(result)
                return result
            case syntax.Guard(body=body, condition=condition):
                self._costs.work += _size_of(body.free, scope)
                wanted = yield self.value(condition, scope)
                return [(yield self.value(body, scope))] if wanted else []
            case syntax.Comprehension():
                return (yield self._comprehension(node, scope))
        assert isinstance(node, syntax.Apply)
        if function := node.callee(self._functions):
            arguments = yield self._values(node.arguments, scope)
            return (yield self._call(function, arguments, node.place))
        if conditional := node.as_conditional():
            return (yield self.value(conditional, scope))
        return self._built_in(node, (yield self._values(node.arguments, scope)))

    def _values(self, nodes: Iterable[Expression], scope: Scope) -> Recursive[list[Any]]:
        values = []
        for node in nodes:
            values.append((yield self.value(node, scope)))
        return values

    def _call(self, function: Function, arguments: list[Any], place: Place) -> Recursive[Any]:
        self._depth += 1
        if self._depth > self._limits.depth:
            raise too_deep(function.name.text, self._limits, place)
        names = (name.text for name, _ in function.parameters)
        result = yield self.value(function.body, dict(zip(names, arguments, strict=True)))
        self._depth -= 1
        return result

    def _comprehension(self, node: syntax.Comprehension, scope: Scope) -> Recursive[list[Any]]:
        patterns, sources = zip(*node.generators, strict=True)
        rows = _zip((yield self._values(sources, scope)), node.place)
        costs = self._costs
        costs.work += (len(rows) + 1) * (len(sources) + _size_of(node.captured, scope))
        inner = {name: scope[name] for name in node.captured}
        results: list[Any] = []
        size = 0
        start = longest = costs.steps
        for row in rows:
            for pattern, value in zip(patterns, row, strict=True):
                syntax.bind(pattern, value, inner)
            costs.steps, vectors = start, self._vectors
            result = yield self.value(node.body, inner)
            longest = max(longest, costs.steps)
            results += result if node.filtered else [result]
            size += _size(result) - node.filtered
            if self._vectors > vectors:
                size += _stored(result, vectors)
            require_size(size, self._limits, node.place)
        costs.steps = longest
        return results

    def _built_in(self, node: syntax.Apply, arguments: list[Any]) -> Any:
        name, place, first = node.primitive, node.place, arguments[0]
        self._costs.work += sum(len(value) for value in arguments if isinstance(value, list))
        match name:
            case syntax.NEGATE:
                return -first
            case "not":
                return not first
            case "&":
                if first < 0:
                    raise _errors.negative_length(first, place)
                self._move(first, place)
                return list(range(first))
            case "++":
                self._move(_size(first) + _size(arguments[1]) - 2, place)
                return first + arguments[1]
            case "concat":
                self._move(sum(map(len, first)), place)
                return [item for part in first for item in part]
            case "part":
                return partition(first, arguments[1], place)
            case "zip":
                return _zip(arguments, place)
            case "the":
                if len(first) != 1:
                    raise _errors.not_a_singleton(len(first), place)
                self._costs.work += _size(first)
                return first[0]
            case "mkseq":
                self._move(_size(arguments), place)
                return arguments
            case "tab":
                self._costs.work += _size(first)
                return self._vector(first)
            case "seq":
                self._costs.work += _size(first.items)
                return first.items
            case "length":
                return len(first.items)
            case "elt":
                if not 0 <= (index := arguments[1]) < len(first.items):
                    raise _errors.bad_index(index, len(first.items), place)
                return first.items[index]
            case "empty":
                return not first
            case "reduceMax" | "reduceMin":
                if not first:
                    raise _errors.no_extreme(place)
                return max(first) if name == "reduceMax" else min(first)
            case "reducePlus" | "reduceTimes" | "scanExPlus" | "scanExTimes":
                symbol, total = ("+", 0) if name.endswith("Plus") else ("*", 1)
                before = []
                for item in first:
                    if name.startswith("scan"):
                        before.append(total)
                    total = _operators.apply(symbol, total, item, self._limits, place)
                return before if name.startswith("scan") else total
        return _operators.apply(name, first, arguments[1], self._limits, place)
