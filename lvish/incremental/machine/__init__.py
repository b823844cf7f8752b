"""The abstract machines of "Self-Adjusting Stack Machines", as plain values.

The reference machine says what a program gives, which makes it the judge of the tracing machine
and, through `Compiled`, of the real runtime.
"""

from ._actions import (
    Action,
    AllocAction,
    MemoAction,
    PopAction,
    PushAction,
    ReadAction,
    Trace,
    UpdateAction,
    WriteAction,
)
from ._compiler import Compiled
from ._dps import to_dps
from ._execution import Costs, Execution, Result
from ._parser import parse
from ._program import Program
from ._reference import run_reference
from ._syntax import Call, Expression, Fun, If, Let, Memo, Pop, Push, Update
from ._tracing import propagate, run_tracing
from ._values import StuckError

__all__ = [
    "Action",
    "AllocAction",
    "Call",
    "Compiled",
    "Costs",
    "Execution",
    "Expression",
    "Fun",
    "If",
    "Let",
    "Memo",
    "MemoAction",
    "Pop",
    "PopAction",
    "Program",
    "Push",
    "PushAction",
    "ReadAction",
    "Result",
    "StuckError",
    "Trace",
    "Update",
    "UpdateAction",
    "WriteAction",
    "parse",
    "propagate",
    "run_reference",
    "run_tracing",
    "to_dps",
]
