"""Site calls: the chain of policies that each goes through, and the making of one attempt.

A call goes down its site's **policies** in order, and needs no task until it has passed them all.
A policy lets it pass, makes it wait, or ends it. On the way it can leave two things with the call:
a **hold**, such as a slot or a place in a queue, which is released when the attempt ends however it
ends; and a **review**, which sees the outcome on its way back, and may send the call round again.

A call that has passed is *dispatched* to a task, where its site's **wrappers** surround the code. A
kill takes its token away at once, but it keeps its holds until its code has ended.
"""

from __future__ import annotations

import inspect
import math
import types
from collections.abc import Awaitable, Callable, Generator, Iterable
from contextvars import ContextVar
from typing import Protocol, TypeAlias

import anyio
import attrs

from ..._backend.interrupts import interruptible, protected
from ..._messages import brief
from .backlogs import Backlog
from .discards import Discard, owned
from .identity import Identity
from .ledger import Deed, next_stamp
from .matching import Misuse, is_instance
from .places import BatchPlace, Place, base_at, current_base
from .spelling import explain_unpacking, spell_call
from .tokens import Group, Token
from .variables import Args, Kwargs

NOTHING = object()
"""In place of the result of a call that failed or was killed."""

Review: TypeAlias = "Callable[[Call, object, Exception | None], bool]"
"""Gets a call, its result and its error, and returns whether it keeps the call."""
_Reviews: TypeAlias = "tuple[Review, _Reviews] | None"
Attempt: TypeAlias = "Callable[[Call], Awaitable[object]]"
Wrapper: TypeAlias = Callable[[Attempt], Attempt]

instruments: list[Wrapper] = []
"""Wrappers for every attempt in the process."""

current_id: ContextVar[list[str] | None] = ContextVar("lvish.orc.call_id", default=None)
"""The running call's id, in a list that is empty until someone asks."""


class Policy(Protocol):
    def admit(self, call: Call, /) -> bool:
        """Return whether `call` goes on now. If not, it must be resumed or ended."""


class Hold(Protocol):
    def release(self, call: Call, /) -> Iterable[Call]:
        """Let go, and return the calls that can now be resumed."""


def invoke(call: Call) -> Awaitable[object]:
    """The innermost attempt: the site's own code."""
    call.began()
    try:
        started = call.callee.fn(*call.args, **call.kwargs)
    except TypeError as error:
        if len(call.args) == 1 and not call.kwargs:
            explain_unpacking(error, call.callee.fn, call.args[0])
        raise
    if type(started) is not types.CoroutineType and not inspect.isawaitable(started):
        raise Misuse(
            f"the site {call!r} returned {brief(started)}, which cannot be awaited; define it "
            "with `async def`, or give a plain function an executor="
        )
    return started


@attrs.frozen(eq=False)
class Callee:
    """What the engine knows of a site.

    Attributes:
        limited: Its calls take turns in the same tasks.
        attempt: `invoke`, within the site's wrappers.
        entrance: A wrapper outside even the instruments, for a wait that needs a task.
        kept: Gives the result that a call with some arguments would get at once, or `NOTHING`.
    """

    name: str
    fn: Callable[..., object]
    policies: tuple[Policy, ...] = ()
    limited: bool = False
    halts_on: tuple[type[Exception], ...] = ()
    discard: Discard = None
    undo: Callable[[object], object] | None = None
    attempt: Attempt = invoke
    entrance: Wrapper | None = None
    identity: Identity | None = None
    kept: Callable[[Args, Kwargs], object] | None = None


class Call:
    """A call in the run of `group`. A subclass says who gets the outcome.

    Attributes:
        wanted: The call has not been killed.
        cut_short: Its last attempt raised while it was being cancelled.
        place: In a journal's block, the place of what the site's code does.
        stage: The index of the next policy.
        begun: How many times the site's code has been started for it.
        beginning: Called at the next of those times.
        must_finish: Once begun, an attempt is left to finish.
        unstoppable: Its outcome is on its way, and a kill only makes that unwanted.
    """

    __slots__ = (
        "_delay",
        "_dispatched",
        "_ended",
        "_own_scope",
        "_reviews",
        "_scope",
        "_weight",
        "args",
        "backlogs",
        "beginning",
        "begun",
        "callee",
        "cut_short",
        "group",
        "holds",
        "id",
        "kwargs",
        "must_finish",
        "place",
        "run",
        "stage",
        "unstoppable",
        "wanted",
    )

    _own_scope: anyio.CancelScope

    def __init__(
        self,
        group: Group,
        backlogs: tuple[Backlog, ...],
        callee: Callee,
        args: Args,
        kwargs: Kwargs,
    ) -> None:
        self.group, self.backlogs = group, backlogs
        self.callee, self.args, self.kwargs = callee, args, kwargs
        self.run = run = group.run
        run.outside += 1
        self.holds: tuple[Hold, ...] = ()
        self._reviews: _Reviews = None
        self._scope: anyio.CancelScope | None = None
        self.beginning: Callable[[], object] | None = None
        self.id: list[str] = []
        self.place: Place | None = None
        self.stage = self.begun = self._weight = 0
        self._delay = 0.0
        self.wanted = True
        self._dispatched = self._ended = False
        self.cut_short = self.must_finish = self.unstoppable = False

    @property
    def name(self) -> str:
        return self.callee.name

    @property
    def never_left_queue(self) -> bool:
        return not self.begun and (self._weight > 0 or not self._dispatched)

    def __repr__(self) -> str:
        return spell_call(self.callee.name, self.args, self.kwargs)

    # The way down

    def proceed(self) -> None:
        """Go through the remaining policies, and then to a task."""
        run, callee = self.run, self.callee
        if self._ended or run.stopping:
            return
        if self._weight:
            self.weigh(0)
        try:
            for policy in callee.policies[self.stage :] if self.stage else callee.policies:
                self.stage += 1
                if not policy.admit(self):
                    return
        except Exception as error:
            self.end(NOTHING, error)
            return
        self._dispatched = True
        if run.reporter is not None:
            self._delay = run.reporter.call(self)
        if callee.limited:
            (run.pools.get(callee) or run.add_pool(callee, callee.name)).submit(self)
        else:
            self._own_scope = run.tasks.start_soon(self.make, name=callee.name)

    def review_with(self, review: Review) -> None:
        self._reviews = (review, self._reviews)

    def weigh(self, weight: int) -> None:
        """Set what the call weighs on its backlogs, for as long as it waits."""
        change, self._weight = weight - self._weight, weight
        for backlog in self.backlogs:
            backlog.weigh(change)

    def resume(self) -> None:
        """End a wait. Any task may call this."""
        self.run.chore(self.proceed)

    # The attempt

    @protected
    @types.coroutine
    def make(
        self, scope: anyio.CancelScope | None = None, ending: Callable[[], None] | None = None, /
    ) -> Generator[object, object, bool]:
        """Await the site's function, with each of its steps run in a context of its own.

        The arguments are a worker's. Without them, the task was started for this call alone.
        """
        if not self._dispatched:  # It was stopped while this task was on its way.
            if ending is not None:
                ending()
            return True
        self._scope = scope or self._own_scope
        in_context = self.run.context.copy().run
        coroutine = self._attempt()
        waited = False
        try:
            request = in_context(coroutine.send, None)
            waited = True
            while True:
                try:
                    message = yield request
                except BaseException as error:
                    thrown = [error]
                else:
                    request = in_context(coroutine.send, message)
                    continue
                # Outside the handler, so that the site does not see an exception being handled.
                request = in_context(coroutine.throw, thrown.pop())
        except StopIteration as done:
            result = done.value
        except Exception as error:
            self.cut_short = anyio.current_effective_deadline() == -math.inf
            self._attempted(NOTHING, error, ending)
            return waited
        except BaseException:
            self._attempted(NOTHING, None, None)
            raise
        self._attempted(result, None, ending)
        return waited

    @interruptible
    async def _attempt(self) -> object:
        if self._delay:
            await anyio.sleep(self._delay)
        self.enter()
        attempt = self.callee.attempt
        for wrap in instruments:
            attempt = wrap(attempt)
        if self.callee.entrance is not None:
            attempt = self.callee.entrance(attempt)
        return await attempt(self)

    def enter(self) -> None:
        """Set the context variables of an attempt."""
        current_id.set(self.id)
        if self.place is not None:
            _enter_place(self.place, self.id)

    def deed(self, result: object) -> Deed:
        """What a saga keeps of this call."""
        return Deed(self.callee, result, next_stamp())

    def began(self) -> None:
        """The site's code is about to get the arguments."""
        self.begun += 1
        self.unstoppable = self.must_finish
        if (beginning := self.beginning) is not None:
            self.beginning = None
            beginning()

    def _attempted(
        self, result: object, error: Exception | None, ending: Callable[[], None] | None
    ) -> None:
        self._scope = None
        if ending is not None:
            ending()
        if result is not NOTHING or error is not None:
            self._dispatched = False
            if self.wanted and (reporter := self.run.reporter) is not None:
                reporter.end(
                    *("response", self, result) if error is None else ("halt", self, error)
                )
        # A cancellation may have come before the driver has seen it, and then no heir may start.
        cancelled = result is NOTHING and (error is None or self.cut_short)
        self.end(result, error, here=not cancelled)

    # The way back

    def end(self, result: object, error: Exception | None = None, *, here: bool = False) -> None:
        """Hand the outcome to the reviews and then to the caller, and release the holds.

        `here` says that this is the call's own task, which the next call in line may take over.
        """
        if self._ended:
            return
        if self._weight:
            self.weigh(0)
        holds, self.holds = self.holds, ()
        self.unstoppable = False
        while self._reviews is not None:
            review, self._reviews = self._reviews
            try:
                if review(self, result, error):
                    break
            except Exception as worse:
                result, error = NOTHING, worse
        else:
            self._ended = True
            holds = self.conclude(result, error, holds)
        del error  # It may have this frame in its traceback.
        # Last, so that a call that the outcome kills never starts.
        self.release(holds, here)

    def release(self, holds: tuple[Hold, ...], here: bool) -> None:
        for hold in holds:
            for heir in hold.release(self):
                if here and heir.run is self.run:
                    heir.proceed()
                else:
                    heir.resume()

    def conclude(
        self, result: object, error: Exception | None, holds: tuple[Hold, ...]
    ) -> tuple[Hold, ...]:
        """Deliver the last outcome, and return those of `holds` that can be released now."""
        self.deliver(result, error)
        self.run.one_less_outside()
        return holds

    def deliver(self, result: object, error: Exception | None) -> None:
        """Take the last outcome. With neither a result nor an error, the call was cancelled."""
        raise NotImplementedError

    def fails(self, error: Exception) -> bool:
        """Fail the group, whose catcher then kills this call, unless the site halts on `error`."""
        if is_instance(error, self.callee.halts_on):
            return False
        self.group.fail(TypeError(*error.args) if type(error) is Misuse else error)
        return True

    def kill(self) -> None:
        self.wanted = False
        if self._dispatched:
            self.run.chore(self._stop)
            if self.run.reporter is not None:
                self.run.reporter.end("kill", self, None)
        elif not self.unstoppable:
            self.end(NOTHING)

    def _stop(self) -> None:
        if self._scope is None:
            self._dispatched = False
            self.end(NOTHING)
        elif not self.run.over:  # Then one cancellation of the run's task group does for all.
            self._scope.cancel()


def enter_together(calls: list[Call], shared_id: list[str]) -> None:
    """As `Call.enter`, for one attempt that is made for all of `calls`."""
    current_id.set(shared_id)
    places = [call.place for call in calls if call.place is not None]
    if places and len(places) == len(calls):
        _enter_place(BatchPlace(places), shared_id)
    else:
        current_base.set(None)


def _enter_place(place: Place, call_id: list[str]) -> None:
    call_id[:] = [place.digest.hex()]
    current_base.set(base_at(place, shared=True))


class TokenCall(Call):
    """A call whose result `token` publishes. Making one starts it."""

    __slots__ = ("_owed", "_token")

    def __init__(
        self, callee: Callee, token: Token, args: Args, kwargs: Kwargs, place: Place | None = None
    ) -> None:
        Call.__init__(self, token.group, token.backlogs, callee, args, kwargs)
        self._token, self.place = token, place
        # An argument that is to be discarded if it gets neither to the site's code nor an answer.
        self._owed, token.value = token.value, None
        token.group.members[self] = None
        self.proceed()

    def kill(self) -> None:
        self._token.halt()
        Call.kill(self)

    def deliver(self, result: object, error: Exception | None) -> None:
        if self._owed is not None and result is NOTHING and not self.begun:
            self.run.discard(self._owed)
        if result is not NOTHING:
            if self.callee.discard is not None:
                result = owned(result, self.callee.discard)
            if self.wanted:
                del self.group.members[self]
                self._token.value = result
                self._token.publish()
            else:
                self.run.discard(result)
        elif error is not None and not self.fails(error) and self.wanted:
            self.group.account.add(self, error)
            del self.group.members[self]
            self._token.halt()


class StartedCall(TokenCall):
    """The call of a step that returned a coroutine, which must be closed if it never runs."""

    __slots__ = ("_started",)

    def __init__(
        self, token: Token, name: str, argument: object, started: Awaitable[object]
    ) -> None:
        self._started = started
        place = token.place
        if place is not None:
            label = getattr(started, "__name__", name).encode(errors="replace")
            place = Place(place.book, place.next_key(b"a" + label), place)
        super().__init__(Callee(name, lambda _: started), token, (argument,), {}, place)

    def deliver(self, result: object, error: Exception | None) -> None:
        if inspect.iscoroutine(self._started):
            self._started.close()
        super().deliver(result, error)
