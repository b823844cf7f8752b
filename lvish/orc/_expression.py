"""`Expr`, and the two combinators that it has operators for."""

from __future__ import annotations

import functools
import inspect
from collections.abc import Awaitable, Callable, Generator, Iterable, Sequence
from typing import Any, Generic, NoReturn, TypeAlias, TypeVar, cast, overload

from .._backend.interrupts import interruptible
from .._messages import brief
from ._engine.calls import StartedCall
from ._engine.discards import Owned
from ._engine.roots import First
from ._engine.spelling import name_of, spell_function
from ._engine.tokens import Action, Token
from ._engine.variables import Pending

T = TypeVar("T")
U = TypeVar("U")
V = TypeVar("V")
W = TypeVar("W")
T_co = TypeVar("T_co", covariant=True)

Spelling: TypeAlias = "Sequence[str | Expr[object]]"
Step: TypeAlias = "Callable[[T], Awaitable[U]] | Expr[U]"


class Expr(Generic[T_co]):
    """Something that publishes any number of values and then halts.

    It is immutable, does nothing until it is run, and can be run again. `await f` runs it and
    returns its first publication. `f | g` is `par(f, g)`, and `f >> step` is `seq(f, step)`.
    """

    __slots__ = ()

    def _start(self, token: Token) -> Action | None:
        """Begin on `token`. A part's start is returned or queued, never called."""
        raise NotImplementedError

    def _spell(self) -> Spelling:
        raise NotImplementedError

    def _is_call_of(self, fn: object) -> bool:
        """Whether `fn` made this expression without running any of the user's code."""
        return False

    def __await__(self) -> Generator[Any, None, T_co]:
        return cast("Awaitable[T_co]", self._first()).__await__()

    async def _first(self) -> object:
        return await First(self).result(self._start)

    def __or__(self, other: Expr[U]) -> Expr[T_co | U]:
        return Par((self, require_expr(other, "|")), infix=True)

    def __rshift__(self, step: Step[T_co, U]) -> Expr[U]:
        return Seq(self, step, infix=True)

    def __repr__(self) -> str:
        words = []
        rest: list[str | Expr[object]] = [self]
        while rest:
            part = rest.pop()
            if isinstance(part, str):
                words.append(part)
            else:
                rest.extend(reversed(part._spell()))
        return "".join(words)


def spell(name: str, *arguments: str | Expr[object], **options: object) -> Spelling:
    """Spell a call of `name`, without the options that are None or False."""
    shown = [f"{k}={v}" for k, v in options.items() if v is not None and v is not False]
    parts: list[str | Expr[object]] = []
    for argument in (*arguments, *shown):
        parts += (", ", argument)
    return (f"{name}(", *parts[1:], ")")


def require_expr(value: Expr[T], role: str) -> Expr[T]:
    if not isinstance(value, Expr):
        refuse(value, f"{role} needs an Orc expression, but got")
    return value


def require_exprs(values: Iterable[Expr[T]], role: str) -> tuple[Expr[T], ...]:
    return tuple([require_expr(value, role) for value in values])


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


@interruptible
def apply(fn: Callable[..., T], *args: object) -> T:
    """Call the user's `fn`."""
    return fn(*args)


class DirectStep:
    """A function that, as a step, needs no expression to be made for each value."""

    def _take_from(self, token: Token) -> None:
        """Go on with `token.value` as the one argument."""
        raise NotImplementedError


class Par(Expr[T]):
    __slots__ = ("_branches", "infix")

    def __init__(self, branches: tuple[Expr[T], ...], infix: bool = False) -> None:
        self._branches = branches
        self.infix = infix

    def _start(self, token: Token) -> None:
        if not self._branches:
            token.halt()
            return
        # From the right, because both a fork and next() go in front.
        for branch in self._branches[:0:-1]:
            token.next(branch._start)
            token = token.fork()
        token.next(self._branches[0]._start)

    def _spell(self) -> Spelling:
        if not self.infix:
            return spell("par", *self._branches)
        left, right = self._branches
        return (left, " | ", *_bracket(right, Par))


class Seq(Expr[T]):
    """`source >> step`. `extends` marks a later step of the same `seq(...)` call."""

    __slots__ = ("_extends", "_source", "_step", "infix")

    def __init__(
        self, source: Expr[object], step: Step[Any, T], infix: bool = False, extends: bool = False
    ) -> None:
        if not (callable(step) or isinstance(step, Expr)):
            refuse(step, "a step is a site, a function or an expression, not")
        self._source = source
        self._step = step
        self._extends = extends
        self.infix = infix

    def _start(self, token: Token) -> Action:
        step = self._step
        action = step._take_from if isinstance(step, DirectStep) else self._apply
        token.then = (action, token.inside, token.then)
        return self._source._start

    def _apply(self, token: Token) -> Action | None:
        value, token.value = token.value, None
        step = self._step
        if isinstance(step, Expr):
            return step._start
        if type(value) is Owned:
            owned, value = value, value.value
            result = apply(step, value)
            if _has_yet_to_run(step, result):
                token.value = owned
        else:
            result = apply(step, value)
        if isinstance(result, Expr):
            return result._start
        if not inspect.isawaitable(result) or type(result) is Pending:
            refuse(result, f"the step {spell_function(step)} must return an expression, not")
        StartedCall(token, name_of(step), value, result)
        return None

    def _spell(self) -> Spelling:
        step = self._spell_step()
        if self.infix:
            if isinstance(step, str) and step.startswith("lambda"):
                step = f"({step})"
            return (*_bracket(self._source, Par), " >> ", *_bracket(step, Par, Seq))
        steps, link = [step], self
        while link._extends and isinstance(link._source, Seq):
            link = link._source
            steps.append(link._spell_step())
        return spell("seq", link._source, *reversed(steps))

    def _spell_step(self) -> str | Expr[object]:
        return self._step if isinstance(self._step, Expr) else spell_function(self._step)


def _has_yet_to_run(step: object, result: object) -> bool:
    """Whether calling `step` only made `result`, so that a kill may keep it from its argument."""
    while isinstance(step, functools.partial):
        step = step.func
    if isinstance(result, Expr):
        return result._is_call_of(step)
    return inspect.iscoroutinefunction(step)


def _bracket(part: str | Expr[object], *looser: type[Par[object] | Seq[object]]) -> Spelling:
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
