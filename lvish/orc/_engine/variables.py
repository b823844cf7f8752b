"""`where`'s variable, and waiting for arguments that are one."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Generic, NoReturn, TypeAlias, TypeVar

from .backlogs import weight_of_one
from .discards import Owned, plain
from .scanning import Scanner
from .tokens import Action, Token

T_co = TypeVar("T_co", covariant=True)

Args: TypeAlias = tuple[object, ...]
Kwargs: TypeAlias = dict[str, object]
Proceed: TypeAlias = "Callable[[Token, Args, Kwargs], Action | None]"

_UNBOUND, _NEVER = object(), object()


class Variable:
    """What a `where` that starts on `token` binds.

    Attributes:
        outside: The backlogs of sources outside the `where`, for which its value may be waiting.
        weight: What each token that waits for the value weighs on its other backlogs.
    """

    __slots__ = ("_scanner", "name", "outside", "value", "waiters", "weight")

    def __init__(self, name: str, token: Token, buffer: int | None) -> None:
        run = token.group.run
        self._scanner = run.scanner = run.scanner or Scanner(Pending)
        self._scanner.alive += 1
        self.name = name
        self.outside = token.backlogs
        self.weight = 0 if buffer is None else weight_of_one(buffer)
        self.value: object = _UNBOUND
        self.waiters: dict[_Arguments, None] = {}

    def __del__(self) -> None:
        self._scanner.alive -= 1

    def bind(self, value: object) -> None:
        if self.value is _UNBOUND:
            self.value = value
            for waiter in tuple(self.waiters):
                waiter.look()

    def give_up(self) -> None:
        self.bind(_NEVER)


class Pending(Generic[T_co]):
    """The variable of a `where`, which may have no value yet.

    Pass it to a site, a definition or `let`, and that waits for the value. It may also be an item
    of a tuple, list or dict that is passed. Any other use is a `TypeError`.
    """

    __slots__ = ("_variable",)

    def __init__(self, variable: Variable) -> None:
        self._variable = variable

    def __repr__(self) -> str:
        return self._variable.name

    def __await__(self) -> NoReturn:
        misused(self)

    def __getattr__(self, name: str) -> NoReturn:
        if name.startswith("_"):
            raise AttributeError(name)  # Tools probe for these, and expect this.
        misused(self)


def misused(pending: Pending[object], *_: object, **__: object) -> NoReturn:
    x = repr(pending)
    raise TypeError(
        f"{x} is the Pending variable of a where, not its value; pass it to a site, a "
        f"definition or let, or compute with it in a step: let({x}) >> (lambda {x}: ...)"
    )


_BINARY = "add sub mul matmul truediv floordiv mod divmod pow lshift rshift and or xor"
_OTHERS = (
    "bool str bytes format int float complex index round hash len iter contains "
    "getitem setitem neg pos abs invert eq ne lt le gt ge"
)
for _method in (*_BINARY.split(), *(f"r{name}" for name in _BINARY.split()), *_OTHERS.split()):
    setattr(Pending, f"__{_method}__", misused)


def awaits_variables(token: Token, args: Args, kwargs: Kwargs, proceed: Proceed) -> bool:
    """Return whether the arguments hold variables, and if so park `token`.

    It goes on with `proceed` once each has its value, and halts once one cannot get it.
    """
    scanner = token.group.run.scanner
    for value in (*args, *kwargs.values()) if kwargs else args:
        if type(value) is Pending or (scanner is not None and scanner.items(value)):
            _Arguments(token, args, kwargs, proceed)
            return True
    return False


def publish_resolved(token: Token, value: object) -> None:
    """Publish `value` once the variables in it have theirs."""
    token.value = value
    doubt = type(value) is Pending or type(value) is Owned or token.group.run.scanner is not None
    if not (doubt and awaits_variables(token, (plain(value),), {}, _publish_argument)):
        token.publish()


def _publish_argument(token: Token, args: Args, _: Kwargs) -> None:
    if type(token.value) is Owned:
        token.value.value = args[0]
    else:
        token.value = args[0]
    token.publish()


class _Arguments:
    """A token that waits for some variables."""

    __slots__ = ("_args", "_backlogs", "_kwargs", "_proceed", "_token", "_variables", "_weight")

    def __init__(self, token: Token, args: Args, kwargs: Kwargs, proceed: Proceed) -> None:
        self._token, self._args, self._kwargs, self._proceed = token, args, kwargs, proceed
        self._variables = variables = list(self._find((*args, *kwargs.values())))
        unbound = [x for x in variables if x.value is _UNBOUND]
        self._backlogs = [b for b in token.backlogs if not any(b in x.outside for x in unbound)]
        self._weight = min((x.weight for x in unbound), default=0)
        for backlog in self._backlogs:
            backlog.weigh(self._weight)
        token.group.members[self] = None
        for variable in variables:
            variable.waiters[self] = None
        self.look()

    def _has_variables(self, value: object) -> bool:
        scanner = self._token.group.run.scanner
        return scanner is not None and bool(scanner.items(value))

    def _find(self, values: Args) -> Iterator[Variable]:
        scanner = self._token.group.run.scanner
        for value in values:
            for item in (value, *(scanner.items(value) if scanner else ())):
                if type(item) is Pending:
                    yield item._variable

    def _resolve(self, value: object) -> object:
        if self._has_variables(value):
            if isinstance(value, dict):
                return {key: _value_of(item) for key, item in value.items()}
            if isinstance(value, tuple | list):
                return type(value)(map(_value_of, value))
        return _value_of(value)

    def look(self) -> None:
        if self._token.group.dead:
            return  # A kill is on its way here.
        if any(variable.value is _NEVER for variable in self._variables):
            self.kill()
        elif not any(variable.value is _UNBOUND for variable in self._variables):
            self._leave()
            self._token.later(self._resume)

    def _resume(self, token: Token) -> Action | None:
        kwargs = {key: self._resolve(value) for key, value in self._kwargs.items()}
        return self._proceed(token, tuple(map(self._resolve, self._args)), kwargs)

    def _leave(self) -> None:
        self._token.group.members.pop(self, None)
        for variable in self._variables:
            variable.waiters.pop(self, None)
        for backlog in self._backlogs:
            backlog.weigh(-self._weight)

    def kill(self) -> None:
        self._leave()
        self._token.drop()


def _value_of(value: object) -> object:
    return value._variable.value if type(value) is Pending else value
