"""Nested data-parallel programs that stream through channels in bounded memory, at NumPy speed.

SNESL is compiled to SVCODE, a language of stream transducers, and that runs on chunks of arrays.
"""

from .._exports import claim_exceptions
from ._bridge import Chunks
from ._errors import (
    ArgumentError,
    CheckError,
    EvaluationError,
    LimitError,
    ParseError,
    SourceError,
)
from ._limits import Costs, Limits
from ._program import Program, compile_snesl
from ._stream_program import StreamProgram, parse_svcode

__all__ = [
    "ArgumentError",
    "CheckError",
    "Chunks",
    "Costs",
    "EvaluationError",
    "LimitError",
    "Limits",
    "ParseError",
    "Program",
    "SourceError",
    "StreamProgram",
    "compile_snesl",
    "parse_svcode",
]

claim_exceptions(__name__)
