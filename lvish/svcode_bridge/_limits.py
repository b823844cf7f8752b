"""How much a program may use, and the record of how much it did."""

import attrs

from ..lowlevel import require_count
from ._errors import LimitError

MAX_SOURCE = 1_000_000  # Characters.
MAX_NESTING = 2_000
MAX_DIGITS = 4_000  # In one literal. Python converts at most 4,300 by default.
MAX_TYPE_SIZE = 200
MAX_STREAMS = 200_000  # In one function.
MAX_LENGTH = 1 << 62  # Elements through one stream, so that a position fits int64.

SHORT_BITS = 1024  # Up to this, arithmetic on an integer takes about constant time.

DEFAULT_CHUNK = 1 << 16


def _positive(_: object, attribute: "attrs.Attribute[int]", value: int) -> None:
    require_count(value, attribute.name, 1)


@attrs.frozen(kw_only=True)
class Limits:
    """What one run may use before it raises `LimitError`.

    Attributes:
        buffer: How many elements one stream's buffer may grow to, or one vector may have.
        memory: How much all buffers, vectors and transducers may take, in elements of 8 bytes.
        depth: How deep calls may nest.
        result: How many elements a value may have when it is built as Python objects.
        int_bits: How many bits a product may have.
    """

    buffer: int = attrs.field(default=1 << 25, validator=_positive)
    memory: int = attrs.field(default=1 << 27, validator=_positive)
    depth: int = attrs.field(default=10_000, validator=_positive)
    result: int = attrs.field(default=1 << 24, validator=_positive)
    int_bits: int = attrs.field(default=1 << 20, validator=_positive)


DEFAULT_LIMITS = Limits()


def require_limits(limits: object) -> Limits:
    if not isinstance(limits, Limits):
        raise TypeError(f"limits must be a Limits, as in Limits(depth=100), not {limits!r}")
    return limits


@attrs.define
class Costs:
    """What a run has used. Pass one as `costs=`, and the run adds to it.

    Attributes:
        work: Operations on single elements.
        steps: Operations on whole sequences or, when streaming, on chunks.
        peak: The most elements that waited in buffers at once. Only streaming counts it.
    """

    work: int = 0
    steps: int = 0
    peak: int = 0


def require_costs(costs: object) -> Costs:
    if costs is not None and not isinstance(costs, Costs):
        raise TypeError(f"costs must be a Costs() for the run to fill in, not {costs!r}")
    return costs or Costs()


def too_many_streams(where: object) -> LimitError:
    return LimitError(
        f"{where}: this needs more than {MAX_STREAMS:,} streams; "
        "split it into functions, and pass data as arguments"
    )


def too_deep(function: str, limits: Limits, where: object) -> LimitError:
    return LimitError(
        f"{where}: recursion through {function} is more than {limits.depth:,} calls deep; "
        "check its base case, or raise Limits(depth=)"
    )


def require_size(size: int, limits: Limits, where: object) -> None:
    if size > limits.result:
        raise LimitError(
            f"{where}: a value of more than {limits.result:,} elements would be built in memory; "
            "stream it, reduce it, or raise Limits(result=)"
        )


def require_bits(bits: int, limits: Limits, where: object) -> None:
    if bits > limits.int_bits:
        raise LimitError(
            f"{where}: a product has more than {limits.int_bits:,} bits; "
            "reduce it with %, or raise Limits(int_bits=)"
        )


def buffer_full(stream: object, limits: Limits) -> LimitError:
    return LimitError(
        f"{stream} must buffer more than {limits.buffer:,} elements, because they are needed "
        "again later; compute the sequence twice, or raise Limits(buffer=)"
    )


def vector_too_long(stream: object, limits: Limits) -> LimitError:
    return LimitError(
        f"{stream} must hold a vector of more than {limits.buffer:,} elements; "
        "keep it as a sequence, or raise Limits(buffer=)"
    )
