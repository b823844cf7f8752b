"""Programs: expressions that are well-formed in the sense of section 3.1."""

from collections import Counter
from collections.abc import Iterator, Mapping

import attrs

from ._syntax import Call, Expression, Fun, Let, Pop, Push, walk
from ._values import Store, Value, check_values


@attrs.frozen
class Program:
    """An expression whose names are distinct, and whose calls and pops have the right arities.

    Attributes:
        expression: What it evaluates. Its free variables are the inputs.
        arity: How many values it returns.

    Raises:
        ValueError: `expression` is not well-formed.
    """

    expression: Expression = attrs.field(validator=attrs.validators.instance_of(Expression))
    arity: int = attrs.field(init=False)

    def __attrs_post_init__(self) -> None:
        functions = functions_of(self.expression)
        if twice := [
            name for name, count in Counter(names_of(self.expression)).items() if count > 1
        ]:
            raise ValueError(
                f"{min(twice)} is bound twice, or used outside its scope; all names must differ"
            )
        for node in walk(self.expression):
            _check_uses(node, functions)
        object.__setattr__(self, "arity", _arity(self.expression, functions))

    def __str__(self) -> str:
        return str(self.expression)


def functions_of(expression: Expression) -> dict[str, Fun]:
    return {node.name: node for node in walk(expression) if isinstance(node, Fun)}


def names_of(expression: Expression) -> Iterator[str]:
    """Each free name, and the name of each binding."""
    yield from expression.free
    for node in walk(expression):
        if isinstance(node, Fun | Let):
            names = (node.name, *node.parameters) if isinstance(node, Fun) else (node.name,)
            yield from (name for name in names if name != "_")


def _check_uses(node: Expression, functions: Mapping[str, Fun]) -> None:
    operands = node.uses
    if isinstance(node, Call | Push):
        operands = operands[1:]
        if node.name not in functions:
            raise ValueError(f"{node.name} is not a function; define it with let fun")
    if isinstance(node, Call) and len(operands) != (wanted := len(functions[node.name].parameters)):
        raise ValueError(f"{node} has the wrong number of arguments: {node.name} takes {wanted}")
    if misused := functions.keys() & operands:
        raise ValueError(f"{min(misused)} is a function, and cannot be used as a value")


def _arity(program: Expression, functions: Mapping[str, Fun]) -> int:
    """Unify how many values each expression pops. A name stands for its function's number."""
    equals: dict[str, int | str] = {}

    def resolved(arity: int | str) -> int | str:
        while isinstance(arity, str) and arity in equals:
            arity = equals[arity]
        return arity

    def unify(a: int | str, b: int | str, where: str) -> None:
        a, b = resolved(a), resolved(b)
        if a != b and isinstance(a, str):
            equals[a] = b
        elif a != b and isinstance(b, str):
            equals[b] = a
        elif a != b:
            raise ValueError(f"{where} must pop one number of values, not both {a} and {b}")

    def visit(node: Expression, arity: int | str, where: str) -> None:
        match node:
            case Fun(name, _, body, rest):
                visit(body, name, name)
                visit(rest, arity, where)
            case Push(name, body):
                visit(body, len(functions[name].parameters), f"what is pushed over {name}")
                unify(arity, name, where)
            case Call(name):
                unify(arity, name, where)
            case Pop(operands):
                unify(arity, len(operands), where)
            case _:
                for _, part in node.scopes:
                    visit(part, arity, where)

    visit(program, "the program", "the program")
    return arity if isinstance(arity := resolved("the program"), int) else 0


def checked_program(program: Program) -> Program:
    if not isinstance(program, Program):
        raise TypeError(f"expected a Program, such as parse(text) returns, not {program!r}")
    return program


def checked_env(
    program: Program, env: Mapping[str, Value] | None, store: Store
) -> dict[str, Value]:
    """The value of each input, in the order of their names."""
    if not isinstance(env := {} if env is None else env, Mapping):
        raise TypeError(f"env is a dict such as {{'n': 8}}, not {env!r}")
    inputs = sorted(checked_program(program).expression.free)
    if env.keys() != set(inputs):
        raise ValueError(f"env must give the program's free variables, {inputs}, not {list(env)}")
    check_values(env.values(), store)
    return {name: env[name] for name in inputs}
