"""The record that a freeze, consume, failure or conflict leaves on the server."""

from __future__ import annotations

import builtins
import contextlib
import secrets
from typing import Any, NamedTuple, TypeAlias

from .._endings import How
from .._messages import brief
from .._values.encoding import Encoding
from ..lowlevel import call_site
from ._cells import Path
from ._errors import RemoteError

Description: TypeAlias = tuple[str, str, bytes | None]


class Ending(NamedTuple):
    """How the LVar at `path` stopped. Stored as a tuple of these fields."""

    how: How
    path: Path
    detail: Any
    """The state that conflicted, or `describe_failure` of the exception."""
    site: str | None
    token: str
    """Lets the process that wrote the record know it again, even if the reply was lost."""


def new_ending(how: How, path: Path, detail: Any = None) -> Ending:
    return Ending(how, path, detail, call_site(), secrets.token_hex(8))


def describe_failure(encoding: Encoding, error: BaseException) -> Description:
    """Return the name of the exception's class, its text, and what may rebuild it.

    The last is encoded apart, so that a reader without its codec can still report the rest.
    """
    kind = type(error)
    text, recipe = brief(error), None
    with contextlib.suppress(Exception):
        text = str(error)
    with contextlib.suppress(Exception):
        built_in = kind.__module__ == "builtins"
        recipe = encoding.encode(error.__reduce__()[1] if built_in else error)
    return f"{kind.__module__}.{kind.__qualname__}", text, recipe


def rebuild_failure(encoding: Encoding, description: Description, what: str) -> Exception:
    """Only built-in exceptions and the user's codecs are run: stored names import nothing."""
    name, text, recipe = description
    name = name.removeprefix("builtins.")
    kind = getattr(builtins, name, None)
    with contextlib.suppress(Exception):
        rebuilt = encoding.decode(recipe or b"")
        if isinstance(kind, type) and issubclass(kind, Exception):
            rebuilt = kind(*rebuilt)
        if isinstance(rebuilt, Exception):
            return rebuilt
    return RemoteError(
        f"another process failed {what} with {name}: {text}; "
        "to get that class itself, give every process a Codec for it"
    )
