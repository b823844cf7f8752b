"""The path of a scope that is opened by a task that no scope started.

It goes on from the path that the task inherited. So a job that starts its own next run would
lengthen it for ever, and keep the elements that name its steps. Such a path is folded into a digest
now and then, which is still the same on every run, and differs where the paths did.
"""

from __future__ import annotations

from hashlib import blake2b

from .place import Path, current_path, pedigree

_DETACHED = -1
_MOST_DETACHED = 16
_MOST_SEARCHED = 256


def detached() -> Path:
    """Return the path for the body of a scope that the running task opens."""
    path = node = current_path()
    count = 0
    for _ in range(_MOST_SEARCHED):
        if node is None:
            break
        node, step = node
        count += step == _DETACHED
    return (path if count < _MOST_DETACHED else _folded(), _DETACHED)


def _folded() -> Path:
    try:
        spelled = pedigree().encode(errors="surrogatepass")
    except Exception:  # An element has no name, so `pedigree` must go on refusing.
        return (None, (object(),))
    return (None, int.from_bytes(blake2b(spelled, digest_size=16).digest()))
