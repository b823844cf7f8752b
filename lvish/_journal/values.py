"""Arguments as fingerprints and results as bytes: the values of Redis, with more types."""

from __future__ import annotations

import ipaddress
import re
from collections import Counter, OrderedDict, defaultdict, deque
from collections.abc import Callable, Iterable
from functools import partial
from json.encoder import encode_basestring as _quote
from pathlib import Path, PurePosixPath, PureWindowsPath
from typing import Any, TypeAlias

from .._values.codec import Codec
from .._values.encoding import DEEPEST, Encoding, UnknownTypeError, too_deep
from ..lattices import SetOf
from .annotations import named_classes
from .classes import Layout, layout_of
from .errors import JournalError
from .records import check_size

Parts: TypeAlias = tuple[str, Iterable[Any]]

_FrozenSet = type(SetOf[Any]().snapshot(()))
_FACTORIES = {kind.__name__: kind for kind in (dict, float, int, list, set, str)}


def _text(value: object) -> tuple[str]:
    return (str(value),)


def _split_defaultdict(value: defaultdict[Any, Any]) -> tuple[object, ...]:
    factory: Any = value.default_factory
    if factory is not None and factory not in _FACTORIES.values():
        raise TypeError(f"a defaultdict's factory must be one of {', '.join(_FACTORIES)}")
    return factory and factory.__name__, dict(value)


# Each type's tag, its parts, and how the parts make a value again. A user's codec comes first.
_STANDARD: dict[type, tuple[str, Callable[[Any], Iterable[Any]], Callable[..., object]]] = {
    type(Path()): ("path", lambda path: (path.as_posix(),), Path),
    PurePosixPath: ("posixpath", _text, PurePosixPath),
    PureWindowsPath: ("windowspath", _text, PureWindowsPath),
    ipaddress.IPv4Address: ("ipaddress", _text, ipaddress.ip_address),
    ipaddress.IPv6Address: ("ipaddress", _text, ipaddress.ip_address),
    ipaddress.IPv4Network: ("ipnetwork", _text, ipaddress.ip_network),
    ipaddress.IPv6Network: ("ipnetwork", _text, ipaddress.ip_network),
    ipaddress.IPv4Interface: ("ipinterface", _text, ipaddress.ip_interface),
    ipaddress.IPv6Interface: ("ipinterface", _text, ipaddress.ip_interface),
    re.Pattern: ("pattern", lambda pattern: (pattern.pattern, pattern.flags), re.compile),
    range: ("range", lambda span: (span.start, span.stop, span.step), range),
    deque: ("deque", lambda items: (list(items), items.maxlen), deque),
    Counter: ("counter", lambda counts: (dict(counts),), Counter),
    OrderedDict: ("ordereddict", lambda pairs: (list(pairs.items()),), OrderedDict),
    defaultdict: (
        "defaultdict",
        _split_defaultdict,
        lambda factory, pairs: defaultdict(factory and _FACTORIES[factory], pairs),
    ),
}
_BUILDERS = {tag: build for tag, _, build in _STANDARD.values()}
_BUILDERS["sortedset"] = _FrozenSet


def _take_apart_standard(value: Any) -> Parts | None:
    kind = type(value)
    if kind in _STANDARD:
        tag, take_apart, _ = _STANDARD[kind]
        return tag, take_apart(value)
    if kind.__name__ == "TzInfo" and kind.__module__.startswith("pydantic_core"):
        return "timezone", (value.utcoffset(None),)
    return None


class Values:
    """The encodings of one journal."""

    def __init__(self, codecs: Iterable[Codec[Any]]) -> None:
        self._codecs = tuple(codecs)
        self._text = _Fingerprints(self._codecs).text

    def fingerprint(self, value: object) -> bytes:
        """Return bytes that are the same for this value in any process, and for no other.

        Raises:
            TypeError: It has no encoding. The message never shows it, as it may be a secret.
            ValueError: It is nested too deep.
        """
        return self._text(value, 0).encode("utf-8", "surrogatepass")

    def results(self, fn: Callable[..., object], *, batched: bool = False) -> Results:
        """Return the encoding of what `fn` returns, or if `batched`, of each item of that."""
        classes = named_classes(fn, [codec.type for codec in self._codecs])
        return Results(self._codecs, classes, "an item of the result" if batched else "the result")


class _Fingerprints(Encoding):
    """Writes the JSON itself, since for small values that is several times as fast."""

    def __init__(self, codecs: Iterable[Codec[Any]]) -> None:
        super().__init__(codecs, "journal")
        self._layouts: dict[type, Layout | None] = {}

    def text(self, value: Any, depth: int) -> str:
        kind = type(value)
        if kind is tuple:
            tag, parts = "tuple", value
        elif kind is str:
            return _quote(value)
        elif kind is dict and not value and depth < DEEPEST:  # Most calls have no keywords.
            return '["dict"]'
        elif value is None:
            return "null"
        elif kind is bool:
            return "true" if value else "false"
        elif (kind is int and -(2**64) < value < 2**64) or (kind is float and value - value == 0):
            return repr(value)
        else:
            tag, parts = self._take_apart(value)
        if depth == DEEPEST:
            raise too_deep()
        texts = [f'["{tag}"']
        for part in parts:
            if type(part) is str:
                texts.append(_quote(part))
            elif type(part) is int and -(2**64) < part < 2**64:
                texts.append(f"{part}")
            else:
                texts.append(self.text(part, depth + 1))
        if kind is not tuple:
            if tag in ("set", "frozenset"):
                texts[1:] = sorted(texts[1:])
            elif tag in ("dict", "frozenmap"):
                texts[1:] = sorted(map(",".join, zip(texts[1::2], texts[2::2], strict=True)))
        return ",".join(texts) + "]"

    def _take_apart_other(self, value: Any) -> Parts:
        kind = type(value)
        if kind not in self._layouts:
            self._layouts[kind] = layout_of(kind)
        if layout := self._layouts[kind]:
            return layout.tag, (kind.__qualname__, *layout.identity(value))
        if parts := _take_apart_standard(value):
            return parts
        raise TypeError(f"a value of type {kind.__qualname__} has no encoding")


class Results(Encoding):
    """The encoding of one site's results. Stored data can make only the `classes` given here."""

    def __init__(self, codecs: Iterable[Codec[Any]], classes: list[type], subject: str) -> None:
        super().__init__(codecs, "journal")
        self._subject = subject
        layouts = {cls: layout for cls in classes if (layout := layout_of(cls))}
        short = Counter(cls.__qualname__ for cls in layouts)
        self._named: dict[str, Layout] = {}
        self._names: dict[type, str] = {}
        for cls, layout in layouts.items():
            # With no module where that will do, so that a script can be run or imported.
            name = cls.__qualname__
            name = name if short[name] == 1 else f"{cls.__module__}:{name}"
            if self._named.setdefault(name, layout) is layout:
                self._names[cls] = name

    def encode(self, value: object) -> bytes:
        try:
            data = super().encode(value)
        except Exception as error:
            raise JournalError(
                f"cannot record {self._subject}, of type {type(value).__qualname__}: {error}"
            ) from error
        check_size(data)
        return data

    def decode(self, data: bytes) -> object:
        try:
            return super().decode(data)
        except UnknownTypeError as error:
            raise JournalError(f"cannot replay {self._subject}: {error}") from error
        except Exception as error:
            raise JournalError(
                f"cannot replay {self._subject}: {error}; change the class or its codec back, or "
                "start again with `lvish journal FILE --forget NAME`"
            ) from error

    def _tree(self, value: Any, identity: bool, depth: int) -> Any:
        tree = super()._tree(value, identity, depth)
        # The rest is copied exactly, but these go through code that is not ours.
        if type(tree) is list and tree[0] in ("codec", "wrapper"):
            self._check_round_trip(value, tree)
        return tree

    def _check_round_trip(self, value: object, tree: Any) -> None:
        copy, name = self._value(tree), type(value).__qualname__
        if type(copy) is not type(value):
            raise TypeError(
                f"a {name} would come back as a {type(copy).__qualname__}; give it its own codec"
            )
        # Where even two copies differ, as with NaN or no `__eq__`, equality tells nothing.
        if not _equal(copy, value) and _equal(copy, self._value(tree)):
            raise ValueError(f"a {name} would not come back equal; give it a codec that keeps all")

    def _take_apart(self, value: Any) -> Parts:
        if type(value) is _FrozenSet:  # Redis gives this back as a plain frozenset.
            return "sortedset", (frozenset(frozenset.__iter__(value)),)
        return super()._take_apart(value)

    def _take_apart_other(self, value: Any) -> Parts:
        kind = type(value)
        if name := self._names.get(kind):
            layout = self._named[name]
            return layout.tag, (name, *layout.parts(value))
        if parts := _take_apart_standard(value):
            return parts
        if layout_of(kind):
            raise TypeError(
                f"the site's return annotation does not name {kind.__qualname__}; name it there, "
                "where it can be looked up at run time, or pass a codec to journal(codecs=)"
            )
        raise TypeError(
            f"{kind.__qualname__} has no encoding; return plain data, or pass "
            f"journal(codecs=[Codec(name, {kind.__name__}, encode, decode)])"
        )

    def _other_builder(self, tag: str) -> Callable[..., object]:
        if tag in ("enum", "record", "wrapper"):
            return partial(self._build, tag)
        return _BUILDERS.get(tag) or super()._other_builder(tag)

    def _build(self, tag: str, name: str, *parts: object) -> object:
        if name not in self._named:
            raise ValueError(f"the site's return annotation no longer names {name}")
        if self._named[name].tag != tag:
            raise ValueError(f"{name} is no longer the kind of class that it was")
        return self._named[name].build(*parts)


def _equal(a: object, b: object) -> bool:
    try:
        return bool(a == b)
    except Exception:  # An array has no one answer.
        return False
