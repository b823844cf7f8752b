"""SVCODE's instructions, and the types of its transducers.

A stream is defined once and named by a string. A transducer runs one block for each unit of the
control stream in force, and a block reads one item or one segment of its first argument. A segment
is any number of F flags and then a T.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple, TypeAlias

import attrs

from .._source import Place
from .._types import BOOL, FLAGS, INT, UNIT, Scalar, Type


class Signature(NamedTuple):
    """`None` stands for any type, the same each time."""

    arguments: tuple[Scalar | None, ...]
    result: Scalar | None


# Const, MapOne and MapTwo are typed by their parameter. Merge and UMerge repeat their last
# argument, and also take a bool as their first. Vector repeats its argument. For Tab and Vector the
# result, and for Size, Elt and Index the first argument, is a vector of any type.
SIGNATURES = {
    "ToFlags": Signature((INT,), FLAGS),
    "Usum": Signature((FLAGS,), UNIT),
    "B2u": Signature((BOOL,), FLAGS),
    "Length": Signature((FLAGS,), INT),
    "IsEmpty": Signature((FLAGS,), BOOL),
    "Single": Signature((FLAGS,), BOOL),
    "Zip": Signature((FLAGS, FLAGS), FLAGS),
    "SegConcat": Signature((FLAGS, FLAGS), FLAGS),
    "Part": Signature((FLAGS, BOOL, INT), FLAGS),
    "Distr": Signature((FLAGS, None), None),
    "SegDistr": Signature((FLAGS, INT, None), None),
    "Pack": Signature((BOOL, None), None),
    "UPack": Signature((BOOL, FLAGS), FLAGS),
    "Merge": Signature((INT, None), None),
    "UMerge": Signature((INT, FLAGS), FLAGS),
    "Tab": Signature((FLAGS, None), None),
    "Vector": Signature((None,), None),
    "Size": Signature((None,), INT),
    "Elt": Signature((None, INT), None),
    "Index": Signature((None, INT), INT),
    **{f"Scan{name}": Signature((FLAGS, INT), INT) for name in ("Plus", "Times")},
    **{f"Reduce{name}": Signature((FLAGS, INT), INT) for name in ("Plus", "Times", "Max", "Min")},
}
MERGES = ("Merge", "UMerge")
IDENTITIES = {"ScanPlus": 0, "ReducePlus": 0, "ScanTimes": 1, "ReduceTimes": 1}
_WORDS = {"T": True, "F": False, "()": ()}


@attrs.define
class Define:
    """`stream := transducer_parameter(arguments)`."""

    stream: str
    transducer: str
    parameter: str | None
    arguments: tuple[str, ...]
    place: Place = attrs.field(eq=False)

    @property
    def operation(self) -> str:
        return self.transducer if self.parameter is None else f"{self.transducer}_{self.parameter}"

    @property
    def constant(self) -> Any:
        """What a `Const` emits, or what a scan or a reduction starts from."""
        if self.parameter is None:
            return IDENTITIES.get(self.transducer)
        return _WORDS[self.parameter] if self.parameter in _WORDS else int(self.parameter)


@attrs.define
class WithCtrl:
    """`[exports] := WithCtrl(control, [imports], body)`."""

    exports: list[str]
    control: str
    imports: list[str]
    body: list[Instruction]
    place: Place = attrs.field(eq=False)


@attrs.define
class Call:
    """`[results] := Call_function(arguments)`, under the control stream in force."""

    results: tuple[str, ...]
    function: str
    arguments: tuple[str, ...]
    place: Place = attrs.field(eq=False)


Instruction: TypeAlias = Define | WithCtrl | Call


class Port(NamedTuple):
    stream: str
    kind: Type


@attrs.define
class Routine:
    """A function, or the main body of a program."""

    inputs: tuple[Port, ...]
    body: list[Instruction]
    outputs: tuple[Port, ...]
    place: Place = attrs.field(eq=False)


@attrs.define
class Code:
    functions: dict[str, Routine]
    main: Routine


def reachable(main: Routine, functions: Mapping[str, Routine]) -> dict[str, Routine]:
    """The functions that `main` may call, directly or not."""
    called: set[str] = set()
    pending = list(main.body)
    while pending:
        instruction = pending.pop()
        if isinstance(instruction, WithCtrl):
            pending += instruction.body
        elif isinstance(instruction, Call) and instruction.function not in called:
            called.add(instruction.function)
            pending += functions[instruction.function].body
    return {name: routine for name, routine in functions.items() if name in called}
