"""What a journal knows a site and its calls by."""

from __future__ import annotations

import functools
import inspect
import re
from collections.abc import Callable

from ..._backend.interrupts import interruptible
from ..._journal.values import Results
from .book import Book
from .places import digest_of, identify
from .spelling import parameters_of


def _unwrap(fn: Callable[..., object]) -> tuple[Callable[..., object], list[object]]:
    """The function within any partials, and the arguments that they fix."""
    fixed: list[object] = []
    while isinstance(fn, functools.partial):
        fixed += (*fn.args, *(part for pair in sorted(fn.keywords.items()) for part in pair))
        fn = fn.func
    return fn, fixed


def _qualified_name(fn: object) -> str:
    named = fn if hasattr(fn, "__qualname__") else type(fn)
    module = getattr(named, "__module__", None) or "builtins"
    if module == "__mp_main__":  # The main script, in a process that multiprocessing spawned.
        module = "__main__"
    # Comprehensions are in these names only before Python 3.12.
    return re.sub(r"<(list|set|dict)comp>\.", "", f"{module}.{named.__qualname__}")


def _label(book: Book, name: str, fixed: list[object]) -> bytes:
    label = b"s%b\0" % name.encode(errors="surrogatepass")
    for value in fixed:
        label += identify(book, value) + b"\0"
    return label


class Identity:
    """
    Attributes:
        name: The site's qualified name.
        recorded: Its results are kept.
    """

    __slots__ = ("__weakref__", "_batched", "_fixed", "_fn", "_receiver", "key", "name", "recorded")

    def __init__(
        self,
        fn: Callable[..., object],
        key: Callable[..., object] | None,
        recorded: bool,
        batched: bool,
    ) -> None:
        self._fn, self.key, self.recorded, self._batched = fn, key, recorded, batched
        fn, fixed = _unwrap(fn)
        self.name, self._fixed = _qualified_name(fn), fixed
        first = (parameters_of(inspect.unwrap(fn)) or ())[:1]
        self._receiver = first[0] if first and not (inspect.ismethod(fn) or fixed) else None

    def _is_receiver(self, argument: object) -> bool:
        """Whether a first argument is a method's. Plain data may well be named `cls`."""
        return self._receiver == "self" or (self._receiver == "cls" and isinstance(argument, type))

    def encoding(self, book: Book) -> Results:
        return book.encoding(self, self._fn, self._batched)

    def with_undo(self, book: Book, undo: Callable[..., object]) -> bytes:
        """Tells this site from others of its name, which undo their calls differently."""
        undo, fixed = _unwrap(undo)
        own = _label(book, self.name, self._fixed)
        return digest_of(b"", own + _label(book, _qualified_name(undo), fixed))

    @interruptible
    def label(
        self, book: Book, args: tuple[object, ...], kwargs: dict[str, object], bound: bool
    ) -> bytes:
        """The site and the arguments of a call. `bound` says that the first is a method's self."""
        label, standing = _label(book, self.name, self._fixed), (args, kwargs)
        if self.key is not None:
            standing = ((self.key(*args, **kwargs),), {})
        elif args and (bound or self._is_receiver(args[0])):
            owner = args[0] if isinstance(args[0], type) else type(args[0])
            standing = ((owner.__qualname__, *args[1:]), kwargs)
        if not self.recorded:
            return label + identify(book, standing)
        try:
            return label + book.values.fingerprint(standing)
        except (TypeError, ValueError) as error:
            raise (TypeError if isinstance(error, TypeError) else ValueError)(
                f"a journal cannot tell one call of {self.name} from another: {error}; give it "
                "site(key=...), a function from its arguments to plain data that stands for them, "
                "or pass a Codec to journal(codecs=)"
            ) from None
