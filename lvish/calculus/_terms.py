"""The terms of Figure 3, with section 6's `consume` and `unique`."""

from __future__ import annotations

import re
from collections.abc import Mapping
from typing import ClassVar

import attrs

from .._formal.limits import Tree
from ..lattices import Threshold
from ..lowlevel import require_count
from ._data import identity, spell

_NAME = re.compile(
    r"(?!(?:let|par|in|new|put|get|convert|consume|unique|bump\d*)$)[A-Za-z_]\w*", re.ASCII
)


@attrs.frozen(eq=False, repr=False)
class Term(Tree):
    """Any term. `str` gives its text.

    Attributes:
        free: The names of its free variables.
        locations: The locations that it mentions, from left to right.
    """

    free: frozenset[str] = attrs.field(init=False, eq=False)
    locations: tuple[Location, ...] = attrs.field(init=False, eq=False)

    def __attrs_post_init__(self) -> None:
        free: frozenset[str] = frozenset()
        locations: tuple[Location, ...] = ()
        for part in (parts := self.parts):
            if not isinstance(part, Term):
                raise TypeError(f"{type(self).__name__} is made of terms, and {part!r} is not one")
            free |= part.free
            locations += part.locations
        match self:
            case Lambda(name):
                free -= {_checked(name)}
            case Var("_"):
                raise ValueError("_ binds a value that is not used; give it a name to use it")
            case Var(name):
                free = frozenset([_checked(name)])
            case Location(number):
                require_count(number, "a location's number")
                locations = (self,)
        self._measure(parts)
        object.__setattr__(self, "free", free)
        object.__setattr__(self, "locations", locations)

    @property
    def parts(self) -> tuple[Term, ...]:
        """The terms directly inside it."""
        return ()

    def with_parts(self, *parts: Term) -> Term:
        """Return a term of the same form with other parts."""
        return type(self)(*parts) if parts else self


def _checked(name: str) -> str:
    if not _NAME.fullmatch(name):
        raise ValueError(f"{name!r} cannot name a variable; use a word that is not a keyword")
    return name


@attrs.frozen(repr=False, cache_hash=True)
class Var(Term):
    """A variable."""

    name: str

    def __str__(self) -> str:
        return self.name


@attrs.frozen(repr=False, cache_hash=True)
class Location(Term):
    """A pointer to an LVar, written `@0`."""

    number: int

    def __str__(self) -> str:
        return f"@{self.number}"


@attrs.frozen(init=False, repr=False)
class States(Term):
    """A finite threshold set. `States()` is the unit value, `{}`."""

    members: tuple[object, ...] = attrs.field(eq=lambda members: frozenset(map(identity, members)))

    def __init__(self, *members: object) -> None:
        self.__attrs_init__(tuple({identity(member): member for member in members}.values()))

    def __str__(self) -> str:
        return f"{{{', '.join(map(spell, self.members))}}}"


@attrs.frozen(repr=False, cache_hash=True)
class Family(Term):
    """A threshold set given by a predicate. A `get` of it returns `{answer}`."""

    threshold: Threshold[object] = attrs.field(
        eq=identity,
        validator=attrs.validators.instance_of(Threshold),  # type: ignore[type-abstract]
    )

    def __str__(self) -> str:
        return f"{{{self.threshold!r}}}"


@attrs.frozen(repr=False, cache_hash=True)
class Lambda(Term):
    """A function of one parameter."""

    parameter: str
    body: Term

    @property
    def parts(self) -> tuple[Term]:
        return (self.body,)

    def with_parts(self, *parts: Term) -> Term:
        return Lambda(self.parameter, *parts)

    def __str__(self) -> str:
        return f"λ{self.parameter}. {self.body}"


@attrs.frozen(repr=False, cache_hash=True)
class App(Term):
    """An application, whose two sides are evaluated in parallel."""

    operator: Term
    operand: Term

    @property
    def parts(self) -> tuple[Term, Term]:
        return self.operator, self.operand

    def __str__(self) -> str:
        match self.operator:
            case Lambda(name, body):
                return f"let {name} = {self.operand} in {body}"
            case App(operator) if not isinstance(operator, Lambda):
                return f"{self.operator} {_atom(self.operand)}"
        return f"{_atom(self.operator)} {_atom(self.operand)}"


class _Primitive(Term):
    __slots__ = ()

    _keyword: ClassVar[str]

    def __str__(self) -> str:
        return " ".join([self._keyword, *map(_atom, self.parts)])


@attrs.frozen(repr=False, cache_hash=True)
class New(_Primitive):
    """Makes an LVar at bottom."""

    _keyword = "new"


@attrs.frozen(repr=False, cache_hash=True)
class Unique(_Primitive):
    """A singleton that no other evaluation gives. It has no rule: see `rewrite_unique`."""

    _keyword = "unique"


@attrs.frozen(repr=False, cache_hash=True)
class Put(_Primitive):
    """Joins the one member of `update` into `lvar`."""

    _keyword = "put"
    lvar: Term
    update: Term

    @property
    def parts(self) -> tuple[Term, Term]:
        return self.lvar, self.update


@attrs.frozen(repr=False, cache_hash=True)
class Get(_Primitive):
    """Waits until `lvar` is at or above a member of `threshold`, and returns that member."""

    _keyword = "get"
    lvar: Term
    threshold: Term

    @property
    def parts(self) -> tuple[Term, Term]:
        return self.lvar, self.threshold


@attrs.frozen(repr=False, cache_hash=True)
class Convert(_Primitive):
    """Applies the conversion function to a value."""

    _keyword = "convert"
    operand: Term

    @property
    def parts(self) -> tuple[Term]:
        return (self.operand,)


@attrs.frozen(repr=False, cache_hash=True)
class Consume(_Primitive):
    """Returns the exact state of `lvar`, and makes any later use of it an error."""

    _keyword = "consume"
    lvar: Term

    @property
    def parts(self) -> tuple[Term]:
        return (self.lvar,)


def _atom(term: Term) -> str:
    return f"({term})" if term.parts else str(term)


def is_value(term: Term) -> bool:
    return isinstance(term, Lambda | Location | States | Family)


def require_closed(term: Term) -> None:
    if not isinstance(term, Term):
        raise TypeError(f"expected a term, such as parse(text) returns, not {term!r}")
    if term.free:
        raise ValueError(f"the term leaves {', '.join(sorted(term.free))} unbound; add a let")


def substitute(term: Term, name: str, closed: Term) -> Term:
    """`term[name := closed]`. Nothing can be captured, since `closed` has no free variables."""
    if name not in term.free:
        return term
    if isinstance(term, Var):
        return closed
    return term.with_parts(*[substitute(part, name, closed) for part in term.parts])


def relocate(term: Term, names: Mapping[Location, Location]) -> Term:
    """Replace locations, all at once."""
    if names.keys().isdisjoint(term.locations):
        return term
    if isinstance(term, Location):
        return names[term]
    return term.with_parts(*[relocate(part, names) for part in term.parts])
