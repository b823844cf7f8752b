"""Taking from quotas: the limits and rates that hold over all processes.

On the server either is a sorted set of *tokens*, each scored with the time at which it stops
counting. A limit's token is a slot, which the heartbeat renews and its holder gives back. A rate's
token is a start, which counts for `per` seconds.

The server cannot know when its reply reaches the caller. So a new token counts for a *margin*
longer, a caller uses it only if it comes within that margin, and a start is then reported, to count
from the report. A start therefore never stops counting sooner than `per` after it really happened.

The tasks that want the same quotas stand in one `Line`, whose own task talks to the server for
them all. A caller only ever waits for an event, so its cancellation cannot cut a call short.
"""

from __future__ import annotations

import itertools
import math
import secrets
from collections import OrderedDict
from collections.abc import Iterable
from contextlib import nullcontext
from typing import NamedTuple
from weakref import WeakValueDictionary

import anyio
from anyio.lowlevel import checkpoint_if_cancelled

from .. import LvishError, UsageError
from ._doorbell import Doorbell
from ._errors import StoreError, echo
from ._link import Link
from ._names import Names
from ._script import Argument, Script

_SCRIPT = Script("quota")
_MOST_PER_CALL = 256
_LEAST_MARGIN = 0.25
_PARTING = 1.0


def microseconds(seconds: float) -> int:
    return math.ceil(seconds * 1e6)


class Quota(NamedTuple):
    key: bytes
    n: int
    span: float
    """The lease of a limit, or the window of a rate."""


class _Turn:
    """One caller's wait for a token."""

    def __init__(self) -> None:
        self.over = anyio.Event()
        self.token = b""
        self.asked_at = self.usable_until = 0.0
        self.error: LvishError | None = None


class Line:
    """This process's claim on `quotas`, which are limits if `leased`, and otherwise rates."""

    def __init__(self, names: Names, quotas: tuple[Quota, ...], leased: bool) -> None:
        self._names = names
        self._leased = leased
        self._keys = [q.key + part for q in quotas for part in (b"", b":line", b":bell")]
        self._terms = (int(leased), *(x for q in quotas for x in (q.n, microseconds(q.span))))
        self._span = min(quota.span for quota in quotas)
        self._most = min(_MOST_PER_CALL, *(quota.n for quota in quotas))
        self._id = secrets.token_hex(8).encode()
        self._serials = itertools.count()
        self._margin = _LEAST_MARGIN
        self._ticket = b"0"  # When it began to wait, by the server's clock, or 0 if it does not.
        self._turns: OrderedDict[_Turn, None] = OrderedDict()
        self._held: set[bytes] = set()
        self._dropped: set[bytes] = set()
        self._stamped: set[bytes] = set()
        self._running = self._asking = False
        self._news = anyio.Event()
        self._answered = anyio.Event()

    async def take(self) -> bytes:
        """Wait for a token, which must go to `drop` or `stamp` before the next await."""
        self._names.require_usable()
        await checkpoint_if_cancelled()
        for attempt in itertools.count():
            turn = _Turn()
            self._turns[turn] = None
            self._turns.move_to_end(turn, last=not attempt)
            if self._ticket == b"0":
                self._poke()
            try:
                await turn.over.wait()
            except BaseException:
                self._turns.pop(turn, None)
                if turn.token:
                    self.drop(turn.token)
                elif not self._turns:
                    self._news.set()
                raise
            if turn.error is not None:
                raise echo(turn.error)
            now = anyio.current_time()
            self._margin = max(_LEAST_MARGIN, 2 * (now - turn.asked_at))
            if now <= turn.usable_until:
                break
            self.drop(turn.token)
            self._names.require_usable()
        return turn.token

    def drop(self, token: bytes) -> None:
        self._held.remove(token)
        self._dropped.add(token)
        self._news.set()

    def stamp(self, token: bytes) -> None:
        self._held.remove(token)
        self._stamped.add(token)
        self._news.set()

    async def release(self, token: bytes) -> None:
        """Drop `token`, and give the server a moment to hear of it."""
        self.drop(token)
        with anyio.move_on_after(_PARTING, shield=True):
            while self._running and token in self._dropped:
                await self._answered.wait()

    async def settle(self) -> None:
        while self._running and (self._asking or self._dropped or self._stamped):
            await self._answered.wait()

    async def call(self, link: Link, verb: bytes, *arguments: Argument) -> None:
        since = anyio.current_time()
        await _SCRIPT.run(link, since, self._keys, lambda: (verb, *self._terms, *arguments))

    def _poke(self) -> None:
        self._news.set()
        if not self._running:
            self._running = True
            self._names.follower.tasks.start_soon(self._run)

    async def _run(self) -> None:
        names = self._names
        bells = [Doorbell(names.follower, key, self._ring) for key in self._keys[2::3]]
        restamp_at = anyio.current_time() + self._span
        try:
            with (
                names.heartbeat.renewing(self._span, self._renew) if self._leased else nullcontext()
            ):
                while self._turns or self._held or self._must_report():
                    self._news = anyio.Event()
                    if self._leased and anyio.current_time() >= restamp_at:
                        # Brings back the slots that expired while this process was suspended.
                        self._stamped |= self._held
                        restamp_at = anyio.current_time() + self._span
                    wait = await self._ask() if self._turns or self._must_report() else self._span
                    if self._ticket != b"0":
                        for bell in bells:
                            bell.arm()
                    if self._turns or self._held:
                        with anyio.move_on_after(wait):
                            await self._news.wait()
        except UsageError:
            pass  # The store has closed.
        finally:
            self._running = False
            for bell in bells:
                bell.disarm()
            self._answered.set()
            self._answered = anyio.Event()
            self._refuse(
                UsageError(f"the store on {names.link.address} was closed during this wait")
            )

    def _ring(self) -> None:
        self._news.set()

    def _must_report(self) -> bool:
        return bool(self._dropped or self._stamped or self._ticket != b"0")

    async def _renew(self, link: Link) -> None:
        if held := self._held.copy():
            await self.call(link, b"renew", *held)

    async def _ask(self) -> float:
        """Report and ask once. Return how long to wait before asking again, if there is no news."""
        want = min(len(self._turns), self._most)
        stem = b"%b:%d:" % (self._id, next(self._serials))
        dropped, stamped, margin = tuple(self._dropped), tuple(self._stamped), self._margin
        request = (self._id, stem, want, microseconds(margin), self._ticket, len(dropped))
        asked_at = anyio.current_time()

        def arguments() -> tuple[Argument, ...]:
            nonlocal asked_at
            asked_at = anyio.current_time()
            return (b"take", *self._terms, *request, *dropped, *set(stamped).difference(dropped))

        self._asking = True
        try:
            reply = await _SCRIPT.run(self._names.link, asked_at, self._keys, arguments)
        except StoreError as error:
            self._refuse(error)  # What could not be reported runs out by itself.
            reply = (0, b"0", 0)
        self._asking = False
        self._dropped.difference_update(dropped)
        self._stamped.difference_update(stamped)
        granted, self._ticket, wait = reply
        for number in range(1, granted + 1):
            self._hand_out(b"%b%d" % (stem, number), asked_at, margin)
        self._answered.set()
        self._answered = anyio.Event()
        if self._ticket != b"0":
            return float(wait / 1e6)
        return 0 if self._turns else self._span

    def _hand_out(self, token: bytes, asked_at: float, margin: float) -> None:
        self._held.add(token)
        if not self._turns:
            self.drop(token)
            return
        turn, _ = self._turns.popitem(last=False)
        turn.token, turn.asked_at = token, asked_at
        # A slot may be used for as long as the heartbeat is sure to be in time for it.
        turn.usable_until = asked_at + margin + (self._span / 2 if self._leased else 0)
        turn.over.set()

    def _refuse(self, error: LvishError) -> None:
        for turn in self._turns:
            turn.error = error
            turn.over.set()
        self._turns.clear()


class Lines:
    """A store's lines: one for each combination of quotas that is in use."""

    def __init__(self, names: Names) -> None:
        self.names = names
        self._lines: WeakValueDictionary[tuple[Quota, ...], Line] = WeakValueDictionary()

    def line(self, quotas: Iterable[Quota], *, leased: bool) -> Line:
        # Of two with one key, the stricter is sorted last, and so is kept.
        combination = tuple({q.key: q for q in sorted(quotas, reverse=True)}.values())
        if (line := self._lines.get(combination)) is None:
            line = self._lines[combination] = Line(self.names, combination, leased)
        return line

    async def settle(self) -> None:
        """Give the server a moment to hear what the lines have yet to tell it."""
        with anyio.move_on_after(_PARTING, shield=True):
            for line in list(self._lines.values()):
                await line.settle()
