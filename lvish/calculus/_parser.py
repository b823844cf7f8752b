"""Reads terms in the paper's notation, and takes its syntactic sugar off them."""

import ast
from collections.abc import Hashable
from functools import reduce

import lark

from .._formal.notation import Notation
from ..lattices import BOTTOM
from ._data import identity
from ._terms import (
    App,
    Consume,
    Convert,
    Family,
    Get,
    Lambda,
    Location,
    New,
    Put,
    States,
    Term,
    Unique,
    Var,
    require_closed,
    substitute,
)
from ._thresholds import AnyAt, Size

_GRAMMAR = r"""
?start: term
?term: "let" binding "in" term                        -> let
     | "let" "par" binding ("," binding)* "in" term   -> let
     | ("λ" | "\\") name+ "." term                    -> function
     | application ";" term                           -> sequence
     | application
binding: name "=" term
?application: application atom                        -> apply
     | "put" atom atom                                -> put
     | "get" atom atom                                -> get
     | "convert" atom                                 -> convert
     | "consume" atom                                 -> consume
     | BUMP atom                                      -> bump
     | atom
?atom: word                                           -> variable
     | "new"                                          -> new
     | "unique"                                       -> unique
     | LOCATION                                       -> location
     | "(" term ")"
     | literal                                        -> states
     | "{" _data? "}"                                 -> states
     | "{" "_" ("at" _data)? "}"                      -> any_at
     | "{" "size" literal "}"                         -> size
!name: word | "_"
!word: NAME | "at" | "size"

_data: datum ("," datum)*
?datum: literal
     | NAME                                           -> constant
     | "⊥"                                            -> constant
     | "(" ")"                                        -> row
     | "(" datum "," _data? ")"                       -> row
     | "{" _data? "}"                                 -> collection
     | "{" (":" | pair ("," pair)*) "}"               -> mapping
pair: datum ":" datum
literal: NUMBER | STRING

BUMP.2: /bump[0-9]*\b/
LOCATION: /@[0-9]+/
NAME: /[A-Za-z_][A-Za-z_0-9]*/
NUMBER: /-?(0|[1-9][0-9]*)(\.[0-9]+)?(e[-+]?[0-9]+)?/
STRING: /'([^'\\\n]|\\[\\'"nrtxuU])*'|"([^"\\\n]|\\[\\'"nrtxuU])*"/
"""

_CONSTANTS = {"True": True, "False": False, "None": None, "BOTTOM": BOTTOM}


@lark.v_args(inline=True)
class _Builder(lark.Transformer[lark.Token, Term]):
    apply, put, get, convert, consume = map(staticmethod, (App, Put, Get, Convert, Consume))
    variable, new, unique, states = map(staticmethod, (Var, New, Unique, States))

    def let(self, *pieces: tuple[str, Term] | Term) -> Term:
        """`let par x = a, y = b in c` is `(λx. λy. c) a b`."""
        names, values = zip(*[piece for piece in pieces if isinstance(piece, tuple)], strict=True)
        return reduce(App, values, self.function(*names, pieces[-1]))

    def function(self, *pieces: object) -> Term:
        *names, body = pieces
        assert isinstance(body, Term)
        return reduce(lambda inner, name: Lambda(str(name), inner), reversed(names), body)

    def sequence(self, first: Term, then: Term) -> Term:
        return App(Lambda("_", then), first)

    def bump(self, keyword: str, lvar: Term) -> Term:
        """`bump l` is `put l unique`, and `bump3 l` is three of them in turn."""
        if keyword == "bump":
            return Put(lvar, Unique())
        bumps: Term = States()
        for _ in range(int(keyword.removeprefix("bump"))):
            bumps = self.sequence(Put(Var("l"), Unique()), bumps)
        return App(Lambda("l", bumps), lvar)

    def location(self, text: str) -> Term:
        return Location(int(text[1:]))

    def any_at(self, *path: object) -> Term:
        return Family(AnyAt(*map(_hashable, path)))

    def size(self, count: object) -> Term:
        if type(count) is not int:
            raise ValueError(f"a size is a whole number, not {count!r}")
        return Family(Size(count))

    def name(self, text: str) -> str:
        return str(text)

    word = name

    def literal(self, text: lark.Token) -> object:
        try:
            return ast.literal_eval(text)
        except (SyntaxError, ValueError):
            raise ValueError(f"{_place(text)}: cannot read {text[:40]!r}") from None

    def constant(self, name: lark.Token | None = None) -> object:
        if name is not None and name not in _CONSTANTS:
            raise ValueError(
                f"{_place(name)}: a threshold set holds states, and {name} is not one; "
                "quote a string, or use convert to compute a state"
            )
        return _CONSTANTS[name or "BOTTOM"]

    def row(self, *items: object) -> tuple[object, ...]:
        identity(items)  # Refuses deep nesting before anything recurses into it.
        return items

    binding = pair = lambda self, *items: items

    def collection(self, *items: object) -> frozenset[Hashable]:
        return frozenset(map(_hashable, self.row(*items)))

    def mapping(self, *pairs: tuple[object, object]) -> dict[Hashable, object]:
        return {_hashable(key): item for key, item in pairs}


def _hashable(datum: object) -> Hashable:
    try:
        hash(datum)
    except TypeError:
        raise ValueError(f"{datum!r} cannot be a key, or an element of a set") from None
    return datum


def _place(token: lark.Token) -> str:
    return f"line {token.line}, column {token.column}"


_NOTATION = Notation(_GRAMMAR, _Builder())


def parse(text: str, /, **known: Term) -> Term:
    """Read a term, such as `"let l = new in put l {3}; get l {2}"`.

    Args:
        text: The term.
        known: Closed terms to put in place of its free variables.

    Raises:
        ValueError: `text` is not a term. The message gives the place and what was expected.
    """
    term = _NOTATION.parse(text)
    for name, closed in known.items():
        require_closed(closed)
        term = substitute(term, name, closed)
    return term
