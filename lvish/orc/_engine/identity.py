"""What a journal knows a site and its calls by."""

from __future__ import annotations

import functools
import inspect
from collections.abc import Callable

from ..._backend.interrupts import interruptible
from ..._journal.values import Results
from .book import Book
from .places import identify
from .spelling import parameters_of


class Identity:
    """
    Attributes:
        name: The site's qualified name.
        recorded: Its results are kept.
    """

    __slots__ = (
        "__weakref__",
        "_batched",
        "_fixed",
        "_fn",
        "_has_self",
        "_label",
        "key",
        "name",
        "recorded",
    )

    def __init__(
        self,
        fn: Callable[..., object],
        key: Callable[..., object] | None,
        recorded: bool,
        batched: bool,
    ) -> None:
        self._fn, self.key, self.recorded, self._batched = fn, key, recorded, batched
        fixed: list[object] = []
        while isinstance(fn, functools.partial):
            fixed += (*fn.args, *(part for pair in sorted(fn.keywords.items()) for part in pair))
            fn = fn.func
        self._fixed = fixed
        named = fn if hasattr(fn, "__qualname__") else type(fn)
        self.name = f"{getattr(named, '__module__', None) or 'builtins'}.{named.__qualname__}"
        self._label = b"s%b\0" % self.name.encode(errors="surrogatepass")
        first = (parameters_of(inspect.unwrap(fn)) or ())[:1]
        self._has_self = first in (("self",), ("cls",)) and not (inspect.ismethod(fn) or fixed)

    def encoding(self, book: Book) -> Results:
        return book.encoding(self, self._fn, self._batched)

    @interruptible
    def label(
        self, book: Book, args: tuple[object, ...], kwargs: dict[str, object], bound: bool
    ) -> bytes:
        """The site and the arguments of a call. `bound` says that the first is a method's self."""
        label, standing = self._label, (args, kwargs)
        if self.key is not None:
            standing = ((self.key(*args, **kwargs),), {})
        elif args and (bound or self._has_self):
            owner = args[0] if isinstance(args[0], type) else type(args[0])
            standing = ((owner.__qualname__, *args[1:]), kwargs)
        for value in self._fixed:
            label += identify(book, value) + b"\0"
        try:
            return label + book.values.fingerprint(standing)
        except (TypeError, ValueError) as error:
            if not self.recorded:
                return label
            raise (TypeError if isinstance(error, TypeError) else ValueError)(
                f"a journal cannot tell one call of {self.name} from another: {error}; give it "
                "site(key=...), a function from its arguments to plain data that stands for them, "
                "or pass a Codec to journal(codecs=)"
            ) from None
