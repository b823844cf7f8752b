"""Reading a paper's notation with a lark grammar, with errors that give the place."""

from functools import cached_property
from typing import Generic, TypeVar

import lark

T = TypeVar("T")

MAX_TEXT = 100_000

_SPACING = r"""
%ignore /[\s\ufeff]+/
%ignore /--[^\n]*/
"""


class Notation(Generic[T]):
    """An LALR grammar, compiled when first used, whose `builder` makes a `T` as it parses."""

    def __init__(self, rules: str, builder: lark.Transformer[lark.Token, T]) -> None:
        self._rules = rules + _SPACING
        self._builder = builder

    @cached_property
    def _lark(self) -> lark.Lark:
        # The basic lexer keeps a keyword from being taken for a name where only a name fits.
        return lark.Lark(self._rules, parser="lalr", lexer="basic", transformer=self._builder)

    def parse(self, text: str) -> T:
        if not isinstance(text, str):
            raise TypeError(f"parse takes a str, not {type(text).__name__}")
        if len(text) > MAX_TEXT:
            raise ValueError(f"the text may have at most {MAX_TEXT:,} characters")
        try:
            return self._lark.parse(text)  # type: ignore[return-value]  # The builder made it.
        except lark.UnexpectedCharacters as error:
            offset, complaint = error.pos_in_stream or 0, f"unexpected {error.char!r}"
        except lark.UnexpectedToken as error:
            ended = error.token.type == "$END"
            offset = len(text.rstrip()) if ended else error.pos_in_stream or 0
            expected = ", ".join(sorted(map(self._spell, error.expected)))
            found = "the end" if ended else repr(error.token[:40])
            complaint = f"found {found}, but expected one of: {expected}"
        line, column = text.count("\n", 0, offset) + 1, offset - text.rfind("\n", 0, offset)
        raise ValueError(f"line {line}, column {column}: {complaint}")

    def _spell(self, terminal: str) -> str:
        if terminal == "$END":
            return "the end"
        pattern = self._lark.get_terminal(terminal).pattern
        return repr(pattern.value) if pattern.type == "str" else terminal.strip("_").lower()
