"""Reads programs in the notation of Figure 9."""

import lark

from ..._formal.notation import Notation
from ._program import Program
from ._syntax import Call, Expression, Fun, If, Let, Memo, Operand, Pop, Push, Update

_GRAMMAR = r"""
?start: e
e: "let" "fun" name "(" names ")" "." e "in" e              -> fun
 | "let" name "=" operation "in" e                          -> let
 | "if" v "then" e "else" e                                 -> branch
 | name "(" values ")"                                      -> call
 | "memo" e                                                 -> memo
 | "update" e                                               -> update
 | "push" name "do" e                                       -> push
 | "pop" ("(" values ")" | value)                           -> pop
operation: v                                                -> copy
 | v symbol v                                               -> binary
 | "alloc" "(" v ")"                                        -> alloc
 | "read" "(" v "[" v "]" ")"                               -> read
 | "write" "(" v "[" v "]" "," v ")"                        -> write
!symbol: "+" | "-" | "*" | "/" | "%" | "<" | "<=" | ">" | ">=" | "==" | "!="
names: (name ("," name)*)?                                  -> listed
values: (v ("," v)*)?                                       -> listed
value: v                                                    -> listed
?v: name | number
!number: "-"? NUMBER
name: NAME

NAME: /[A-Za-z_][A-Za-z_0-9]*/
NUMBER: /[0-9]{1,20}/
"""

Operation = tuple[str, tuple[Operand, ...]]


@lark.v_args(inline=True)
class _Builder(lark.Transformer[lark.Token, Expression]):
    fun, branch, call, memo = map(staticmethod, (Fun, If, Call, Memo))
    update, push, pop, name, symbol = map(staticmethod, (Update, Push, Pop, str, str))

    def let(self, name: str, operation: Operation, rest: Expression) -> Expression:
        return Let(name, *operation, rest)

    def copy(self, operand: Operand) -> Operation:
        return "copy", (operand,)

    def binary(self, left: Operand, symbol: str, right: Operand) -> Operation:
        return symbol, (left, right)

    def alloc(self, *operands: Operand) -> Operation:
        return "alloc", operands

    def read(self, *operands: Operand) -> Operation:
        return "read", operands

    def write(self, *operands: Operand) -> Operation:
        return "write", operands

    def listed(self, *operands: Operand) -> tuple[Operand, ...]:
        return operands

    def number(self, *tokens: str) -> int:
        return int("".join(tokens))


_NOTATION = Notation(_GRAMMAR, _Builder())


def parse(text: str) -> Program:
    """Read a program, such as `"update let x = read(p[0]) in pop (x)"`.

    Raises:
        ValueError: `text` is not a well-formed program.
    """
    return Program(_NOTATION.parse(text))
