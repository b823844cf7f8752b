"""Checks that a program is deterministic, and that a lattice or a threshold obeys its laws."""

from .._exports import claim_exceptions as _claim_exceptions
from ._determinism import check_determinism
from ._errors import LawError, NondeterminismError
from ._laws import check_lattice, check_threshold

__all__ = [
    "LawError",
    "NondeterminismError",
    "check_determinism",
    "check_lattice",
    "check_threshold",
]

_claim_exceptions(__name__)
