"""The journal's exception."""

from .._kernel.errors import LvishError


class JournalError(LvishError):
    """A journal cannot be opened, read or written, or cannot hold or give back a result."""
