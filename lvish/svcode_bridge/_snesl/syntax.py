"""SNESL's syntax tree. A node works out its depth and free variables as it is built."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from typing import Any, TypeAlias

import attrs

from .._errors import CheckError
from .._grammar import too_nested
from .._limits import MAX_NESTING
from .._operators import DIVISIONS
from .._source import Place
from .._types import FLAGS, CollectionType, Type, VectorType, streams_of

NEGATE = "prefix -"
SYNONYMS = {"iota": "&", "append": "++", "plus": "+", "scanPlus": "scanExPlus"}


def vector_of(element: Type, place: Place) -> VectorType:
    if FLAGS in streams_of(element):
        raise place.error(
            CheckError, f"a vector cannot hold a sequence, as in {element}; convert that with tab"
        )
    return VectorType(element)


@attrs.frozen(eq=False)
class Name:
    place: Place
    text: str


@attrs.frozen(eq=False)
class TuplePattern:
    place: Place
    parts: tuple[Pattern, ...]


Pattern: TypeAlias = Name | TuplePattern
Binding: TypeAlias = "tuple[Pattern, Expression]"


def names_in(*patterns: Pattern) -> Iterator[Name]:
    """The variables that `patterns` bind, from left to right."""
    stack = list(reversed(patterns))
    while stack:
        pattern = stack.pop()
        if isinstance(pattern, TuplePattern):
            stack += reversed(pattern.parts)
        elif pattern.text != "_":
            yield pattern


def bind(pattern: Pattern, value: Any, scope: dict[str, Any]) -> None:
    """Give the variables of `pattern` their parts of `value`."""
    if isinstance(pattern, Name):
        scope[pattern.text] = value
    else:
        for part, item in zip(pattern.parts, value, strict=True):
            bind(part, item, scope)


@attrs.define(eq=False)
class Expression:
    place: Place
    depth: int = attrs.field(init=False, default=0)
    free: frozenset[str] = attrs.field(init=False, default=frozenset())
    harmless: bool = attrs.field(init=False, default=False)
    """Whether it is scalar arithmetic that cannot fail, so that a needless run does no harm."""

    def _enclose(self, parts: Iterable[Expression], free: Iterable[str] | None = None) -> None:
        parts = tuple(parts)
        self.depth = 1 + max((part.depth for part in parts), default=0)
        if self.depth > MAX_NESTING:
            raise too_nested(self.place)
        self.free = frozenset((n for part in parts for n in part.free) if free is None else free)


@attrs.define(eq=False)
class Literal(Expression):
    value: int

    def __attrs_post_init__(self) -> None:
        self.harmless = True


@attrs.define(eq=False)
class Variable(Expression):
    name: str

    def __attrs_post_init__(self) -> None:
        self.free = frozenset((self.name,))
        self.harmless = True


@attrs.define(eq=False)
class Compound(Expression):
    """A literal that is made of other expressions."""

    items: tuple[Expression, ...]

    def __attrs_post_init__(self) -> None:
        self._enclose(self.items)


class Tuple(Compound):
    pass


class Sequence(Compound):
    pass


class Vector(Compound):
    pass


@attrs.define(eq=False)
class Empty(Expression):
    kind: CollectionType


@attrs.define(eq=False)
class Let(Expression):
    bindings: tuple[Binding, ...]
    body: Expression

    def __attrs_post_init__(self) -> None:
        free = set(self.body.free)
        for pattern, value in reversed(self.bindings):
            free.difference_update(name.text for name in names_in(pattern))
            free |= value.free
        self._enclose((self.body, *(value for _, value in self.bindings)), free)


@attrs.define(eq=False)
class If(Expression):
    condition: Expression
    then: Expression
    otherwise: Expression

    def __attrs_post_init__(self) -> None:
        self._enclose((self.condition, self.then, self.otherwise))


@attrs.define(eq=False)
class Apply(Expression):
    """An operator, a built-in function or a function of the program."""

    function: str
    arguments: tuple[Expression, ...]
    operator: bool = False

    def __attrs_post_init__(self) -> None:
        self._enclose(self.arguments)
        # A name, such as `not`, proves nothing: the program may define its own.
        if self.operator and self.function not in ("&", "++", "elt"):
            self.harmless = all(argument.harmless for argument in self.arguments)
        if self.function in DIVISIONS:
            divisor = self.arguments[1]
            self.harmless &= isinstance(divisor, Literal) and divisor.value != 0

    @property
    def primitive(self) -> str:
        """The operator or built-in function that this applies, unless it has a `callee`."""
        return SYNONYMS.get(self.function, self.function)

    def callee(self, functions: Mapping[str, Function]) -> Function | None:
        """The program's function that this calls. One named `and` does not hide the operator."""
        return None if self.operator else functions.get(self.function)

    def as_conditional(self) -> If | None:
        """The `if` that keeps `and` or `or` from running a right operand that might fail."""
        if self.function not in ("and", "or") or self.arguments[1].harmless:
            return None
        left, right = self.arguments
        if self.function == "and":
            return If(self.place, left, right, Literal(self.place, False))
        return If(self.place, left, Literal(self.place, True), right)


@attrs.define(eq=False)
class Guard(Expression):
    """`{body | condition}`: a sequence of one element or none."""

    body: Expression
    condition: Expression
    using: tuple[Name, ...] = ()

    def __attrs_post_init__(self) -> None:
        self._enclose((self.body, self.condition))


@attrs.define(eq=False)
class Comprehension(Expression):
    """`{body : generators}`. With `filtered`, the body is a `Guard` and its results are joined."""

    body: Expression
    generators: tuple[Binding, ...]
    filtered: bool
    using: tuple[Name, ...]
    captured: frozenset[str] = attrs.field(init=False)

    def __attrs_post_init__(self) -> None:
        patterns, sources = zip(*self.generators, strict=True)
        self.captured = self.body.free - {name.text for name in names_in(*patterns)}
        self._enclose((self.body, *sources), self.captured.union(*(s.free for s in sources)))


@attrs.frozen(eq=False)
class Function:
    name: Name
    parameters: tuple[tuple[Name, Type], ...]
    result: Type
    body: Expression

    def __str__(self) -> str:
        parameters = ", ".join(f"{name.text}:{kind}" for name, kind in self.parameters)
        return f"{self.name.text}({parameters}):{self.result}"
