"""The tracing machine: Figure 16, with one way to make its choices.

The figure lets the machine choose between P.5 and P.E, and between E.4 and E.P, and a wrong choice
gets it stuck at a read that no longer holds. Here it always reuses, and keeps what the other rule
would have given. At such a read it goes back to the latest of those choices that encloses the read.
So the steps that it reports are a run of the figure, with no needless P.E.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple

from ..._formal.limits import Budget
from ._actions import (
    Action,
    AllocAction,
    MemoAction,
    PopAction,
    PushAction,
    ReadAction,
    Trace,
    UpdateAction,
    WriteAction,
    all_actions,
)
from ._execution import Execution
from ._program import Program, checked_env
from ._reference import DEFAULT_LIMIT, Allocator, Env, State, performed, step
from ._syntax import Expression, Memo, Update, live
from ._values import Store, StuckError, Value, checked_store
from ._zipper import (
    Context,
    Evaluating,
    Link,
    Propagating,
    Reuse,
    Undoing,
    is_evaluating,
    linked,
    rewind,
    unlinked,
)


def run_tracing(
    program: Program,
    store: Store | None = None,
    env: Mapping[str, Value] | None = None,
    *,
    reuse: Trace = (),
    limit: int = DEFAULT_LIMIT,
) -> Execution:
    """Run `program` on the tracing machine. The arguments are those of `run_reference`.

    Its memo points may match those in `reuse`, the trace of an earlier run. The result is then
    right only if that run was compositionally store agnostic, as one of `to_dps(program)` is.
    """
    store = checked_store(store)
    env = checked_env(program, env, store)
    return _Machine(store, reuse, limit).run(env, program.expression)


def propagate(trace: Trace, store: Store, *, limit: int = DEFAULT_LIMIT) -> Execution:
    """Replay `trace` over another initial store, evaluating again where a read has changed.

    The result is right only if the traced run was compositionally store agnostic, as one of
    `to_dps(program)` is. If not, a changed return value is missed (section 4.1).

    Raises:
        StuckError: A fresh run would be stuck, or a changed read has no update point around it.
    """
    if not isinstance(trace, tuple) or not trace or not isinstance(trace[-1], PopAction):
        raise TypeError("propagate takes the trace of an execution from run_tracing or propagate")
    return _Machine(checked_store(store), trace, limit).run({}, None)


class _Configuration(NamedTuple):
    context: Context
    reuse: Reuse
    store: Store
    stack: tuple[tuple[Env, str], ...]
    env: Env
    command: Expression | tuple[Value, ...] | None
    """None is the command `prop`."""
    steps: Link[str] | None = None
    fallbacks: Link[_Configuration | None] = Link(None, None)
    """For the start and for each ⊞, innermost first, where to go back to from a changed read."""

    def by(self, rule: str) -> _Configuration:
        return self._replace(steps=Link(rule, self.steps))

    def falling_back_to(self, other: _Configuration) -> _Configuration:
        outer = self.fallbacks.rest
        return self._replace(fallbacks=Link(other._replace(fallbacks=Link(None, outer)), outer))


_MIRRORS = {"R.6/S.1": "E.1", "R.6/S.2": "E.2", "R.6/S.3": "E.3", "R.7": "E.4", "R.8": "E.5"}
_MIRRORS |= {"R.9": "E.6", "R.10": "E.7", "R.11": "E.8"}


class _Machine:
    def __init__(self, store: Store, reuse: Trace, limit: int) -> None:
        self._store, self._reuse, self._budget = store, reuse, Budget(limit)
        old = list(all_actions(reuse))
        self._memos = {action for action in old if isinstance(action, MemoAction)}
        allocated = {action.location for action in old if isinstance(action, AllocAction)}
        if both := allocated & store.keys():
            raise ValueError(
                f"the trace allocates {min(both)}, which is in the store; "
                "edit the store that the run began with, not the one that it left"
            )
        self._allocate = Allocator([*store, *allocated], self._budget)

    def run(self, env: Env, command: Expression | None) -> Execution:
        c = _Configuration(None, linked(self._reuse), self._store, (), env, command)
        while True:
            self._budget.spend()
            if c.command is None:
                c = _propagate(c)
            elif isinstance(c.command, Memo):
                c = self._memo(c, c.command)
            elif isinstance(c.command, Expression) or is_evaluating(c.context):
                c = self._evaluate(c)
            else:
                # P.8, like the end of a run, needs all that is left of the old trace to be undone.
                values, behind = c.command, c.context
                while c.reuse is not None or c.context is not behind:
                    c = self._undo(c)
                context, _, trace = rewind(c.context, None)
                if context is None:
                    steps = tuple(unlinked(c.steps))[::-1]
                    return Execution(values, c.store, tuple(self._store), steps, trace)
                assert isinstance(context.first, Propagating)
                assert c.fallbacks.rest is not None
                c = c.by("P.8")._replace(
                    context=Link(PushAction(trace), context.rest),
                    reuse=context.first.rest,
                    command=None,
                    fallbacks=c.fallbacks.rest,
                )

    def _evaluate(self, c: _Configuration) -> _Configuration:
        """E.0 to E.8: take the reference machine's step, and record it."""
        assert c.command is not None
        rule, state, effect = step(State(c.store, c.stack, c.env, c.command), self._allocate)
        context, reuse = c.context, c.reuse
        entry: Action | Evaluating | None = effect
        if isinstance(c.command, Memo | Update):
            entry = _snapshot(c.command, c.env)
        elif rule == "R.9":
            entry = Evaluating()
        elif isinstance(state.command, tuple):
            entry = PopAction(state.command)
        elif rule == "R.11":
            marked, reuse, trace = rewind(context, reuse)
            assert marked is not None
            context, entry = marked.rest, PushAction(trace)
        context = context if entry is None else Link(entry, context)
        steps = Link(_MIRRORS.get(rule, "E.0"), c.steps)
        return _Configuration(context, reuse, *state, steps, c.fallbacks)

    def _memo(self, start: _Configuration, point: Memo) -> _Configuration:
        """E.P, after undoing up to the first match. E.4 if there is none."""
        evaluated, wanted, c = self._evaluate(start), _snapshot(point, start.env), start
        if wanted not in self._memos:
            return evaluated
        # A match inside a subtrace leaves a ⊟ behind the focus, which only E.8 can rewind past.
        may_descend = is_evaluating(c.context)
        while c.reuse is not None or c.context is not start.context:
            if c.reuse and c.reuse.first == wanted and (may_descend or c.context is start.context):
                c = c._replace(context=Link(wanted, c.context), reuse=c.reuse.rest)
                return c._replace(env={}, command=None).by("E.P").falling_back_to(evaluated)
            c = self._undo(c)
        return evaluated

    def _undo(self, c: _Configuration) -> _Configuration:
        self._budget.spend()
        if c.reuse is None:
            assert c.context is not None
            assert isinstance(c.context.first, Undoing)
            return c._replace(context=c.context.rest, reuse=c.context.first.rest).by("U.4")
        action, rest = c.reuse
        if isinstance(action, PushAction):
            context: Context = Link(Undoing(rest), c.context)
            return c._replace(context=context, reuse=linked(action.trace)).by("U.3")
        # Garbage needs no mark: the location is not in this run's store, and is never handed out.
        return c._replace(reuse=rest).by("U.1" if isinstance(action, AllocAction) else "U.2")


def _snapshot(point: Memo | Update, env: Env) -> MemoAction | UpdateAction:
    bindings = tuple((name, env[name]) for name in live(point.free, env))
    return (MemoAction if isinstance(point, Memo) else UpdateAction)(bindings, point.body)


def _propagate(c: _Configuration) -> _Configuration:
    """P.1 to P.7, or the way back to a P.E or an E.4."""
    assert c.reuse is not None
    action, rest = c.reuse
    passed = c._replace(context=Link(action, c.context), reuse=rest)
    match action:
        case AllocAction():
            return passed._replace(store=performed(c.store, action)).by("P.1")
        case ReadAction(location, offset, value):
            if tuple(c.store.get(location, ())[offset : offset + 1]) == (value,):
                return passed.by("P.2")
            if c.fallbacks.first is None:
                raise StuckError(
                    f"{location}[{offset}] has changed, and no update point guards its read; "
                    "put `update` before it"
                )
            return c.fallbacks.first
        case WriteAction():
            return passed._replace(store=performed(c.store, action)).by("P.3")
        case MemoAction():
            return passed.by("P.4")
        case UpdateAction(env, body):
            again = passed._replace(env=dict(env), command=body).by("P.E")
            return passed.by("P.5").falling_back_to(again)
        case PushAction(trace):
            return c.by("P.6")._replace(
                context=Link(Propagating(rest), c.context),
                reuse=linked(trace),
                fallbacks=Link(c.fallbacks.first, c.fallbacks),
            )
        case PopAction(values):
            return passed._replace(command=values).by("P.7")
