"""The Lua scripts in `_lua`, and running them."""

from __future__ import annotations

import hashlib
import re
from collections.abc import Callable, Sequence
from importlib import resources
from typing import Any, TypeAlias

from coredis.exceptions import NoScriptError

from ._link import Link

Argument: TypeAlias = bytes | int


def _escape(text: str) -> bytes:
    """Braces would move the hash tag, or let one prefix and name pass for another."""
    escaped = re.sub("[%{}]", lambda found: f"%{ord(found[0]):02X}", text)
    return escaped.encode("utf-8", "surrogatepass")


def key_stem(prefix: str, name: str) -> bytes:
    """The start of every key that belongs to `name`, which is its hash tag."""
    return b"%b{%b}" % (_escape(prefix), _escape(name))


class Script:
    """The named files, joined. A script cannot import another."""

    def __init__(self, *names: str) -> None:
        folder = resources.files(__package__) / "_lua"
        source = b"".join((folder / f"{name}.lua").read_bytes() for name in ("prelude", *names))
        digest = hashlib.sha1(source, usedforsecurity=False).hexdigest().encode()
        self._by_digest, self._by_source = (b"EVALSHA", digest), (b"EVAL", source)

    async def run(
        self,
        link: Link,
        since: float,
        keys: Sequence[bytes],
        arguments: Callable[[], Sequence[Argument]],
    ) -> Any:
        """Return the script's reply. `arguments` is called for each attempt."""
        try:
            return await link.call(
                lambda: (*self._by_digest, len(keys), *keys, *arguments()), since
            )
        except NoScriptError:
            return await link.call(
                lambda: (*self._by_source, len(keys), *keys, *arguments()), since
            )
