"""The translation from SNESL to SVCODE.

An expression is translated once, for all the elements of the comprehensions around it. The control
stream has a unit for each of those elements, and the expression's value is a tree of streams that
holds one value for each unit. A comprehension switches to a control stream with a unit for each
inner element, and a conditional to one with a unit for each value that takes the branch. Variables
have to follow: `_distribute` copies them for a comprehension, and `_pack` thins them for a branch.

A vector has the same tree as its element, with a stream of vectors at each leaf. So whatever moves
a number or a tuple moves a vector too.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager
from functools import partial
from typing import Any, TypeAlias, cast

import attrs

from .._svcode.builder import Builder
from .._svcode.instructions import Port, Routine
from .._trampoline import Recursive, descend
from .._types import (
    INT,
    CollectionType,
    SequenceType,
    TupleType,
    Type,
    VectorType,
    streams_of,
    unrolled,
)
from . import syntax
from .syntax import Expression, Function


@attrs.frozen
class _Sequence:
    flags: str
    items: Tree


Tree: TypeAlias = "str | _Sequence | tuple[Tree, ...]"
Scope = Mapping[str, Tree]


def translate(
    parameters: Iterable[tuple[str, Type]],
    body: Expression,
    result: Type,
    functions: Mapping[str, Function],
    *,
    main: bool = False,
) -> Routine:
    """Translate a well-typed `body` into a routine with the streams of `parameters` as inputs.

    With `main`, vectors cross its boundary as sequences.
    """
    builder = Builder(body.place)
    translator = _Translator(builder, functions)
    inputs: list[Port] = []
    scope = {}
    for name, kind in parameters:
        given = unrolled(kind) if main else kind
        ports = [Port(builder.fresh(), carried) for carried in streams_of(given)]
        tree = _grow(given, (port.stream for port in ports))
        scope[name] = translator.rolled(kind, tree) if main else tree
        inputs += ports
    tree = descend(translator.tree(body, scope))
    if main:
        tree, result = translator.unrolled(result, tree), unrolled(result)
    return builder.finish(inputs, list(map(Port, _leaves(tree), streams_of(result))))


def _grow(kind: Type, streams: Iterator[str]) -> Tree:
    match kind:
        case TupleType(parts):
            return tuple(_grow(part, streams) for part in parts)
        case SequenceType(element):
            return _Sequence(next(streams), _grow(element, streams))
        case VectorType(element):
            return _grow(element, streams)
    return next(streams)


def _leaves(tree: Tree) -> list[str]:
    if isinstance(tree, _Sequence):
        return [tree.flags, *_leaves(tree.items)]
    return [tree] if isinstance(tree, str) else [leaf for part in tree for leaf in _leaves(part)]


def _leafwise(define: Callable[..., str], *trees: Any) -> Tree:
    """Combine the leaves that `trees`, which hold no sequence, have at each place."""
    if isinstance(trees[0], str):
        return define(*trees)
    return tuple(_leafwise(define, *parts) for parts in zip(*trees, strict=True))


class _Translator:
    def __init__(self, builder: Builder, functions: Mapping[str, Function]) -> None:
        self._builder = builder
        self._emit = builder.define
        self._functions = functions

    def tree(self, node: Expression, scope: Scope) -> Recursive[Tree]:
        builder = self._builder
        outer, builder.place = builder.place, node.place
        tree: Tree = yield self._translate(node, scope)
        builder.place = outer
        return tree

    def rolled(self, kind: Type, tree: Any) -> Tree:
        """The value of `kind` that `tree` holds with sequences for its vectors."""
        if kind == unrolled(kind):
            return cast(Tree, tree)
        if isinstance(kind, TupleType):
            return tuple(map(self.rolled, kind.parts, tree))
        assert isinstance(kind, CollectionType)
        with self._inside(tree.flags):
            sequence = _Sequence(tree.flags, self.rolled(kind.element, tree.items))
        return self._tab(sequence) if isinstance(kind, VectorType) else sequence

    def unrolled(self, kind: Type, tree: Any) -> Tree:
        """The inverse of `rolled`."""
        if kind == unrolled(kind):
            return cast(Tree, tree)
        if isinstance(kind, TupleType):
            return tuple(map(self.unrolled, kind.parts, tree))
        assert isinstance(kind, CollectionType)
        sequence = self._seq(tree) if isinstance(kind, VectorType) else tree
        with self._inside(sequence.flags):
            return _Sequence(sequence.flags, self.unrolled(kind.element, sequence.items))

    def _translate(self, node: Expression, scope: Scope) -> Recursive[Any]:
        match node:
            case syntax.Literal(value=value):
                return self._constant(value)
            case syntax.Variable(name=name):
                return scope[name]
            case syntax.Tuple(items=items):
                return tuple((yield self._trees(items, scope)))
            case syntax.Empty(kind=kind):
                return self._blank(kind)
            case syntax.Vector(items=items):
                return _leafwise(partial(self._emit, "Vector"), *(yield self._trees(items, scope)))
            case syntax.Sequence(items=items):
                return self._sequence((yield self._trees(items, scope)))
            case syntax.Let(bindings=bindings, body=body):
                inner = dict(scope)
                for pattern, bound in bindings:
                    syntax.bind(pattern, (yield self.tree(bound, inner)), inner)
                return (yield self.tree(body, inner))
            case syntax.If(condition=condition, then=then, otherwise=otherwise):
                yes = yield self.tree(condition, scope)
                no = self._emit("MapOne", yes, parameter="not")
                taken = yield self._guard(yes, then, scope)
                declined = yield self._guard(no, otherwise, scope)
                return self._merge(yes, [declined.items, taken.items])
            case syntax.Guard(body=body, condition=condition):
                return (yield self._guard((yield self.tree(condition, scope)), body, scope))
            case syntax.Comprehension():
                return (yield self._comprehension(node, scope))
        assert isinstance(node, syntax.Apply)
        if function := node.callee(self._functions):
            trees = yield self._trees(node.arguments, scope)
            streams = [stream for tree in trees for stream in _leaves(tree)]
            count = sum(1 for _ in streams_of(function.result))
            return _grow(function.result, iter(self._builder.call(node.function, streams, count)))
        if conditional := node.as_conditional():
            return (yield self.tree(conditional, scope))
        return self._built_in(node.primitive, (yield self._trees(node.arguments, scope)))

    def _trees(self, nodes: Iterable[Expression], scope: Scope) -> Recursive[list[Tree]]:
        trees = []
        for node in nodes:
            trees.append((yield self.tree(node, scope)))
        return trees

    def _guard(self, wanted: str, body: Expression, scope: Scope) -> Recursive[_Sequence]:
        flags = self._emit("B2u", wanted)
        inner = {name: self._pack(wanted, scope[name]) for name in sorted(body.free)}
        with self._inside(flags):
            return _Sequence(flags, (yield self.tree(body, inner)))

    def _comprehension(self, node: syntax.Comprehension, scope: Scope) -> Recursive[_Sequence]:
        patterns, sources = zip(*node.generators, strict=True)
        sequences: list[_Sequence] = yield self._trees(sources, scope)
        flags = sequences[0].flags
        for other in sequences[1:]:
            flags = self._emit("Zip", flags, other.flags)
        inner = {name: self._distribute(flags, scope[name]) for name in sorted(node.captured)}
        for pattern, sequence in zip(patterns, sequences, strict=True):
            syntax.bind(pattern, sequence.items, inner)
        with self._inside(flags):
            result = _Sequence(flags, (yield self.tree(node.body, inner)))
        return self._concat(result) if node.filtered else result

    def _built_in(self, name: str, arguments: list[Any]) -> Tree:
        emit, first, last = self._emit, arguments[0], arguments[-1]
        match name:
            case syntax.NEGATE | "not":
                return emit("MapOne", first, parameter="not" if name == "not" else "-")
            case "&":
                return self._iota(first)
            case "++":
                return self._concat(self._sequence(arguments))
            case "concat":
                return self._concat(first)
            case "part":
                outer = emit("Part", last.flags, last.items, emit("Length", first.flags))
                return _Sequence(outer, _Sequence(last.items, first.items))
            case "zip":
                flags = emit("Zip", first.flags, last.flags)
                return _Sequence(flags, (first.items, last.items))
            case "the":
                # Packing by the check holds each element back until it is known to be alone.
                return self._pack(emit("Single", first.flags), first.items)
            case "mkseq":
                return self._sequence(arguments)
            case "tab":
                return self._tab(first)
            case "seq":
                return self._seq(first)
            case "length":
                return emit("Size", _leaves(first)[0])
            case "elt":
                if not isinstance(first, str):  # One check, which whatever is read depends on.
                    last = emit("Index", _leaves(first)[0], last)
                return _leafwise(lambda column: emit("Elt", column, last), first)
            case "empty":
                return emit("IsEmpty", first.flags)
            case "scanExPlus" | "scanExTimes":
                totals = emit(name.replace("scanEx", "Scan"), first.flags, first.items)
                return _Sequence(first.flags, totals)
            case "reducePlus" | "reduceTimes" | "reduceMax" | "reduceMin":
                return emit(name.replace("reduce", "Reduce"), first.flags, first.items)
        return emit("MapTwo", first, last, parameter=name)

    def _inside(self, flags: str) -> AbstractContextManager[None]:
        """Switch to a control stream with a unit for each F of `flags`."""
        return self._builder.under(self._emit("Usum", flags))

    def _constant(self, value: int) -> str:
        return self._emit("Const", parameter="FT"[value] if isinstance(value, bool) else str(value))

    def _iota(self, length: str) -> _Sequence:
        flags = self._emit("ToFlags", length)
        with self._inside(flags):
            ones = self._constant(1)
        return _Sequence(flags, self._emit("ScanPlus", flags, ones))

    def _tab(self, sequence: _Sequence) -> Tree:
        return _leafwise(partial(self._emit, "Tab", sequence.flags), sequence.items)

    def _seq(self, vector: Tree) -> _Sequence:
        indices = self._iota(self._emit("Size", _leaves(vector)[0]))
        copies = self._distribute(indices.flags, vector)
        with self._inside(indices.flags):
            return _Sequence(indices.flags, self._built_in("elt", [copies, indices.items]))

    def _blank(self, kind: Type) -> Tree:
        """The value of `kind` that is all zeros and empty collections."""
        match kind:
            case TupleType(parts):
                return tuple(map(self._blank, parts))
            case VectorType(element):
                return self.rolled(kind, self._blank(SequenceType(unrolled(element))))
            case SequenceType(element):
                flags = self._emit("ToFlags", self._constant(0))
                with self._inside(flags):
                    return _Sequence(flags, self._blank(element))
        return self._constant(0 if kind is INT else False)

    def _sequence(self, items: Sequence[Tree]) -> _Sequence:
        if len(items) == 1:
            return _Sequence(self._emit("ToFlags", self._constant(1)), items[0])
        turns = self._iota(self._constant(len(items)))
        assert isinstance(turns.items, str)
        with self._inside(turns.flags):
            return _Sequence(turns.flags, self._merge(turns.items, items))

    def _concat(self, outer: _Sequence) -> _Sequence:
        inner = outer.items
        assert isinstance(inner, _Sequence)
        return _Sequence(self._emit("SegConcat", outer.flags, inner.flags), inner.items)

    def _pack(self, wanted: str, tree: Tree) -> Tree:
        """The values of `tree` for which `wanted` is T."""
        match tree:
            case tuple():
                return tuple(self._pack(wanted, part) for part in tree)
            case _Sequence(flags, items):
                kept, each = self._emit("UPack", wanted, flags), self._emit("Distr", flags, wanted)
                with self._inside(flags):
                    return _Sequence(kept, self._pack(each, items))
        return self._emit("Pack", wanted, tree)

    def _merge(self, turns: str, trees: Sequence[Any]) -> Tree:
        """For each item of `turns`, the next value of the tree that it numbers."""
        if isinstance(trees[0], str):
            return self._emit("Merge", turns, *trees)
        if isinstance(trees[0], tuple):
            return tuple(self._merge(turns, parts) for parts in zip(*trees, strict=True))
        flags = self._emit("UMerge", turns, *(tree.flags for tree in trees))
        each = self._emit("Distr", flags, turns)
        with self._inside(flags):
            return _Sequence(flags, self._merge(each, [tree.items for tree in trees]))

    def _distribute(self, copies: str, tree: Tree, spans: str | None = None, at: str = "") -> Tree:
        """Each value of `tree`, once for every F in its segment of `copies`.

        Inside a sequence, one original value covers several of `tree`'s. Then `spans` has a segment
        for each original, with an F for each value that it covers, and `at` is a control stream
        with a unit for each value to be made. Flags are copied as lengths.
        """
        emit = self._emit
        match tree:
            case tuple():
                return tuple(self._distribute(copies, part, spans, at) for part in tree)
            case _Sequence(flags, items):
                if spans is None:
                    lengths, inner, at = emit("Length", flags), flags, emit("Usum", copies)
                else:
                    with self._inside(spans):
                        lengths = emit("Length", flags)
                    inner = emit("SegConcat", spans, flags)
                copied = self._distribute(copies, lengths, spans)
                assert isinstance(copied, str)
                with self._builder.under(at):
                    new_flags = emit("ToFlags", copied)
                    units = emit("Usum", new_flags)
                return _Sequence(new_flags, self._distribute(copies, items, inner, units))
        if spans is None:
            return emit("Distr", copies, tree)
        return emit("SegDistr", copies, emit("Length", spans), tree)
