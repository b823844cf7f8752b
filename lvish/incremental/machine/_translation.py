"""IL as Python source over `memo` and `tail`: the lambda lifting of section 7.2.

Python can neither jump into a function nor return from one in the middle. So each IL function, memo
point, update point and push body becomes a memo function of the variables that are live in it.
"""

from collections.abc import Iterable, Iterator

from ._program import Program, functions_of
from ._syntax import Call, Expression, Fun, If, Let, Memo, Operand, Pop, Push, Update, live, walk


def translate(program: Program) -> str:
    """Return a module whose `point_0` takes the inputs, in the order of their names."""
    functions = functions_of(program.expression)
    pending: list[tuple[str, list[str], Expression]] = []

    def variables(free: Iterable[str]) -> list[str]:
        return [name for name in live(free, functions) if name not in functions]

    def lift(body: Expression) -> tuple[str, list[str]]:
        pending.append((f"point_{len(pending)}", variables(body.free), body))
        return pending[-1][:2]

    def statements(e: Expression) -> Iterator[str]:
        while isinstance(e, Fun | Let | If):
            if isinstance(e, If):
                # With the smaller branch inside, no program passes Python's limit on indentation.
                inner, rest = sorted((e.then, e.otherwise), key=lambda e: len(list(walk(e))))
                yield f"if {_spell([e.test])} {'!=' if inner is e.then else '=='} 0:"
                yield from (f"    {line}" for line in statements(inner))
                e = rest
                continue
            if isinstance(e, Fun):
                # Two parameters may both be `_`, which Python does not allow.
                own = [f"{n}" if name == "_" else name for n, name in enumerate(e.parameters)]
                pending.append((f"fun_{e.name}", [*own, *variables(e.captured)], e.body))
            else:
                yield f"v_{e.name} = {_operation(e.operation, _spell(e.operands))}"
            e = e.rest
        match e:
            case Pop(operands):
                yield f"return ({_spell(operands)}{',' * (len(operands) == 1)})"
            case Memo(body) | Update(body):
                yield _tail(*lift(body))
            case Call(name, arguments):
                yield _tail(f"fun_{name}", [*arguments, *variables([name])])
            case Push(name, body):
                point, needs = lift(body)
                yield f"popped = {point}({_spell(needs)})"
                yield _tail(f"fun_{name}, *popped", variables([name]))

    lift(program.expression)
    definitions = []
    for name, parameters, body in pending:
        lines = ["@memo", f"def {name}({_spell(parameters)}):", "    spend()"]
        definitions.append("\n".join([*lines, *(f"    {line}" for line in statements(body))]))
    return "\n\n\n".join(definitions) + "\n"


def _spell(operands: Iterable[Operand]) -> str:
    return ", ".join(f"v_{each}" if isinstance(each, str) else str(each) for each in operands)


def _tail(function: str, operands: Iterable[Operand]) -> str:
    return f"return tail({', '.join(filter(None, [function, _spell(operands)]))})"


def _operation(operation: str, operands: str) -> str:
    if operation == "copy":
        return operands
    return (
        f"{operation}({operands})" if operation.isalpha() else f"primapp({operation!r}, {operands})"
    )
