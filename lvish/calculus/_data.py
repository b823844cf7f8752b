"""The Python values inside a threshold set: how they compare, and how they are written."""

from collections.abc import Hashable, Mapping, Set

from .._formal.limits import require_shallow


def identity(datum: object, depth: int = 0) -> Hashable:
    """A stand-in that can be hashed, and is equal for equal states, even if they are dicts."""
    require_shallow(depth)
    depth += 2
    if isinstance(datum, Mapping):
        return Mapping, frozenset((key, identity(item, depth)) for key, item in datum.items())
    if isinstance(datum, tuple | list):
        return isinstance(datum, list), *(identity(item, depth) for item in datum)
    if isinstance(datum, Set):
        return frozenset(identity(item, depth) for item in datum)
    try:
        hash(datum)
    except TypeError:
        return id, id(datum)
    return datum


def spell(datum: object) -> str:
    if isinstance(datum, Mapping):
        pairs = [f"{spell(key)}: {spell(item)}" for key, item in datum.items()]
        return f"{{{', '.join(pairs) or ':'}}}"
    if isinstance(datum, Set):
        return f"{{{', '.join(sorted(map(spell, datum)))}}}"
    if type(datum) is tuple:
        return f"({', '.join(map(spell, datum))}{',' * (len(datum) == 1)})"
    return repr(datum)
