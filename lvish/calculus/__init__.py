"""The LVar calculus as plain values: its terms, its stores and its reduction rules.

It says what a program may do, which makes it the reference that the kernel is tested against.
Only `run` needs an event loop.
"""

from ._outcomes import STUCK, Outcome, outcomes
from ._parser import parse
from ._real import run
from ._rules import ERROR, Configuration, rename, transitions
from ._store import Probation, Store
from ._terms import (
    App,
    Consume,
    Convert,
    Family,
    Get,
    Lambda,
    Location,
    New,
    Put,
    States,
    Term,
    Unique,
    Var,
)
from ._thresholds import AnyAt, Size
from ._unique import rewrite_unique

__all__ = [
    "ERROR",
    "STUCK",
    "AnyAt",
    "App",
    "Configuration",
    "Consume",
    "Convert",
    "Family",
    "Get",
    "Lambda",
    "Location",
    "New",
    "Outcome",
    "Probation",
    "Put",
    "Size",
    "States",
    "Store",
    "Term",
    "Unique",
    "Var",
    "outcomes",
    "parse",
    "rename",
    "rewrite_unique",
    "run",
    "transitions",
]
