"""The expressions of the intermediate language, IL (Figure 9)."""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator, Mapping
from textwrap import indent
from typing import TypeAlias

import attrs

from ..._formal.limits import Tree
from ._values import BINARY, WORD

Operand: TypeAlias = int | str
"""A number, or the name of a variable."""

_FORMS = {
    "copy": "{}",
    "alloc": "alloc({})",
    "read": "read({}[{}])",
    "write": "write({}[{}], {})",
    **{symbol: f"{{}} {symbol} {{}}" for symbol in BINARY},
}
_NAME = re.compile(
    r"(?!(?:let|fun|in|if|then|else|memo|update|push|do|pop|alloc|read|write)$)[A-Za-z_]\w*",
    re.ASCII,
)


@attrs.frozen(eq=False, repr=False)
class Expression(Tree):
    """Any expression. `str` gives its text.

    Attributes:
        free: The variables and functions that it uses and does not bind.
    """

    free: frozenset[str] = attrs.field(init=False, eq=False)

    def __attrs_post_init__(self) -> None:
        for operand in self.uses:
            if not (operand in WORD if type(operand) is int else _is_name(operand)):
                raise ValueError(f"{operand!r} is neither a 64-bit int nor a name that can be used")
        free = {operand for operand in self.uses if isinstance(operand, str)}
        for names, part in self.scopes:
            if not isinstance(part, Expression):
                raise TypeError(f"expected an expression, not {part!r}")
            if not all(name == "_" or _is_name(name) for name in names):
                raise ValueError(f"cannot bind {names!r}; use words that are not keywords")
            free |= part.free.difference(names)
        self._measure([part for _, part in self.scopes])
        object.__setattr__(self, "free", frozenset(free))

    @property
    def uses(self) -> tuple[Operand, ...]:
        """The numbers and names in its first step."""
        return ()

    @property
    def scopes(self) -> Scopes:
        """Each expression directly inside it, after the names that it binds there."""
        return ()


Scopes: TypeAlias = tuple[tuple[tuple[str, ...], Expression], ...]


def _is_name(name: object) -> bool:
    return isinstance(name, str) and name != "_" and bool(_NAME.fullmatch(name))


def _operands(items: Iterable[Operand]) -> tuple[Operand, ...]:
    return tuple(items)


def _names(items: Iterable[str]) -> tuple[str, ...]:
    return tuple(items)


@attrs.frozen(repr=False, cache_hash=True)
class Fun(Expression):
    """`let fun f(x, y). body in rest`. The function may call itself."""

    name: str
    parameters: tuple[str, ...] = attrs.field(converter=_names)
    body: Expression
    rest: Expression

    @property
    def scopes(self) -> Scopes:
        return ((self.name, *self.parameters), self.body), ((self.name,), self.rest)

    @property
    def captured(self) -> frozenset[str]:
        """The names that its body takes from around it."""
        return self.body.free.difference(self.parameters)

    def __str__(self) -> str:
        head = f"let fun {self.name}({_listed(self.parameters)})."
        return f"{head}\n{_nested(self.body)}\nin\n{self.rest}"


@attrs.frozen(repr=False, cache_hash=True)
class Let(Expression):
    """`let x = ... in rest`. The operation is alloc, read, write, copy, or a symbol such as +."""

    name: str
    operation: str = attrs.field(validator=attrs.validators.in_(tuple(_FORMS)))
    operands: tuple[Operand, ...] = attrs.field(converter=_operands)
    rest: Expression

    @property
    def uses(self) -> tuple[Operand, ...]:
        if len(self.operands) != (wanted := _FORMS[self.operation].count("{}")):
            raise ValueError(f"{self.operation} takes {wanted} operands, not {self.operands!r}")
        return self.operands

    @property
    def scopes(self) -> Scopes:
        return (((self.name,), self.rest),)

    def __str__(self) -> str:
        return f"let {self.name} = {_FORMS[self.operation].format(*self.operands)} in\n{self.rest}"


@attrs.frozen(repr=False, cache_hash=True)
class If(Expression):
    """`if test then ... else ...`. Only 0 is false."""

    test: Operand
    then: Expression
    otherwise: Expression

    @property
    def uses(self) -> tuple[Operand, ...]:
        return (self.test,)

    @property
    def scopes(self) -> Scopes:
        return ((), self.then), ((), self.otherwise)

    def __str__(self) -> str:
        return f"if {self.test} then\n{_nested(self.then)}\nelse\n{_nested(self.otherwise)}"


@attrs.frozen(repr=False, cache_hash=True)
class Call(Expression):
    """`f(x, y)`, which is always a tail call."""

    name: str
    arguments: tuple[Operand, ...] = attrs.field(converter=_operands)

    @property
    def uses(self) -> tuple[Operand, ...]:
        return self.name, *self.arguments

    def __str__(self) -> str:
        return f"{self.name}({_listed(self.arguments)})"


@attrs.frozen(eq=False, repr=False)
class _Point(Expression):
    body: Expression

    @property
    def scopes(self) -> Scopes:
        return (((), self.body),)

    def __str__(self) -> str:
        return f"{type(self).__name__.lower()}\n{self.body}"


@attrs.frozen(repr=False, cache_hash=True)
class Memo(_Point):
    """`memo body`: where evaluation may go back to an old trace."""


@attrs.frozen(repr=False, cache_hash=True)
class Update(_Point):
    """`update body`: where propagation may go back to evaluation."""


@attrs.frozen(repr=False, cache_hash=True)
class Push(Expression):
    """`push f do body`: what `body` pops is passed to `f`."""

    name: str
    body: Expression

    @property
    def uses(self) -> tuple[Operand, ...]:
        return (self.name,)

    @property
    def scopes(self) -> Scopes:
        return (((), self.body),)

    def __str__(self) -> str:
        return f"push {self.name} do\n{_nested(self.body)}"


@attrs.frozen(repr=False, cache_hash=True)
class Pop(Expression):
    """`pop (x, y)`: returns to the last push, or ends the program."""

    operands: tuple[Operand, ...] = attrs.field(converter=_operands)

    @property
    def uses(self) -> tuple[Operand, ...]:
        return self.operands

    def __str__(self) -> str:
        return f"pop ({_listed(self.operands)})"


def _listed(operands: Iterable[Operand]) -> str:
    return ", ".join(map(str, operands))


def _nested(expression: Expression) -> str:
    return indent(expression.__str__(), "  ")


def walk(expression: Expression) -> Iterator[Expression]:
    """Yield `expression` and everything in it."""
    pending = [expression]
    while pending:
        yield (expression := pending.pop())
        pending += [part for _, part in expression.scopes]


def live(free: Iterable[str], definitions: Mapping[str, object]) -> list[str]:
    """The names in `free`, and those that its functions capture, in order (section 7.2)."""
    found: set[str] = set()
    pending = list(free)
    while pending:
        if (name := pending.pop()) not in found:
            found.add(name)
            if isinstance(function := definitions.get(name), Fun):
                pending += function.captured
    return sorted(found)
