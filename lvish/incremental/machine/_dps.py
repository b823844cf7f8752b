"""Conversion to destination-passing style (Figure 17)."""

from itertools import count

from ._program import Program, checked_program, functions_of, names_of
from ._syntax import Call, Expression, Fun, If, Let, Memo, Pop, Push, Update


def to_dps(program: Program) -> Program:
    """Return a program that writes its results to a new location, and pops that.

    What it pops no longer depends on the store, so the tracing machine can propagate it.
    """
    expression = checked_program(program).expression
    functions, taken, numbers = functions_of(expression), set(names_of(expression)), count()

    def fresh(stem: str) -> str:
        return next(name for number in numbers if (name := f"{stem}{number}") not in taken)

    def convert(e: Expression, y: str) -> Expression:
        match e:
            case Fun(f, parameters, body, rest):
                z = fresh("dest")
                return Fun(f, (*parameters, z), convert(body, z), convert(rest, y))
            case Let(x, operation, operands, rest):
                return Let(x, operation, operands, convert(rest, y))
            case If(test, then, otherwise):
                return If(test, convert(then, y), convert(otherwise, y))
            case Call(f, arguments):
                return Call(f, (*arguments, y))
            case Memo(body) | Update(body):
                return type(e)(convert(body, y))
            case Push(f, body):
                wrapper, source, z = fresh("after"), fresh("dest"), fresh("dest")
                xs = [fresh("x") for _ in functions[f].parameters]
                unpack: Expression = Call(f, (*xs, y))
                for offset, x in reversed(list(enumerate(xs))):
                    unpack = Let(x, "read", (source, offset), unpack)
                pushed = Push(wrapper, Memo(Let(z, "alloc", (len(xs),), convert(body, z))))
                return Fun(wrapper, (source,), Update(unpack), pushed)
        assert isinstance(e, Pop)
        pack: Expression = Pop((y,))
        for offset, operand in reversed(list(enumerate(e.operands))):
            pack = Let("_", "write", (y, offset, operand), pack)
        return pack

    y = fresh("dest")
    return Program(Let(y, "alloc", (program.arity,), convert(expression, y)))
