"""Tokens, groups and orders: the state of a run.

A **token** is one thread of an expression. It is in exactly one place: on the run's queue, parked
in a *member* of its group (a site call, a timer, ...), held for its turn, or anchoring a subgroup.
It carries `then`, the `seq` steps that its value still has to go through. To publish is to go on as
the next of those steps, so a tail call reuses its token. To **halt** is to cease to exist.

A **group** is a subexpression that can be killed, or whose end someone waits for. It counts its
tokens, and has halted when there are none. A value with no step left goes to the token's group,
which keeps it or hands it outwards. A failure goes outwards until a group catches it. Killing a
group kills its members at once. Its queued tokens are dropped when their turn comes.

An **order** is program order: a linked list of tokens, in which a fork goes just before its parent.
A value that reaches the order's group is held until its token is at the head.

Nothing here recurses or awaits, and only `Token.step` calls an expression's functions. So any task
of the run may publish or kill.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import TypeAlias

from .backlogs import Backlog, Paused, Recursion, weight_of_one
from .discards import Owned
from .halts import Account
from .places import Place
from .run import Member, Run

Action: TypeAlias = "Callable[[Token], Action | None]"
"""What a token does next. It may return what the same token does straight after that."""
Inside: TypeAlias = Mapping[object, tuple[Recursion, int]]
"""The definitions in whose bodies a token is, each with how deep it is nested in itself."""
Then: TypeAlias = "tuple[Action, Inside, Then] | None"

_WIDEST_FRONT = 16


class Token:
    __slots__ = (
        "action",
        "after",
        "backlogs",
        "before",
        "group",
        "held",
        "inside",
        "order",
        "place",
        "then",
        "value",
    )

    action: Action
    before: Token | Order
    after: Token | Order

    def __init__(
        self, group: Group, backlogs: tuple[Backlog, ...], inside: Inside, place: Place | None
    ) -> None:
        group.live += 1
        self.group = group
        self.backlogs = backlogs
        self.inside = inside
        self.place = place
        self.then: Then = None
        self.order: Order | None = None
        self.held = False
        self.value: object = None

    def offshoot(self, group: Group) -> Token:
        """Return a token in `group` that stems from this one, with no steps and in no order."""
        return Token(group, self.backlogs, self.inside, self.place)

    def fork(self) -> Token:
        """Return a twin, which comes just before this token in program order."""
        twin = Token(self.group, self.backlogs, self.inside, self.place)
        twin.then = self.then
        if self.order is not None:
            twin.order = self.order
            twin.before = before = self.before
            twin.after = self
            before.after = self.before = twin
        return twin

    def next(self, action: Action) -> None:
        """Go on ahead of the queue. Only for work that is sure to end, or others would starve."""
        self.action = action
        run = self.group.run
        run.steps.appendleft(self)
        if run.asleep is not None:
            run.wake()

    def later(self, action: Action) -> None:
        """Go on when all that is queued has had its turn."""
        self.action = action
        run = self.group.run
        run.steps.append(self)
        if run.asleep is not None:
            run.wake()

    def last(self, action: Action) -> None:
        """Go on when no step is left. For a source, which makes more work."""
        self.action = action
        run = self.group.run
        run.sources.append(self)
        if run.asleep is not None:
            run.wake()

    def step(self) -> None:
        """Take the queued action. One that raises must not have parked or moved the token."""
        if self.group.dead:
            self.drop()
            return
        action: Action | None = self.action
        try:
            while action is not None:
                action = action(self)
        except Exception as error:
            self.group.fail(error)
            self.drop()

    def publish(self) -> None:
        """Carry `value` outwards, to the next step or to the group that keeps it."""
        token: Token | None = self
        while token is not None:
            if token.then is not None:
                step, token.inside, token.then = token.then
                token.later(step)
                return
            token = token.group.accept(token)

    def halt(self) -> None:
        order = self.order
        if order is not None:
            self.order = None
            before = self.before
            before.after = after = self.after
            after.before = before
            if before is order and (after.held or order.paused):
                order.advance()
        group = self.group
        group.live -= 1
        if not group.live:
            group.emptied()

    def drop(self) -> None:
        """Halt a killed token, which may have been on its way with a result."""
        if type(self.value) is Owned:
            self.group.run.discard(self.value)
        self.halt()


class Order:
    """Both ends of a ring of tokens in program order.

    Attributes:
        holding: How many values it holds of each source.
        width: How many tokens at its front go on however many are held, so that calls overlap.
        paused: The sources that wait for a token to come near the front.
    """

    __slots__ = ("_weight", "after", "before", "holding", "paused", "width")

    held = False

    def __init__(self, first: Token, capacity: int | None) -> None:
        """`capacity` held values of one source fill its backlog. With None, no number does."""
        self.before: Token | Order = first
        self.after: Token | Order = first
        first.order = first.before = first.after = self
        self._weight = weight_of_one(capacity) if capacity else 0
        self.width = min(capacity or 0, _WIDEST_FRONT)
        self.holding: dict[Backlog, int] = {}
        self.paused: dict[Token, dict[Paused, None]] = {}

    def hold(self, token: Token) -> None:
        token.held = True
        if self._weight:
            for backlog in token.backlogs:
                self.holding[backlog] = self.holding.get(backlog, 0) + 1
                backlog.hold(self._weight)

    def _release(self, token: Token) -> None:
        token.held = False
        if self._weight:
            for backlog in token.backlogs:
                if count := self.holding.pop(backlog) - 1:
                    self.holding[backlog] = count
                backlog.hold(-self._weight)

    def front(self) -> list[Token]:
        """The first `width` tokens."""
        tokens: list[Token] = []
        token = self.after
        while isinstance(token, Token) and len(tokens) < self.width:
            tokens.append(token)
            token = token.after
        return tokens

    def advance(self) -> None:
        """There is a new head."""
        head = self.after
        if isinstance(head, Token) and head.held:
            self._release(head)
            head.next(Token.publish)
        elif self.paused:
            for token in self.front():
                for paused in tuple(self.paused.get(token, ())):
                    paused.resume()

    def drop_held(self) -> None:
        # From the back, so that no held token becomes the head.
        token = self.before
        while isinstance(token, Token):
            before = token.before
            if token.held:
                self._release(token)
                token.drop()
            token = before


class Group:
    """Takes its tokens' values one by one: as they arrive, or in its own program order."""

    __slots__ = ("account", "dead", "live", "members", "order", "run")

    run: Run
    account: Account
    live: int
    dead: bool
    order: Order | None
    members: dict[Member, None]

    def keep_order(self, first: Token, capacity: int | None) -> None:
        """Take values in program order. `first` is the group's first token."""
        self.order = Order(first, capacity)

    def accept(self, token: Token) -> Token | None:
        """Take `token.value`, and return the token that carries a value on outwards, if any."""
        order = self.order
        if order is not None and token.before is not order:
            order.hold(token)
            return None
        token.halt()
        onwards = self.take(token)
        token.value = None  # If that is a failure, its traceback leads back to this token.
        return onwards

    def take(self, token: Token) -> Token | None:
        """As `accept`, for a token whose turn has come. It has halted already."""
        raise NotImplementedError

    def fail(self, error: Exception) -> None:
        """Hand `error` to the nearest group that catches it, or else fail the run."""
        group = self
        while isinstance(group, Subgroup):
            try:
                if group.catch(error):
                    return
            except Exception as worse:
                error = worse
            group = group.anchor.group
        self.run.fail(error)

    def emptied(self) -> None:
        # A chore, because halting the anchor may empty the next group out, and so on.
        if not self.dead:
            self.run.chore(self._finish)

    def _finish(self) -> None:
        if not self.dead:
            self.halted()

    def halted(self) -> None:
        """All of the group's tokens have halted."""
        self.close()

    def close(self) -> None:
        """Kill all that is inside."""
        self.dead = True
        groups = [self]
        for group in groups:
            if group.order is not None:
                group.order.drop_held()
            group.closed()
            if members := group.members:
                group.members = {}
                for member in members:
                    member.kill()
                    if isinstance(member, Group):
                        groups.append(member)

    def closed(self) -> None:
        """The group has ended, in whatever way. Let go of what it holds."""


class Subgroup(Group):
    """A group within another, where its *anchor* stands for it."""

    __slots__ = ("anchor",)

    def __init__(self, anchor: Token) -> None:
        outer = anchor.group
        self.run = outer.run
        self.account = outer.account
        self.live = 0
        self.dead = False
        self.order = None
        self.members = {}
        self.anchor = anchor
        outer.members[self] = None

    def catch(self, error: Exception) -> bool:
        """Take a failure from inside, or return False. One may still come after the group's end."""
        return False

    def halted(self) -> None:
        self.close()
        self.anchor.halt()

    def close(self) -> None:
        """Kill all that is inside. What becomes of the anchor is up to the caller."""
        del self.anchor.group.members[self]
        Group.close(self)

    def kill(self) -> None:
        # Only the outer group's close() calls this, and it goes on to what is inside.
        self.dead = True
        self.anchor.halt()

    def conclude(self, value: object) -> Token:
        """Kill what is inside, and return the token that goes on outside with a last value."""
        self.close()
        self.anchor.value = value
        return self.anchor


class PassThrough(Subgroup):
    """A group that values pass straight through, keeping their place in program order."""

    __slots__ = ("published",)

    def __init__(self, token: Token) -> None:
        """Move `token` into the new group, and leave an anchor just behind it."""
        anchor = Token(token.group, token.backlogs, token.inside, token.place)
        anchor.then = token.then
        if token.order is not None:
            anchor.order = token.order
            anchor.before = token
            anchor.after = after = token.after
            token.after = after.before = anchor
        Subgroup.__init__(self, anchor)
        token.group.live -= 1
        token.group, token.then = self, None
        self.live = 1
        self.published = False

    def accept(self, token: Token) -> Token:
        self.published = True
        anchor = self.anchor
        token.group = outer = anchor.group
        token.then = anchor.then
        outer.live += 1
        self.live -= 1
        if not self.live:
            # With no token there is no member to kill, and this one keeps the outer group alive.
            del outer.members[self]
            self.dead = True
            self.closed()
            anchor.halt()
        return token


class Delay:
    """Parks `token` for `seconds`, and then takes `action`."""

    __slots__ = ("_action", "_timer", "_token")

    def __init__(self, token: Token, seconds: float, action: Action) -> None:
        self._token, self._action = token, action
        run = token.group.run
        self._timer = run.call_at(run.now() + seconds, self._ring)
        token.group.members[self] = None

    def _ring(self) -> None:
        token = self._token
        del token.group.members[self]
        token.action = self._action
        token.step()

    def kill(self) -> None:
        self._token.group.run.timers.cancel(self._timer)
        self._token.halt()
