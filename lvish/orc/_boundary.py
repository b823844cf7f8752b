"""The error boundary, and the two expressions that make a failure a value: `recover`, `settle`."""

from __future__ import annotations

from typing import Any, Generic, TypeVar, cast, overload

from .._kernel.tasks.failures import Failure, note_later_failure
from .._messages import added_notes, brief
from ._engine.discards import Owned
from ._engine.events import logger
from ._engine.halts import Account
from ._engine.matching import Matcher, On, is_instance, matcher
from ._engine.spelling import spell_function
from ._engine.tokens import Action, PassThrough, Subgroup, Token
from ._engine.variables import Args, Kwargs, awaits_variables
from ._expression import Expr, Spelling, Step, Watched, as_action, require_expr, spell

T = TypeVar("T")
U = TypeVar("U")
E = TypeVar("E", bound=Exception)
T_co = TypeVar("T_co", covariant=True)

_MOST_NOTES = 8


class Boundary(Subgroup):
    """A group that ends at the first failure inside it that it `matches`.

    Others of the same tick become notes on that one. Later ones come from the cleanup of killed
    calls, when nobody is left to tell, and are logged.
    """

    __slots__ = ()

    def matches(self, error: Exception) -> bool:
        raise NotImplementedError

    def caught(self, error: Exception) -> None:
        """Go on with the anchor. The group has been closed."""
        raise NotImplementedError

    def catch(self, error: Exception) -> bool:
        if not self.matches(error):
            return False
        caught = self.run.caught
        if not self.dead:
            if not caught:
                self.run.chore(caught.clear)
            caught[self] = error
            self.close()
            self.caught(error)
        elif self not in caught:
            logger.warning("a call failed after it had been killed", exc_info=error)
        elif error is not caught[self] and len(added_notes(caught[self])) < _MOST_NOTES:
            note_later_failure(caught[self], error)
        return True


class _Recovering(PassThrough, Boundary):
    __slots__ = ("_handler", "_matches")

    def __init__(self, token: Token, matches: Matcher, handler: Action) -> None:
        PassThrough.__init__(self, token)
        self._matches, self._handler = matches, handler

    def matches(self, error: Exception) -> bool:
        return self._matches(error)

    def caught(self, error: Exception) -> None:
        self.anchor.value = error
        self.anchor.later(self._handler)


class _Recover(Watched[T]):
    __slots__ = ("_handler", "_matches", "_on", "_source", "_step")

    def __init__(self, source: Expr[object], on: On, step: Step[Any, object]) -> None:
        self._handler, self._matches = as_action(step), matcher(on)
        self._source, self._on, self._step = source, on, step

    def _start(self, token: Token) -> Action:
        recovering = _Recovering(token, self._matches, self._handler)
        if (place := token.place) is not None:
            recovering.anchor.place = handling = place.within(b"catch")
            # If a recorded winner came of a failure, that failure is on no route.
            loose = place if handling.route is None else place.with_route(None)
            token.place = loose.within(b"try")
        return self._source._start

    def _spell(self) -> Spelling:
        return spell("recover", self._source, spell_on(self._on), self._step)


def spell_on(on: On) -> str:
    return f"({', '.join(map(spell_function, on))})" if type(on) is tuple else spell_function(on)


@overload
def recover(f: Expr[T], /, on: type[E] | tuple[type[E], ...], step: Step[E, U]) -> Expr[T | U]: ...
@overload
def recover(f: Expr[T], /, on: On, step: Step[Exception, U]) -> Expr[T | U]: ...
def recover(f: Expr[object], /, on: On, step: Step[Any, object]) -> Expr[object]:
    """Publish what `f` does. If it raises one of `on`, kill the rest of `f` and run `step(error)`.

    Args:
        f: What to run. The steps that follow its values are not part of it.
        on: Exception classes, or a function of the exception.
        step: As in `seq`: a site, a function that returns an expression, or an expression.
    """
    return _Recover(require_expr(f, "recover"), on, step)


class Outcome(Generic[T_co]):
    """How something ended: with a value, or with an error. It is true if it is `ok`."""

    __slots__ = ("_failure", "_item", "_value")

    def __init__(self, value: object, error: Exception | None = None, item: object = None) -> None:
        self._value, self._item = value, item
        self._failure = None if error is None else Failure(error)

    @property
    def ok(self) -> bool:
        """Whether there is a value."""
        return self._failure is None

    @property
    def value(self) -> T_co:
        """The value. If there is none, this raises the error."""
        if self._failure is not None:
            raise self._failure.restored()
        return cast("T_co", self._value)

    @property
    def error(self) -> Exception | None:
        """The exception, a `Halted` for a silent halt, or `None`."""
        return None if self._failure is None else cast("Exception", self._failure.error)

    @property
    def item(self) -> Any:
        """What it is the outcome of."""
        return self._item

    def __bool__(self) -> bool:
        return self.ok

    def _compared(self) -> tuple[object, ...]:
        error = self.error
        return (self._item, self._value, type(error), None if error is None else error.args)

    def __eq__(self, other: object) -> bool:
        """Errors count as equal if their classes and arguments are."""
        if not isinstance(other, Outcome):
            return NotImplemented
        return self._compared() == other._compared()

    def __hash__(self) -> int:
        return hash((self._item, self._value))

    def __reduce__(self) -> tuple[object, ...]:
        return Outcome, (self._value, self.error, self._item)

    def __repr__(self) -> str:
        ending = f"value={self._value!r}" if self.ok else f"error={self.error!r}"
        return f"Outcome({ending}{'' if self._item is None else f', item={self._item!r}'})"


class Settling(Boundary):
    """Ends with the first value inside it, or with its failure, or with why it halted."""

    __slots__ = ("item",)

    def __init__(self, anchor: Token, item: object) -> None:
        Subgroup.__init__(self, anchor)
        self.account = Account()
        self.item = item

    def describe(self) -> str:
        raise NotImplementedError

    def matches(self, error: Exception) -> bool:
        return is_instance(error, (Exception,))

    def outcome_of(self, value: object) -> object:
        if type(value) is Owned:
            return Owned(Outcome(value.value, None, self.item), value.debts)
        return Outcome(value, None, self.item)

    def halted(self) -> None:
        error = self.account.halted(self.describe(), "give it a fallback with otherwise()")
        self.close()
        self.caught(error)

    def closed(self) -> None:
        self.account.clear()


class _SettlingOne(Settling):
    __slots__ = ("_source",)

    def __init__(self, anchor: Token, source: Expr[object], item: object) -> None:
        Settling.__init__(self, anchor, item)
        self._source = source

    def describe(self) -> str:
        return repr(self._source)

    def take(self, token: Token) -> Token:
        return self.conclude(self.outcome_of(token.value))

    def caught(self, error: Exception) -> None:
        self.anchor.value = Outcome(None, error, self.item)
        self.anchor.next(Token.publish)


class _Settle(Watched[Outcome[T]]):
    __slots__ = ("_item", "_source")

    _single = True

    def __init__(self, source: Expr[T], item: object) -> None:
        self._source, self._item = source, item

    def _start(self, token: Token) -> None:
        if not awaits_variables(token, (self._item,), {}, self._begin):
            self._begin(token, (self._item,), {})

    def _begin(self, token: Token, args: Args, _: Kwargs) -> None:
        token.offshoot(_SettlingOne(token, self._source, args[0])).next(
            self._source._start_for_first
        )

    def _spell(self) -> Spelling:
        return spell("settle", self._source, item=None if self._item is None else brief(self._item))


def settle(f: Expr[T], /, item: object = None) -> Expr[Outcome[T]]:
    """Publish one `Outcome`: of the first value of `f`, of its exception, or of its silent halt.

    `item` is only handed on, to say what this is the outcome of.
    """
    return _Settle(require_expr(f, "settle"), item)
