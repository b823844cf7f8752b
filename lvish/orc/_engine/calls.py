"""Site calls: the chain of policies that each goes through, and the making of one attempt.

A call goes down its site's **policies** in order, and needs no task until it has passed them all.
A policy lets it pass, makes it wait, or ends it. On the way it can leave two things with the call:
a **hold**, such as a slot or a place in a queue, which is released when the attempt ends however it
ends; and a **review**, which sees the outcome on its way back, and may send the call round again.

A call that has passed is *dispatched* to a task. A kill takes its token away at once, but it keeps
its holds until its code has ended.
"""

from __future__ import annotations

import inspect
import types
from collections.abc import Awaitable, Callable, Generator, Iterable
from functools import partial
from typing import Protocol, TypeAlias

import anyio
import attrs

from ..._backend.interrupts import interruptible, protected
from ..._messages import brief
from .backlogs import Backlog
from .discards import Owned
from .spelling import spell_call
from .tokens import Group, Token
from .variables import Args, Kwargs

NOTHING = object()
"""In place of the result of a call that failed or was killed."""

Review: TypeAlias = "Callable[[Call, object, Exception | None], bool]"
"""Gets a call, its result and its error, and returns whether it keeps the call."""
_Reviews: TypeAlias = "tuple[Review, _Reviews] | None"


class Policy(Protocol):
    def admit(self, call: Call, /) -> bool:
        """Return whether `call` goes on now. If not, it must be resumed or ended."""


class Hold(Protocol):
    def release(self, call: Call, /) -> Iterable[Call]:
        """Let go, and return the calls that can now be resumed."""


@attrs.frozen(eq=False)
class Callee:
    """What the engine knows of a site. The calls of a `limited` one take turns in its tasks."""

    name: str
    fn: Callable[..., object]
    policies: tuple[Policy, ...] = ()
    limited: bool = False
    halts_on: tuple[type[Exception], ...] = ()
    discard: Callable[[object], object] | None = None


class Call:
    """A call in the run of `group`. A subclass says who gets the outcome.

    Attributes:
        wanted: The call has not been killed.
        stage: The index of the next policy.
    """

    __slots__ = (
        "_delay",
        "_dispatched",
        "_ended",
        "_reviews",
        "_scope",
        "_weight",
        "args",
        "backlogs",
        "callee",
        "group",
        "holds",
        "kwargs",
        "run",
        "stage",
        "wanted",
    )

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
        self.stage = self._weight = 0
        self._delay = 0.0
        self.wanted = True
        self._dispatched = self._ended = False

    @property
    def name(self) -> str:
        return self.callee.name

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
            own: list[anyio.CancelScope] = []
            own.append(run.tasks.start_soon(self._work_alone, own, name=callee.name))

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
    async def _work_alone(self, own: list[anyio.CancelScope]) -> None:
        await self.make(own[0], None)

    @types.coroutine
    def make(
        self, scope: anyio.CancelScope, ending: Callable[[], None] | None, /
    ) -> Generator[object, object, bool]:
        """Await the site's function, with each of its steps run in a context of its own."""
        if not self._dispatched:  # It was stopped while this task was on its way.
            if ending is not None:
                ending()
            return True
        self._scope = scope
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
        self.began()
        started = self.callee.fn(*self.args, **self.kwargs)
        if type(started) is not types.CoroutineType and not inspect.isawaitable(started):
            raise Misuse(
                f"the site {self!r} returned {brief(started)}, which cannot be awaited; define it "
                "with `async def`, or give a plain function an executor="
            )
        return await started

    def began(self) -> None:
        """The site's code is about to get the arguments."""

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
        self.end(result, error, here=True)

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
        while self._reviews is not None:
            review, self._reviews = self._reviews
            try:
                if review(self, result, error):
                    break
            except Exception as worse:
                result, error = NOTHING, worse
        else:
            self._ended = True
            self.deliver(result, error)
            self.run.one_less_outside()
        del error  # It may have this frame in its traceback.
        # Last, so that a call that the outcome kills never starts.
        for hold in holds:
            for heir in hold.release(self):
                if here and heir.run is self.run:
                    heir.proceed()
                else:
                    heir.resume()

    def deliver(self, result: object, error: Exception | None) -> None:
        """Take the last outcome. With neither a result nor an error, the call was cancelled."""
        raise NotImplementedError

    def kill(self) -> None:
        self.wanted = False
        if self._dispatched:
            self.run.chore(self._stop)
            if self.run.reporter is not None:
                self.run.reporter.end("kill", self, None)
        else:
            self.end(NOTHING)

    def _stop(self) -> None:
        if self._scope is None:
            self._dispatched = False
            self.end(NOTHING)
        elif not self.run.over:  # Then one cancellation of the run's task group does for all.
            self._scope.cancel()


class Misuse(Exception):
    """Stands for a `TypeError` that `halts_on=Exception` must not hide."""


class TokenCall(Call):
    """A call whose result `token` publishes. Making one starts it."""

    __slots__ = ("_owed", "_token")

    def __init__(self, callee: Callee, token: Token, args: Args, kwargs: Kwargs) -> None:
        Call.__init__(self, token.group, token.backlogs, callee, args, kwargs)
        self._token = token
        # An argument that is to be discarded if the site's code never gets it.
        self._owed, token.value = token.value, None
        token.group.members[self] = None
        self.proceed()

    def began(self) -> None:
        self._owed = None

    def kill(self) -> None:
        self._token.halt()
        Call.kill(self)

    def deliver(self, result: object, error: Exception | None) -> None:
        if self._owed is not None:
            self.run.discard(self._owed)
        if result is not NOTHING:
            if self.callee.discard is not None:
                result = Owned(result, [partial(self.callee.discard, result)])
            if self.wanted:
                del self.group.members[self]
                self._token.value = result
                self._token.publish()
            else:
                self.run.discard(result)
        elif isinstance(error, Misuse):
            self.group.fail(TypeError(*error.args))
        elif isinstance(error, self.callee.halts_on):
            if self.wanted:
                self.group.account.add(self, error)
                del self.group.members[self]
                self._token.halt()
        elif error is not None:
            self.group.fail(error)  # Whatever takes that kills this call, and so halts its token.


class StartedCall(TokenCall):
    """The call of a step that returned a coroutine, which must be closed if it never runs."""

    __slots__ = ("_started",)

    def __init__(
        self, token: Token, name: str, argument: object, started: Awaitable[object]
    ) -> None:
        self._started = started
        super().__init__(Callee(name, lambda _: started), token, (argument,), {})

    def deliver(self, result: object, error: Exception | None) -> None:
        if inspect.iscoroutine(self._started):
            self._started.close()
        super().deliver(result, error)
