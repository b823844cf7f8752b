"""`retry=`: calling again after an error."""

from __future__ import annotations

import math
import random
from collections.abc import Mapping
from datetime import UTC, datetime
from functools import partial

import anyio
import attrs

from ..._checks import require_count, require_seconds
from ..._messages import add_note
from .._engine.backlogs import READ_AHEAD, weight_of_one
from .._engine.calls import NOTHING, Call
from .._engine.matching import On, leaves, matcher
from .breaker import BreakerOpen
from .per_loop import PerLoop
from .rate import Rates

_WEIGHT = weight_of_one(READ_AHEAD)
# Seeded by the clock: machines differ, a run in virtual time repeats, and `random` is left alone.
_jitter = PerLoop(lambda: random.Random(anyio.current_time()))


@attrs.frozen(eq=False)
class Retry:
    """Call a site again when it raises one of `on`.

    Args:
        attempts: The most calls, the first included.
        on: Exception classes, or a function that says whether to retry an exception.
        backoff: The first wait in seconds, which doubles each time. Jitter takes up to half off.
        max_wait: The longest wait. A `Retry-After` that asks for more ends the retries.
    """

    attempts: int
    on: On
    backoff: float = 0.1
    max_wait: float = 60

    def __attrs_post_init__(self) -> None:
        require_count(self.attempts, "attempts", 1)
        matcher(self.on)
        require_seconds(self.backoff, "backoff")
        require_seconds(self.max_wait, "max_wait")


def next_wait(retry: Retry, failed: int, asked: float, chance: float) -> float | None:
    """The wait after `failed` attempts, or None if that was the last.

    `asked` is what the server asked for, and `chance` is from 0 to 1.
    """
    if failed >= retry.attempts or asked > retry.max_wait:
        return None
    longest = min(math.ldexp(retry.backoff, min(failed - 1, 64)), retry.max_wait)
    return max(asked, longest * (1 - chance / 2))


def retry_after(error: Exception) -> float:
    """The seconds that a `Retry-After` on an httpx or aiohttp error asks for, or else 0."""
    asked = 0.0
    for leaf in leaves(error):
        try:
            headers = getattr(getattr(leaf, "response", leaf), "headers", None)
            if headers is not None:
                asked = max(asked, _seconds_in(headers))
        except Exception:  # It is the server's text, on an object of any class.
            continue
    return asked


def _seconds_in(headers: Mapping[str, str]) -> float:
    text = headers.get("Retry-After") or headers["retry-after"]
    try:
        return float(text)
    except ValueError:
        # By the server's own clock, since ours may differ.
        sent = _date(headers.get("Date", "")) or datetime.now(UTC)
        return ((_date(text) or sent) - sent).total_seconds()


def _date(text: str) -> datetime | None:
    from email.utils import parsedate_to_datetime  # Slow to load, and seldom needed.

    try:
        date = parsedate_to_datetime(text)
    except ValueError:
        return None
    return date if date.tzinfo else date.replace(tzinfo=UTC)


class Retries:
    def __init__(self, retry: Retry, rates: Rates | None) -> None:
        self._retry, self._rates = retry, rates
        self._matches = matcher(retry.on)

    def admit(self, call: Call) -> bool:
        call.review_with(self._review)
        return True

    def hold_back_for(self, error: Exception) -> float:
        """The seconds for which `error` stops all of the site's calls."""
        asked = retry_after(error) if self._matches(error) else 0
        return asked if asked <= self._retry.max_wait else 0

    def _review(
        self,
        call: Call,
        _: object,
        error: Exception | None,
        attempts: int = 1,
        earlier: Exception | None = None,
    ) -> bool:
        if error is None:
            return False
        if refused := earlier is not None and type(error) is BreakerOpen:
            # Or nobody would learn what the service said.
            error.__cause__ = error.__cause__ or earlier
        if not self._matches(error):
            if attempts > 1 and not refused:
                add_note(error, f"{call.name} failed after {attempts} attempts")
            return False
        run, asked = call.run, retry_after(error)
        if self._rates is not None and 0 < asked <= self._retry.max_wait:
            self._rates.hold_back(call, run.now() + asked)
        wait = next_wait(self._retry, attempts, asked, _jitter.of(run.loop).random())
        if wait is None:
            note = f"{call.name} failed after {attempts} attempt{'s' * (attempts > 1)}"
            if asked > self._retry.max_wait:
                note += f"; the server asked for a wait of {asked:g} s, which is past max_wait"
            add_note(error, note)
            return False
        if call.wanted:
            last = earlier if refused else error
            call.review_with(partial(self._review, attempts=attempts + 1, earlier=last))
            call.stage = call.callee.policies.index(self) + 1
            call.holds += (_Backoff(call, wait),)
            call.weigh(_WEIGHT)
        else:
            call.end(NOTHING)  # As if the kill had come a moment later, during the wait.
        return True


class _Backoff:
    __slots__ = ("_timer",)

    def __init__(self, call: Call, seconds: float) -> None:
        self._timer = call.run.call_at(call.run.now() + seconds, call.proceed)

    def release(self, call: Call) -> tuple[()]:
        call.run.timers.cancel(self._timer)
        return ()
