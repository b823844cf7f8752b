"""Finding the classes that a function's return annotation names, at any depth.

Only the set of classes matters, not where each stands, since a stored value says what it is. So
an annotation that does not resolve as a whole still gives the parts that do.
"""

from __future__ import annotations

import ast
import functools
import inspect
import sys
import typing
from collections import ChainMap
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import suppress
from typing import Any, TypeAlias

import attrs

from .classes import field_names, is_model

Names: TypeAlias = Mapping[str, object]


def named_classes(fn: Callable[..., object], others: Iterable[type] = ()) -> list[type]:
    """Return the classes named by the result of `fn`, by `others`, and by the fields of those."""
    function, owner = _unwrap(fn)
    search = _Search(_enclosed(function), owner)
    if isinstance(function, type):
        search.visit(function, {})
    else:
        names = ChainMap(search.local, _members(type(owner)), getattr(function, "__globals__", {}))
        search.visit(_annotations(function).get("return"), names)
    for other in others:
        search.visit(other, {})
    return [hint for hint, _ in search.seen.values() if isinstance(hint, type)]


class _Search:
    def __init__(self, local: dict[str, object], owner: object) -> None:
        self.local = local
        self.seen: dict[object, tuple[object, Names]] = {}  # Held, so that no id is used again.
        self._owner = owner

    def visit(self, hint: object, names: Names) -> None:
        left = [(hint, names)]
        while left:
            hint, names = left.pop()
            # `list["Page"]` means what its surroundings say, but a class has its own.
            own = isinstance(hint, type) or _stands_for_another(hint)
            key = (hint if isinstance(hint, str) else id(hint), None if own else id(names))
            if key not in self.seen:
                self.seen[key] = hint, names
                left += self._parts(hint, names)

    def _parts(self, hint: Any, names: Names) -> Iterator[tuple[object, Names]]:
        origin, arguments = typing.get_origin(hint), typing.get_args(hint)
        parts: Iterable[object] = ()
        if isinstance(hint, str):
            with suppress(SyntaxError, ValueError):
                parts = _evaluate(ast.parse(hint.strip(), mode="eval").body, names)
        elif isinstance(hint, typing.ForwardRef):
            parts = [hint.__forward_arg__]
        elif origin is typing.Literal:
            parts = map(type, arguments)
        elif origin is typing.Annotated:
            parts = arguments[:1]
        elif origin is not None:
            parts = [origin, *arguments]
        elif isinstance(hint, type):
            yield from self._fields(hint)
        elif hint is typing.Self:
            parts = [self._owner if isinstance(self._owner, type) else type(self._owner)]
        elif _stands_for_another(hint):
            names = ChainMap(self.local, _globals(hint), dict(names))
            parts = self._meanings(hint)
        for part in parts:
            yield part, names

    def _meanings(self, hint: Any) -> Iterator[object]:
        with suppress(Exception):  # These are evaluated only now, and may name what is missing.
            if isinstance(hint, typing.TypeVar):
                # A method of `Client[Page]` has its type argument on the instance or the class.
                yield from typing.get_args(getattr(self._owner, "__orig_class__", None))
                for base in getattr(type(self._owner), "__orig_bases__", ()):
                    yield from typing.get_args(base)
                yield from (hint.__bound__, *hint.__constraints__)
            else:
                yield hint.__supertype__ if isinstance(hint, typing.NewType) else hint.__value__

    def _fields(self, cls: Any) -> Iterator[tuple[object, Names]]:
        is_typed_dict = issubclass(cls, dict) and hasattr(cls, "__total__")
        for base in cls.__mro__:
            hints = list(vars(base).get("__orig_bases__", ()))
            if (
                is_typed_dict or field_names(cls) is not None
            ) and base.__module__ != "pydantic.main":
                hints += _annotations(base).values()
                if attrs.has(base):
                    hints += [field.type for field in attrs.fields(base)]
                elif is_model(base):
                    hints += [field.annotation for field in base.model_fields.values()]
                    hints.append(base.__pydantic_generic_metadata__["origin"])
            names = ChainMap({base.__name__: base}, _members(base), self.local, _globals(base))
            for hint in hints:
                # An inherited field of a TypedDict remembers where it was written.
                module = sys.modules.get(getattr(hint, "__forward_module__", None) or "")
                yield hint, names if module is None else ChainMap(names, vars(module))


def _evaluate(node: ast.AST, names: Names) -> list[object]:
    """Return the value of `node`, or else those of its largest parts that have one."""
    if isinstance(node, ast.expr) and not any(isinstance(n, ast.Call) for n in ast.walk(node)):
        with suppress(Exception):
            return [eval(compile(ast.Expression(node), "<annotation>", "eval"), {}, names)]
    return [value for child in ast.iter_child_nodes(node) for value in _evaluate(child, names)]


def _unwrap(fn: Any) -> tuple[object, object]:
    """Return the function or class that `fn` comes down to, and the object it is bound to."""
    owner = None
    while not isinstance(fn, type):
        if isinstance(fn, functools.partial):
            fn = fn.func
        elif inspect.ismethod(fn):
            fn, owner = fn.__func__, fn.__self__
        elif (inner := inspect.unwrap(fn)) is not fn and not _has_own_result(fn, inner):
            fn = inner
        elif not inspect.isroutine(fn) and inspect.isfunction(type(fn).__call__):
            fn, owner = type(fn).__call__, fn
        else:
            break
    return fn, owner


def _has_own_result(wrapper: object, inner: object) -> bool:
    result = _annotations(wrapper).get("return")
    return inspect.isfunction(wrapper) and result not in (None, _annotations(inner).get("return"))


def _enclosed(function: object) -> dict[str, object]:
    """The variables that `function` and the local functions it calls take from around them."""
    found: dict[str, object] = {}
    functions = [function]
    for each in functions:
        if inspect.isfunction(each):
            for name, cell in zip(each.__code__.co_freevars, each.__closure__ or (), strict=True):
                with suppress(ValueError):  # It has no value yet.
                    if name not in found:
                        found[name] = cell.cell_contents
                        functions.append(found[name])
    return found


def _annotations(holder: Any) -> dict[str, object]:
    with suppress(Exception):
        if sys.version_info >= (3, 14):
            import annotationlib

            return annotationlib.get_annotations(holder, format=annotationlib.Format.FORWARDREF)
        return inspect.get_annotations(holder)
    return {}


def _members(cls: type) -> dict[str, object]:
    return {name: member for name, member in vars(cls).items() if isinstance(member, type)}


def _globals(defined: object) -> dict[str, object]:
    return getattr(sys.modules.get(defined.__module__), "__dict__", {})


def _stands_for_another(hint: object) -> bool:
    # By name, since an alias is of typing_extensions before Python 3.12.
    return type(hint).__name__ in ("TypeVar", "NewType", "TypeAliasType")
