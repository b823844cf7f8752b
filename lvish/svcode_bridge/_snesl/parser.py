"""SNESL's concrete syntax."""

from __future__ import annotations

import re
from typing import Any

import lark
from lark import Token

from .._grammar import Grammar, place_of, require_short, require_small
from .._limits import MAX_STREAMS, too_many_streams
from .._source import Place, Source
from .._types import Scalar, SequenceType, TupleType, Type
from . import syntax
from .syntax import Binding, Expression, Function, Name, Pattern

# `let` and `if` may be operands, and reach as far right as they can: lark prefers to shift.
# `and`, `or` and `using` are keywords only after an operand, so they are still free as names.
_RULES = r"""
program: function*
function: _FUNCTION name LPAR parameters ")" ":" type "=" expression
parameters: (parameter ("," parameter)*)?
parameter: name ":" type

type: SCALAR -> scalar_type
    | LPAR type ("," type)+ ")" -> tuple_type
    | LBRACE type "}" -> sequence_type
    | LSQB type "]" -> vector_type

?pattern: name | LPAR pattern ("," pattern)+ ")" -> tuple_pattern
name: NAME

?expression: conjunction | expression OR conjunction -> binary
?conjunction: comparison | conjunction AND comparison -> binary
?comparison: sum | sum COMPARE sum -> binary
?sum: product | sum (PLUS | MINUS) product -> binary
?product: prefixed | product TIMES prefixed -> binary
?prefixed: atom | (IOTA | MINUS) prefixed -> prefix

atom: NUMBER -> number
    | TRUTH -> truth
    | NAME -> variable
    | NAME LPAR (expression ("," expression)*)? ")" -> call
    | LPAR expression ")" -> parenthesised
    | LPAR expression ("," expression)+ ")" -> tuple_
    | atom LSQB expression "]" -> index
    | LSQB "]" type -> empty_vector
    | LSQB expression ("," expression)* "]" -> vector
    | LBRACE "}" type -> empty_sequence
    | LBRACE expression ("," expression)* "}" -> sequence
    | LBRACE expression "|" expression using "}" -> guard
    | LBRACE expression ":" generators ["|" expression] using "}" -> comprehension
    | LET bindings _IN expression -> let
    | IF expression _THEN expression _ELSE expression -> conditional

bindings: binding (";" binding)*
binding: pattern "=" expression
generators: generator (("," | ";") generator)*
generator: pattern (_IN | "<-") expression
using: (_USING (name ("," name)*)?)?

NAME: /(?!(function|let|in|if|then|else|T|F)\b)[^\W\d]\w*/
NUMBER: /[0-9]+/
TRUTH: /[TF]\b/
SCALAR: /(int|bool)\b/
COMPARE: /[=!<>]=|[<>]/
PLUS: /\+\+?/
MINUS: /-(?!-)/
TIMES: /[*\/%]/
IOTA: "&"
LPAR: "("
LBRACE: "{"
LSQB: "["
OR: /or\b/
AND: /and\b/
LET: /let\b/
IF: /if\b/
_IN: /in\b/
_THEN: /then\b/
_ELSE: /else\b/
_USING: /using\b/
_FUNCTION: /function\b/
"""

_OPENERS = ["LPAR", "LBRACE", "LSQB"]
_PHRASES = {
    "an expression": ["NUMBER", "TRUTH", "NAME", "LET", "IF", "IOTA", "MINUS", *_OPENERS],
    "an operator": ["OR", "AND", "COMPARE", "PLUS", "MINUS", "TIMES", "LSQB"],
    "a type": ["SCALAR", *_OPENERS],
    "a name": ["NAME"],
}

# The fewest streams that each token is translated to. A brace that opens a type needs none, and
# one that opens a comprehension needs one, which its colon corrects for.
_COUNTED = re.compile(
    r"--.*|<-|(?P<four>&|\+\+|\{\}|\[\])"
    r"|(?P<function>\bfunction\b)|(?P<one>\b(?:[0-9]+|[TF])\b|[=!]=|[-+*/%<>])"
    r"|[{\[][{\[(\s]{0,400}+(?:int|bool)\b|(?P<two>\{)|(?P<vector>\[)|(?P<colon>:)|(?P<comma>,)"
)
_STREAMS = {"one": 1, "two": 2, "four": 4, "vector": 1, "colon": -1}


@lark.v_args(inline=True)
class _Builder(lark.Transformer[Token, Any]):
    def _group(self, *parts: object) -> tuple[object, ...]:
        return parts

    program = parameters = parameter = lark.v_args(inline=True)(_group)
    bindings = binding = generators = generator = using = program

    def function(
        self,
        name: Name,
        _: Token,
        parameters: tuple[tuple[Name, Type], ...],
        result: Type,
        body: Expression,
    ) -> Function:
        return Function(name, parameters, result, body)

    def scalar_type(self, word: Token) -> Type:
        return Scalar(word.value)

    def tuple_type(self, start: Token, *parts: Type) -> Type:
        return require_small(TupleType(parts), place_of(start))

    def vector_type(self, start: Token, element: Type) -> Type:
        return require_small(syntax.vector_of(element, place_of(start)), place_of(start))

    def sequence_type(self, start: Token, element: Type) -> Type:
        return require_small(SequenceType(element), place_of(start))

    def name(self, word: Token) -> Name:
        return Name(place_of(word), word.value)

    def tuple_pattern(self, start: Token, *parts: Pattern) -> Pattern:
        return syntax.TuplePattern(place_of(start), parts)

    def binary(self, left: Expression, symbol: Token, right: Expression) -> Expression:
        return syntax.Apply(place_of(symbol), symbol.value, (left, right), operator=True)

    def index(self, vector: Expression, bracket: Token, index: Expression) -> Expression:
        return syntax.Apply(place_of(bracket), "elt", (vector, index), operator=True)

    def prefix(self, symbol: Token, operand: Expression) -> Expression:
        name = "&" if symbol == "&" else syntax.NEGATE
        return syntax.Apply(place_of(symbol), name, (operand,), operator=True)

    def number(self, digits: Token) -> Expression:
        require_short(digits, place_of(digits))
        return syntax.Literal(place_of(digits), int(digits))

    def truth(self, letter: Token) -> Expression:
        return syntax.Literal(place_of(letter), letter == "T")

    def variable(self, name: Token) -> Expression:
        return syntax.Variable(place_of(name), name.value)

    def call(self, name: Token, _: Token, *arguments: Expression) -> Expression:
        return syntax.Apply(place_of(name), name.value, arguments)

    def parenthesised(self, _: Token, inner: Expression) -> Expression:
        return inner

    def tuple_(self, start: Token, *items: Expression) -> Expression:
        return syntax.Tuple(place_of(start), items)

    def empty_vector(self, start: Token, element: Type) -> Expression:
        return syntax.Empty(place_of(start), syntax.vector_of(element, place_of(start)))

    def vector(self, start: Token, *items: Expression) -> Expression:
        return syntax.Vector(place_of(start), items)

    def empty_sequence(self, start: Token, element: Type) -> Expression:
        return syntax.Empty(place_of(start), SequenceType(element))

    def sequence(self, start: Token, *items: Expression) -> Expression:
        return syntax.Sequence(place_of(start), items)

    def guard(
        self, start: Token, body: Expression, condition: Expression, using: tuple[Name, ...]
    ) -> Expression:
        return syntax.Guard(place_of(start), body, condition, using)

    def comprehension(
        self,
        start: Token,
        body: Expression,
        generators: tuple[Binding, ...],
        condition: Expression | None,
        using: tuple[Name, ...],
    ) -> Expression:
        if condition is not None:
            body = syntax.Guard(place_of(start), body, condition)
        return syntax.Comprehension(place_of(start), body, generators, condition is not None, using)

    def let(self, start: Token, bindings: tuple[Binding, ...], body: Expression) -> Expression:
        return syntax.Let(place_of(start), bindings, body)

    def conditional(
        self, start: Token, condition: Expression, then: Expression, otherwise: Expression
    ) -> Expression:
        return syntax.If(place_of(start), condition, then, otherwise)


_GRAMMAR = Grammar(_RULES, _Builder(), ["program", "expression"], _PHRASES)


def _parse(source: Source, start: str) -> Any:
    # Parsing and translating an outsize literal takes many seconds, and this count a fraction.
    streams = 0
    for token in _COUNTED.finditer(source.text):
        kind = token.lastgroup or ""
        streams = 0 if kind == "function" else streams + _STREAMS.get(kind, 0)
        if kind == "comma" and streams > MAX_STREAMS:
            raise too_many_streams(Place(source, token.start()))
    return _GRAMMAR.parse(source, start)


def parse_functions(source: Source) -> tuple[Function, ...]:
    functions: tuple[Function, ...] = _parse(source, "program")
    return functions


def parse_expression(source: Source) -> Expression:
    expression: Expression = _parse(source, "expression")
    return expression
