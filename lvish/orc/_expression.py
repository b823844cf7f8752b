"""`Expr`, and the two combinators that it has operators for."""

from __future__ import annotations

import functools
import inspect
import itertools
import warnings
from collections.abc import Awaitable, Callable, Generator, Iterator, Sequence
from typing import TYPE_CHECKING, Any, Generic, NoReturn, TypeAlias, TypeVar, cast, overload

from .._backend.interrupts import interruptible
from .._messages import brief
from ._engine.book import Book
from ._engine.calls import StartedCall
from ._engine.discards import Owned, plain
from ._engine.places import Place, identify
from ._engine.roots import First
from ._engine.spelling import explain_unpacking, name_of, spell_function
from ._engine.tokens import Action, Token
from ._engine.variables import Pending, publish_resolved
from ._replay.races import Race

T = TypeVar("T")
U = TypeVar("U")
V = TypeVar("V")
W = TypeVar("W")
T_co = TypeVar("T_co", covariant=True)

Part: TypeAlias = "str | Expr[object] | Callable[..., object]"
Spelling: TypeAlias = Sequence[Part]
Step: TypeAlias = "Callable[[T], Awaitable[U]] | Expr[U]"

_LABELLED_PARTS = 16


class Expr(Generic[T_co]):
    """Something that publishes any number of values and then halts.

    It is immutable, does nothing until it is run, and can be run again. `await f` runs it and
    returns its first publication. `f | g` is `par(f, g)`, and `f >> step` is `seq(f, step)`.
    """

    __slots__ = ("_used",)  # Set once it has been run, shown or made part of another.

    _single = False  # It publishes at most once, at the place where it started.

    def _start(self, token: Token) -> Action | None:
        """Begin on `token`. A part's start is returned or queued, never called."""
        raise NotImplementedError

    def _start_for_first(self, token: Token) -> Action | None:
        """Begin on `token`, whose group takes the first value to arrive."""
        if token.place is None or self._single:
            return self._start
        Race(token, label_of(self, token.place.book), 1).first.next(self._start)
        return None

    def _spell(self) -> Spelling:
        raise NotImplementedError

    def _label(self, book: Book) -> bytes | None:
        """What a journal knows this by, or None if that is up to its parts."""
        return None

    def _is_call_of(self, fn: object) -> bool:
        """Whether `fn` made this expression without running any of the user's code."""
        return False

    def _site_name(self) -> str | None:
        """The name of the site that this calls itself, if it does."""
        return None

    def __await__(self) -> Generator[Any, None, T_co]:
        self._used = True
        return cast("Awaitable[T_co]", self._first()).__await__()

    async def _first(self) -> object:
        return await First(self).result(self._start_for_first)

    def __or__(self, other: Expr[U]) -> Expr[T_co | U]:
        self._used = True
        return Par((self, require_expr(other, "|")), infix=True)

    def __rshift__(self, step: Step[T_co, U]) -> Expr[U]:
        return Seq(self, step, infix=True)

    def map(self, fn: Callable[[T_co], U], /) -> Expr[U]:
        """Publish `fn(v)` for each `v` that this publishes. `fn` is a plain function."""
        self._used = True
        if not callable(fn) or isinstance(fn, DirectStep) or inspect.iscoroutinefunction(fn):
            raise TypeError(f"map takes a plain function, not {brief(fn)}; for a step, use >>")
        return _Map(self, fn)

    def __repr__(self) -> str:
        self._used = True
        words = (part for part in _walk(self) if not isinstance(part, Expr))
        return "".join(word if isinstance(word, str) else spell_function(word) for word in words)

    if not TYPE_CHECKING:  # Which would take these for things that can be done.

        def __aiter__(self):
            raise TypeError(
                f"cannot iterate over the expression {self!r}; write `async with stream(f) as "
                "values` and iterate over those, or get a list with `await collect(f)`"
            )

        def __getattr__(self, name):
            if name.startswith("_"):
                raise AttributeError(name)
            raise AttributeError(
                f"{self!r} is an expression, which has no {name!r}; for that of its result, write "
                f"(await f).{name}, or f.map(lambda v: v.{name})"
            )


class Watched(Expr[T_co]):
    """An expression that may hold a site call, and then warns if it is dropped unused."""

    __slots__ = ()

    def __del__(self) -> None:
        if hasattr(self, "_used"):
            return
        try:
            called = (part._site_name() for part in _walk(self) if hasattr(part, "_site_name"))
            name = next(filter(None, called), None)
        except AttributeError:  # It was never made, and the error has said why.
            return
        if name is not None:
            warnings.warn(
                f"a call of the site {name} was never run; await it, or make it part of an "
                "expression that is",
                RuntimeWarning,
                stacklevel=2,
            )


def _walk(expression: Expr[object]) -> Iterator[Part]:
    rest: list[Part] = [expression]
    while rest:
        yield (part := rest.pop())
        if isinstance(part, Expr):
            rest.extend(reversed(part._spell()))


def label_of(expression: Expr[object], book: Book) -> bytes:
    """Tells a choice from others in its place, by the first few calls and values in it."""
    labels: list[bytes] = []
    rest: list[Part] = [expression]
    for _ in range(_LABELLED_PARTS):
        if not rest:
            break
        part = rest.pop()
        if not isinstance(part, Expr | DirectStep):
            continue
        if (label := part._label(book)) is not None:
            labels.append(label)
        elif isinstance(part, Expr):
            rest += [inner for inner in reversed(part._spell()) if not isinstance(inner, str)]
    return b"\0".join(labels)


def hand_over(expression: Expr[object]) -> None:
    """Whether `expression` runs is no longer up to the code that made it."""
    expression._used = True


def spell(name: str, *arguments: Part, **options: object) -> Spelling:
    """Spell a call of `name`, without the options that are None or False."""
    shown = [f"{k}={v}" for k, v in options.items() if v is not None and v is not False]
    parts: list[Part] = []
    for argument in (*arguments, *shown):
        parts += (", ", argument)
    return (f"{name}(", *parts[1:], ")")


def require_expr(value: Expr[T], role: str) -> Expr[T]:
    if not isinstance(value, Expr):
        refuse(value, f"{role} needs an Orc expression, but got")
    value._used = True
    return value


def require_exprs(values: Sequence[Expr[T]], role: str) -> tuple[Expr[T], ...]:
    try:
        return tuple([require_expr(value, role) for value in values])
    except TypeError:
        for value in values:  # One error is enough.
            if isinstance(value, Expr):
                hand_over(value)
        raise


def refuse(value: object, complaint: str) -> NoReturn:
    """Raise the `TypeError` for a `value` that should have been an expression."""
    if inspect.iscoroutine(value):
        value.close()
        remedy = f"make its function a site, as in site({value.__name__})(...)"
    elif type(value) is Pending:
        remedy = f"publish the variable's value with let({value!r})"
    elif callable(value):
        remedy = "call it, if it is a site or a definition"
    elif isinstance(value, list | tuple | Generator):
        remedy = "unpack expressions with *, or publish values with each(items) or let(value)"
    else:
        remedy = "publish a plain value with let(value), or nothing with stop"
    raise TypeError(f"{complaint} {brief(value)}; {remedy}")


def require_function(fn: object, role: str) -> None:
    if not callable(fn):
        if inspect.iscoroutine(fn):
            fn.close()
        raise TypeError(f"{role} takes a function, as in {role}(f)(x), not {brief(fn)}")


class DirectStep:
    """A function that, as a step, needs no expression to be made for each value."""

    def _take_from(self, token: Token) -> None:
        """Go on with `token.value` as the one argument."""
        raise NotImplementedError

    def _label(self, book: Book) -> bytes:
        raise NotImplementedError

    def _identify(self, book: Book, item: object) -> bytes:
        raise NotImplementedError


def item_namer(book: Book, action: Action | None) -> Callable[[object], bytes]:
    """How a journal knows items whose next step is `action`: by its site's `key`, if any."""
    step = getattr(action, "__self__", None)
    return functools.partial(step._identify if isinstance(step, DirectStep) else identify, book)


def placed(branches: Sequence[T], place: Place | None) -> Iterator[tuple[T, Place | None]]:
    """Each branch with its place, last first, without those that lost a recorded race."""
    if place is None:
        return zip(reversed(branches), itertools.repeat(None))
    places = (place.branch(b"b%d" % index) for index in reversed(range(len(branches))))
    return (pair for pair in zip(reversed(branches), places, strict=True) if pair[1] is not None)


class Par(Watched[T]):
    __slots__ = ("_branches", "infix")

    def __init__(self, branches: tuple[Expr[T], ...], infix: bool = False) -> None:
        self._branches = branches
        self.infix = infix

    def _start(self, token: Token) -> None:
        # From the right, because both a fork and next() go in front.
        started = False
        for branch, place in placed(self._branches, token.place):
            if started:
                token = token.fork()
            token.place, started = place, True
            token.next(branch._start)
        if not started:
            token.halt()

    def _spell(self) -> Spelling:
        if not self.infix:
            return spell("par", *self._branches)
        left, right = self._branches
        return (left, " | ", *_bracket(right, Par))


class Seq(Watched[T]):
    """`source >> step`. `extends` marks a later step of the same `seq(...)` call."""

    __slots__ = ("_action", "_extends", "_source", "_step", "infix")

    def __init__(
        self, source: Expr[object], step: Step[Any, T], infix: bool = False, extends: bool = False
    ) -> None:
        source._used = True
        self._action = as_action(step)
        self._source = source
        self._step = step
        self._extends = extends
        self.infix = infix

    def _start(self, token: Token) -> Action:
        token.then = (self._action, token.inside, token.then)
        return self._source._start

    def _spell(self) -> Spelling:
        step = self._step
        if self.infix:
            bare = isinstance(step, Expr) or not spell_function(step).startswith("lambda")
            right = _bracket(step, Par, Seq) if bare else ("(", step, ")")
            return (*_bracket(self._source, Par), " >> ", *right)
        steps, link = [step], self
        while link._extends and isinstance(link._source, Seq):
            link = link._source
            steps.append(link._step)
        return spell("seq", link._source, *reversed(steps))


class _Map(Watched[T]):
    __slots__ = ("_fn", "_source")

    def __init__(self, source: Expr[object], fn: Callable[[Any], T]) -> None:
        self._source, self._fn = source, fn

    def _start(self, token: Token) -> Action:
        token.then = (self._apply, token.inside, token.then)
        return self._source._start

    def _apply(self, token: Token) -> None:
        value, token.value = plain(token.value), None
        result = apply(self._fn, value)
        if inspect.iscoroutine(result):
            result.close()
            raise TypeError(
                f"map takes a plain function, but {spell_function(self._fn)} returned a "
                "coroutine; to await that, use >>"
            )
        publish_resolved(token, result)

    def _spell(self) -> Spelling:
        return (*_bracket(self._source, Par, Seq), ".map(", self._fn, ")")


def as_action(step: Step[Any, object]) -> Action:
    """Check `step`, and return what a token does to take it with its value."""
    if isinstance(step, DirectStep):
        return step._take_from
    if isinstance(step, Expr):
        step._used = True
        return functools.partial(_ignore_value, step)
    if not callable(step):
        refuse(step, "a step is a site, a function or an expression, not")
    return functools.partial(_take_step, step)


def _ignore_value(step: Expr[object], token: Token) -> Action:
    token.value = None
    return step._start


def _take_step(step: Callable[[object], object], token: Token) -> Action | None:
    value, token.value = token.value, None
    if type(value) is Owned:
        owned, value = value, value.value
        result = apply(step, value)
        if _has_yet_to_run(step, result):
            token.value = owned
    else:
        result = apply(step, value)
    if isinstance(result, Expr):
        result._used = True
        return result._start
    if not inspect.isawaitable(result) or type(result) is Pending:
        refuse(result, f"the step {spell_function(step)} must return an expression, not")
    StartedCall(token, name_of(step), value, result)
    return None


@interruptible
def apply(step: Callable[[object], T], value: object) -> T:
    try:
        return step(value)
    except TypeError as error:
        explain_unpacking(error, step, value)
        raise


def _has_yet_to_run(step: object, result: object) -> bool:
    """Whether calling `step` only made `result`, so that a kill may keep it from its argument."""
    while isinstance(step, functools.partial):
        step = step.func
    if isinstance(result, Expr):
        return result._is_call_of(step)
    return inspect.iscoroutinefunction(step)


def _bracket(part: Part, *looser: type[Par[object] | Seq[object]]) -> Spelling:
    return ("(", part, ")") if isinstance(part, looser) and part.infix else (part,)


@overload
def par(f: Expr[T], g: Expr[U], /) -> Expr[T | U]: ...
@overload
def par(*branches: Expr[T]) -> Expr[T]: ...
def par(*branches: Expr[object]) -> Expr[object]:
    """Run all of `branches` at once, and publish what each does.

    In program order, each branch comes before those to its right.
    """
    return Par(require_exprs(branches, "par"))


@overload
def seq(f: Expr[T], a: Step[T, U], /) -> Expr[U]: ...
@overload
def seq(f: Expr[T], a: Step[T, U], b: Step[U, V], /) -> Expr[V]: ...
@overload
def seq(f: Expr[T], a: Step[T, U], b: Step[U, V], c: Step[V, W], /) -> Expr[W]: ...
@overload
def seq(f: Expr[object], /, *steps: Step[Any, Any]) -> Expr[object]: ...
def seq(f: Expr[object], /, *steps: Step[Any, Any]) -> Expr[object]:
    """Start a new `step(v)` for each `v` that `f` publishes, and so on through `steps`.

    A step is a site, an async function, a function that returns an expression, or an expression
    (which ignores `v`). In program order, results come in the order of their sources.
    """
    require_expr(f, "seq")
    for index, step in enumerate(steps):
        f = Seq(f, step, extends=index > 0)
    return f
