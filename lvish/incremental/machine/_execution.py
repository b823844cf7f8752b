"""What a machine leaves when it ends, and the cost models of section 6."""

from collections import Counter
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from itertools import accumulate
from typing import TypeVar

import attrs

from ._actions import Trace
from ._values import Store, Value, fresh_locations

L = TypeVar("L", bound=Hashable)


@attrs.frozen
class Result:
    """What can be seen of a run. Two runs agree if their results are equal.

    Attributes:
        values: What it popped at the end.
        store: The input locations, and the new ones that they or `values` lead to. Those are named
            `#0`, `#1` and so on, in the order in which they are met.
    """

    values: tuple[Value, ...]
    store: Store


def observe(
    values: Iterable[int | L],
    inputs: Mapping[L, str],
    entries_at: Callable[[L], Iterable[int | L | None]],
) -> Result:
    """The result of a run whose locations are of any type. `inputs` names those it was given."""
    names, fresh = dict(inputs), fresh_locations(inputs.values())
    met = sorted(inputs, key=inputs.__getitem__)

    def named(value: int | L) -> Value:
        if isinstance(value, int):
            return value
        if value not in names:
            names[value] = next(fresh)
            met.append(value)
        return names[value]

    results, store = tuple(map(named, values)), {}
    for location in met:
        entries = entries_at(location)
        store[names[location]] = tuple(None if each is None else named(each) for each in entries)
    return Result(results, store)


@attrs.frozen
class Costs:
    """The costs of a sequence of steps.

    Attributes:
        steps: The step model: every step.
        store: The store model: allocations, reads and writes.
        stack: The stack model: pushes, pops, the final height and the greatest height.
        tracing: The tracing machine's evaluation, propagation and undo steps.
    """

    steps: int
    store: tuple[int, int, int]
    stack: tuple[int, int, int, int]
    tracing: tuple[int, int, int]

    @property
    def realized(self) -> int:
        """The evaluation and undo steps. An implementation can skip the propagation steps."""
        return self.tracing[0] + self.tracing[2]


_HEIGHTS = {"R.9": 1, "E.6": 1, "R.11": -1, "E.8": -1}


def costs_of(steps: Sequence[str]) -> Costs:
    n = Counter(steps)
    allocations, reads, writes = (n[f"R.6/S.{i}"] + n[f"E.{i}"] for i in (1, 2, 3))
    heights = list(accumulate((_HEIGHTS.get(step, 0) for step in steps), initial=0))
    evaluated, propagated, undone = (sum(n[f"{mode}.{i}"] for i in range(9)) for mode in "EPU")
    return Costs(
        len(steps),
        (allocations, reads, writes),
        (n["R.9"] + n["E.6"], n["R.11"] + n["E.8"], heights[-1], max(heights)),
        (evaluated, propagated, undone),
    )


@attrs.frozen
class Execution:
    """A run of either machine.

    Attributes:
        values: What it popped at the end.
        store: The whole final store, less the garbage of rule U.1.
        inputs: The locations that it began with.
        steps: The name of each rule that it applied, such as `R.1` or `E.P`.
        trace: What the tracing machine recorded. The reference machine's is empty.
    """

    values: tuple[Value, ...]
    store: Store
    inputs: tuple[str, ...] = attrs.field(repr=False)
    steps: tuple[str, ...] = attrs.field(repr=False)
    trace: Trace = attrs.field(default=(), repr=False)

    @property
    def result(self) -> Result:
        """Its values and store, in the form in which runs are compared."""
        return observe(self.values, {name: name for name in self.inputs}, self.store.__getitem__)

    @property
    def costs(self) -> Costs:
        """What its steps cost."""
        return costs_of(self.steps)
