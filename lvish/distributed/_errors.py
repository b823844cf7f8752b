"""What can go wrong with an LVar on a server, and not with one in memory."""

from __future__ import annotations

import copy

from .. import LvishError


class StoreError(LvishError):
    """The server refused a connection or a command. Also the base of the other store errors."""


class UnavailableError(StoreError):
    """The server stayed away for the whole timeout. A write may or may not have been applied."""


class VanishedError(StoreError):
    """The LVar was deleted, expired or was evicted, or the server came back without it."""


class DataLossError(StoreError):
    """The server holds less of the LVar than this process has seen."""


class FormatError(StoreError):
    """What is stored has another lattice or format version, or a value cannot be decoded."""


class RemoteError(LvishError):
    """Stands for an exception that another process gave to `fail` and this one cannot rebuild."""


def echo(error: LvishError) -> LvishError:
    """A copy for one more task to raise. A shared exception's traceback grows with each."""
    again = copy.copy(error)
    again.__cause__ = error.__cause__
    return again
