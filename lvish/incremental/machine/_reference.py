"""The reference machine: Figures 10 to 12."""

from collections.abc import Iterable, Mapping
from typing import NamedTuple, TypeAlias

from ..._formal.limits import Budget
from ._actions import AllocAction, ReadAction, WriteAction
from ._execution import Execution
from ._program import Program, checked_env
from ._syntax import Call, Expression, Fun, If, Let, Memo, Operand, Pop, Push, Update
from ._values import (
    Store,
    Value,
    checked_offset,
    checked_size,
    checked_store,
    fresh_locations,
    primapp,
    unwritten,
)

DEFAULT_LIMIT = 200_000
MAX_HEIGHT = 100
MAX_LOCATIONS = MAX_ENTRIES = 5_000

Env: TypeAlias = Mapping[str, Value | Fun]
Effect: TypeAlias = AllocAction | ReadAction | WriteAction


class State(NamedTuple):
    """A configuration. Its command is an expression, or the values that were just popped."""

    store: Store
    stack: tuple[tuple[Env, str], ...]
    env: Env
    command: Expression | tuple[Value, ...]


class Allocator:
    """Picks the new locations of one run. Each entry that it allocates counts as a step."""

    def __init__(self, taken: Iterable[str], budget: Budget) -> None:
        self._names = fresh_locations(taken)
        self._budget = budget

    def __call__(self, size: int) -> AllocAction:
        self._budget.spend(size)
        return AllocAction(next(self._names), size)


def run_reference(
    program: Program,
    store: Store | None = None,
    env: Mapping[str, Value] | None = None,
    *,
    limit: int = DEFAULT_LIMIT,
) -> Execution:
    """Run `program` on the reference machine.

    Args:
        program: What to run.
        store: The entries at each location, as in `{"list": [7, "rest"], "rest": [8, 0]}`.
        env: The value of each free variable: a number, or the name of a location.
        limit: The most steps to take.

    Raises:
        StuckError: No rule applies.
    """
    store, budget = checked_store(store), Budget(limit)
    state = State(store, (), checked_env(program, env, store), program.expression)
    allocate, steps = Allocator(store, budget), []
    while state.stack or isinstance(state.command, Expression):
        budget.spend()
        rule, state, _ = step(state, allocate)
        steps.append(rule)
    return Execution(state.command, state.store, tuple(store), tuple(steps))


def step(state: State, allocate: Allocator) -> tuple[str, State, Effect | None]:
    """Figure 11: the rule that applies, the next configuration, and any use of the store."""
    store, stack, env, command = state
    match command:
        case Fun(name, _, _, rest):
            return "R.1", State(store, stack, {**env, name: command}, rest), None
        case Let(name, "alloc" | "read" | "write" as instruction, operands, rest):
            rule, effect, value = _instruction(store, instruction, _values(env, operands), allocate)
            after = State(performed(store, effect), stack, {**env, name: value}, rest)
            return f"R.6/{rule}", after, effect
        case Let(name, symbol, operands, rest):
            values = _values(env, operands)
            value = values[0] if symbol == "copy" else primapp(symbol, *values)
            return "R.2", State(store, stack, {**env, name: value}, rest), None
        case If(test, then, _) if _values(env, [test]) != (0,):
            return "R.3", State(store, stack, env, then), None
        case If(_, _, otherwise):
            return "R.4", State(store, stack, env, otherwise), None
        case Call(name, arguments):
            return "R.5", State(store, stack, *_enter(env, name, _values(env, arguments))), None
        case Memo(body):
            return "R.7", State(store, stack, env, body), None
        case Update(body):
            return "R.8", State(store, stack, env, body), None
        case Push(name, body):
            if len(stack) == MAX_HEIGHT:
                raise ValueError(f"the stack may be at most {MAX_HEIGHT} high; use a tail call")
            return "R.9", State(store, (*stack, (env, name)), env, body), None
        case Pop(operands):
            return "R.10", State(store, stack, {}, _values(env, operands)), None
    assert isinstance(command, tuple)
    return "R.11", State(store, stack[:-1], *_enter(*stack[-1], command)), None


def _values(env: Env, operands: Iterable[Operand]) -> tuple[Value, ...]:
    found = [env[operand] if isinstance(operand, str) else operand for operand in operands]
    return tuple(found)  # type: ignore[arg-type]  # A program uses no function as a value.


def _enter(env: Env, name: str, values: tuple[Value, ...]) -> tuple[Env, Expression]:
    function = env[name]
    assert isinstance(function, Fun)
    return {**env, **dict(zip(function.parameters, values, strict=True))}, function.body


def _instruction(
    store: Store, instruction: str, values: tuple[Value, ...], allocate: Allocator
) -> tuple[str, Effect, Value]:
    """Figure 12: the rule, what it does to the store, and the value that it gives."""
    if instruction == "alloc":
        allocation = allocate(checked_size(values[0]))
        return "S.1", allocation, allocation.location
    entries = store.get(values[0], ()) if isinstance(values[0], str) else ()
    location, offset = str(values[0]), checked_offset(entries, values[1])
    if instruction == "write":
        return "S.3", WriteAction(location, offset, values[2]), 0
    if (value := entries[offset]) is None:
        raise unwritten(offset)
    return "S.2", ReadAction(location, offset, value), value


def performed(store: Store, effect: Effect) -> Store:
    match effect:
        case AllocAction(location, size):
            return _updated(store, location, (None,) * size)
        case WriteAction(location, offset, value):
            checked_offset(entries := store.get(location, ()), offset)
            return _updated(store, location, (*entries[:offset], value, *entries[offset + 1 :]))
    return store


def _updated(store: Store, location: str, entries: tuple[Value | None, ...]) -> Store:
    """A step copies the store and one location, so only limits on both keep it quick."""
    store = {**store, location: entries}
    if len(store) > MAX_LOCATIONS:
        raise ValueError(f"a store may have at most {MAX_LOCATIONS:,} locations")
    if len(entries) > MAX_ENTRIES:
        raise ValueError(f"a location may have at most {MAX_ENTRIES:,} entries")
    return store
