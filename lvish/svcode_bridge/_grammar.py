"""Running a lark grammar over a `Source`, with errors that point into it."""

from __future__ import annotations

import re
from contextlib import suppress
from contextvars import ContextVar
from functools import cached_property
from typing import Any, TypeVar

import lark

from ._errors import LimitError, ParseError
from ._limits import MAX_DIGITS, MAX_NESTING, MAX_TYPE_SIZE
from ._source import Place, Source
from ._types import Type

K = TypeVar("K", bound=Type)

# One parser serves every thread, and lark hands its callbacks nothing but tokens.
_source: ContextVar[Source] = ContextVar("source")

# A level of nesting keeps a few symbols on the parser's stack, as `if`, e, `then`, e, `else`.
_DEEPEST_STACK = 8 * MAX_NESTING
_WORD = re.compile(r"\w{1,40}|[!-~]", re.ASCII)

SPACING = r"""
%ignore /[\s\ufeff\u200b\x1a]+/
%ignore /--[^\n]*/
"""


def place_of(token: lark.Token) -> Place:
    return Place(_source.get(), token.start_pos or 0)


def too_nested(place: Place) -> LimitError:
    return LimitError(
        f"{place}: this is nested more than {MAX_NESTING:,} deep; "
        "name its parts with let, or split it into functions"
    )


def require_short(digits: str, place: Place) -> None:
    if len(digits) > MAX_DIGITS:
        raise LimitError(
            f"{place}: this literal has more than {MAX_DIGITS:,} digits; "
            "compute the number, or pass it as an argument"
        )


def require_small(kind: K, place: Place) -> K:
    if kind.size > MAX_TYPE_SIZE:
        raise LimitError(
            f"{place}: this type has more than {MAX_TYPE_SIZE} parts; "
            "use a sequence or a vector in place of tuples"
        )
    return kind


class Grammar:
    """An LALR grammar, compiled when first used, whose `builder` makes the tree as it parses.

    `phrases` says what to call a set of expected terminals, such as "an expression". The first
    phrase whose first terminal is expected replaces all of its terminals.
    """

    def __init__(
        self, rules: str, builder: object, starts: list[str], phrases: dict[str, list[str]]
    ) -> None:
        self._rules = rules + SPACING
        self._builder = builder
        self._starts = starts
        self._phrases = phrases

    @cached_property
    def _lark(self) -> lark.Lark:
        return lark.Lark(self._rules, parser="lalr", start=self._starts, transformer=self._builder)

    def parse(self, source: Source, start: str) -> Any:
        parser: Any = self._lark.parse_interactive(source.text, start)
        stack = parser.parser_state.state_stack
        end = 0
        previous = _source.set(source)
        try:
            for token in parser.iter_parse():
                end = token.end_pos or 0
                if len(stack) > _DEEPEST_STACK:
                    raise too_nested(place_of(token))
            return parser.feed_eof()
        except (lark.UnexpectedToken, lark.UnexpectedCharacters) as error:
            at_end = isinstance(error, lark.UnexpectedToken) and error.token.type == "$END"
            place = Place(source, end if at_end else error.pos_in_stream or 0)
            word = _WORD.match(source.text, place.offset)
            if not at_end and word is None:
                raise place.stray_character() from None
            found = "the text ends" if at_end or word is None else f"found `{word[0]}`"
            expected = self._describe(self._expected(source, start, place.offset))
            raise place.error(ParseError, f"expected {expected}, but {found}") from None
        finally:
            _source.reset(previous)

    def _expected(self, source: Source, start: str, offset: int) -> set[str]:
        """What may stand at `offset`. A parser that has met a wrong token has forgotten some."""
        parser: Any = self._lark.parse_interactive(source.text, start)
        with suppress(lark.UnexpectedInput):
            for token in parser.iter_parse():
                if token.start_pos >= offset:
                    break
        return set(parser.accepts())

    def _describe(self, symbols: set[str]) -> str:
        names = []
        for phrase, terminals in self._phrases.items():
            if terminals[0] in symbols:
                names.append(phrase)
                symbols.difference_update(terminals)
        patterns = (t.pattern.value for t in self._lark.terminals if t.name in symbols)
        names += sorted("`" + pattern.removesuffix(r"\b") + "`" for pattern in patterns)
        if "$END" in symbols:
            names.append("the end")
        return " or ".join(filter(None, (", ".join(names[:-1]), names[-1])))
