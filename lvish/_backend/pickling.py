"""Bringing home, from a process pool, the exceptions that the pool itself would lose.

The pool takes an exception that is false for a result of None. It breaks on one whose class is
frozen, or cannot be called with the exception's `args`. Those travel as results instead.
"""

from __future__ import annotations

import pickle
import traceback
from collections.abc import Callable
from contextlib import suppress
from multiprocessing.reduction import ForkingPickler
from types import MemberDescriptorType

import attrs

from .._messages import add_note


@attrs.frozen
class Raised:
    """An exception in pieces, which are put together without a call to its class."""

    kind: type[BaseException]
    args: tuple[object, ...]
    attributes: dict[str, object]
    frames: str

    def rebuild(self) -> BaseException:
        bases = (base for base in self.kind.__mro__ if issubclass(base, BaseException))
        built_in = next(base for base in bases if base.__module__ == "builtins")
        error = built_in.__new__(self.kind, *self.args)
        for name, value in {"args": self.args, **self.attributes}.items():
            with suppress(AttributeError):  # Read-only, so `__new__` has set it.
                BaseException.__setattr__(error, name, value)
        add_note(error, f"\nIn the worker process:\n{self.frames}")
        return error


def run_in_worker(work: Callable[[], object]) -> object:
    """Return `work()`, or a `Raised` if the pool cannot carry what that raises."""
    try:
        return work()
    except Exception as error:
        if _pool_can_carry(error):
            raise
        frames = "".join(traceback.format_tb(error.__traceback__)).rstrip()
        return Raised(type(error), error.args, _attributes(error), frames)


def _pool_can_carry(error: Exception) -> bool:
    try:
        error.__traceback__ = error.__traceback__
        return bool(pickle.loads(ForkingPickler.dumps(error)))
    except Exception:
        return False


def _attributes(error: Exception) -> dict[str, object]:
    attributes = dict(vars(error))
    for base in type(error).__mro__:
        for name, member in vars(base).items():
            if isinstance(member, MemberDescriptorType) and hasattr(error, name):
                value = getattr(error, name)
                # A built-in slot reads as None while unset, and shows in the message once set.
                if value is not None or base.__module__ != "builtins":
                    attributes[name] = value
    return attributes
