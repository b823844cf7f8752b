"""The package's exceptions, and the wording that its three evaluators share."""

from .. import LvishError


class SourceError(LvishError):
    """SNESL or SVCODE text was refused. The message shows the line, with a caret.

    Attributes:
        line: The line of the fault, counted from 1.
        column: Its column, counted in characters from 1.
    """

    def __init__(self, message: str, line: int = 1, column: int = 1) -> None:
        super().__init__(message)
        self.line = line
        self.column = column


class ParseError(SourceError):
    """The text does not follow the grammar, or cannot be decoded."""


class CheckError(SourceError):
    """The text parses, but a type does not fit or a name is not defined."""


class ArgumentError(LvishError, TypeError):
    """A Python value does not fit the parameter or the input stream that it was given for."""


class EvaluationError(LvishError):
    """The program failed as it ran, for example by dividing by zero."""


class LimitError(LvishError):
    """A source text or a run went past a stated limit."""


def brief(number: int) -> str:
    """Spell a number for a message. Python refuses to print very long ones."""
    if number.bit_length() <= 256:
        return str(number)
    return f"a {'negative ' * (number < 0)}number of {number.bit_length():,} bits"


def division_by_zero(dividend: int, operator: str, where: object) -> EvaluationError:
    return EvaluationError(
        f"{where}: division by zero in {brief(dividend)} {operator} 0; test the divisor first"
    )


def negative_length(length: int, where: object) -> EvaluationError:
    return EvaluationError(
        f"{where}: a sequence cannot have a negative length, and this one's is {brief(length)}; "
        "test the length first"
    )


def not_a_singleton(length: int, where: object) -> EvaluationError:
    return EvaluationError(
        f"{where}: `the` needs a sequence of exactly one element, and this one "
        f"{'has more' if length else 'is empty'}; test it first, or reduce it"
    )


def unequal_lengths(shorter: int, where: object) -> EvaluationError:
    return EvaluationError(
        f"{where}: sequences that advance together have unequal lengths: one has length "
        f"{shorter} and another is longer; give them the same length"
    )


def bad_partition(length: int, falses: int, where: object) -> EvaluationError:
    fault = f"have {falses} F for {length} elements" if falses != length else "end with F"
    return EvaluationError(
        f"{where}: the flags of `part` {fault}; give one F for each element, and end each "
        "part with a T"
    )


def no_extreme(where: object) -> EvaluationError:
    return EvaluationError(
        f"{where}: an empty sequence has no greatest or least element; append a default with ++"
    )


def bad_index(index: int, length: int, where: object) -> EvaluationError:
    return EvaluationError(
        f"{where}: index {brief(index)} is outside a vector of length {length}; "
        "an index is at least 0 and less than the length"
    )


def bad_selector(selector: int, choices: int, where: object) -> EvaluationError:
    return EvaluationError(
        f"{where}: selector {brief(selector)} names none of the {choices} streams to merge; "
        "they are numbered from 0"
    )


def misfit(where: object) -> EvaluationError:
    return EvaluationError(
        f"{where}: the streams read here do not fit the control stream; each must hold exactly "
        "one block for every unit of it, so check their lengths, or set control="
    )
