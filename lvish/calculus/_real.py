"""A term as a real program: `new` makes an `LVar`, and an application forks in a scope."""

from typing import Any

from anyio.lowlevel import checkpoint

from .. import ConflictError, ConsumedError, DeadlockError, IVar, LSet, LVar, scope
from .._formal.limits import Budget, require_shallow
from ..lattices import Lattice, Threshold, one_of
from ._outcomes import STUCK, Outcome, initial, tidied
from ._rules import DEFAULT_LIMIT, ERROR, Configuration, Conversion, checked_conversion
from ._store import Probation, Store, fresh_number
from ._terms import (
    App,
    Consume,
    Convert,
    Family,
    Get,
    Lambda,
    Location,
    New,
    Put,
    States,
    Term,
    is_value,
    substitute,
)
from ._thresholds import Size

MAX_THREADS = 1_000


async def run(
    term: Term,
    lattice: Lattice[Any],
    *,
    convert: Conversion | None = None,
    limit: int = DEFAULT_LIMIT,
) -> Outcome:
    """Evaluate `term` once, on real LVars and scopes. The arguments are those of `outcomes`.

    A `ConflictError` or a `ConsumedError` is returned as `ERROR`, and a `DeadlockError` as `STUCK`.
    """
    start = initial(term, lattice)
    evaluation = _Evaluation(start.store, checked_conversion(convert), Budget(limit))
    try:
        async with scope(closed=True):
            value = await evaluation.value_of(start.term, 1)
    except (ConflictError, ConsumedError):
        return ERROR
    except DeadlockError:
        return STUCK
    return tidied(Configuration(evaluation.freeze(), value), start.store)


class _Evaluation:
    def __init__(self, given: Store, convert: Conversion, budget: Budget) -> None:
        self._lattice = given.lattice
        self._convert = convert
        self._budget = budget
        self._lvars = {at: LVar(given.lattice, name=str(at)) for at in given}
        self._consumed: dict[Location, Probation] = {}
        self._fresh = fresh_number(given)
        self._threads = 1

    def freeze(self) -> Store:
        states = {at: self._consumed.get(at) or lvar.freeze() for at, lvar in self._lvars.items()}
        return Store(self._lattice, states)

    async def value_of(self, term: Term, depth: int) -> Term:
        require_shallow(depth)
        while not is_value(term):
            redex = term.with_parts(*await self._values_of(term.parts, depth + 1))
            self._budget.spend_on(redex)
            await checkpoint()  # So that a scheduler can put any other thread's step here.
            term = await self._reduce(redex)
        return term

    async def _values_of(self, parts: tuple[Term, ...], depth: int) -> list[Term]:
        if sum(not is_value(part) for part in parts) < 2:
            return [await self.value_of(part, depth) for part in parts]
        self._threads += 1  # This one waits while two others run.
        if self._threads > MAX_THREADS:
            raise ValueError(f"a real run may have at most {MAX_THREADS:,} threads at once")
        async with scope() as s:
            forks = [s.fork(self.value_of, part, depth) for part in parts]
        self._threads -= 1
        return [fork.freeze() for fork in forks]

    async def _reduce(self, redex: Term) -> Term:
        match redex:
            case App(Lambda(name, body), value):
                return substitute(body, name, value)
            case New():
                at, self._fresh = Location(self._fresh), self._fresh + 1
                self._lvars[at] = LVar(self._lattice, name=str(at))
                return at
            case Convert(value) if (converted := self._convert(value)) is not None:
                return converted
            case Put(Location() as at, States([update])):
                self._lvars[at].put(update)
                return States()
            case Get(Location() as at, States([member])):
                return States(await self._lvars[at].get(member))
            case Get(Location() as at, States(members)) if choice := self._one_of(members):
                return States(*await self._lvars[at].get(choice))
            case Get(Location() as at, Family(threshold)):
                if isinstance(threshold, Size) and isinstance(lvar := self._lvars[at], LSet):
                    return States(await lvar.wait_size(threshold.count))
                return States(await self._lvars[at].get(threshold))
            case Consume(Location() as at):
                self._consumed[at] = Probation(self._lvars[at].consume())
                return States(self._consumed[at].state)
        # No rule applies. That does not stop the other threads, which may yet end in an error.
        return await IVar[Term](name="a term with no rule").get()

    def _one_of(self, members: tuple[object, ...]) -> Threshold[list[object]] | None:
        """The threshold, unless `one_of` refuses it as empty or not pairwise incompatible."""
        for member in members:
            self._lattice.coerce(member)
        try:
            # Each in a group of its own, since a member that is a list would be taken for one.
            choice = one_of(*([member] for member in members))
            choice.bind(self._lattice)
        except ValueError:
            return None
        return choice
