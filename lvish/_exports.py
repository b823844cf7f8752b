"""Showing a package's exceptions under the name that users import."""

from __future__ import annotations

import sys


def claim_exceptions(package: str) -> None:
    """Make tracebacks say `lvish.FrozenError`, not the private module that defines it.

    Call it as `claim_exceptions(__name__)`, after `__all__`. Other classes keep their module,
    through which `inspect.getsource` and `typing.get_type_hints` find what they need.
    """
    module = sys.modules[package]
    for name in module.__all__:
        exported = getattr(module, name)
        if isinstance(exported, type) and issubclass(exported, BaseException):
            exported.__module__ = package
