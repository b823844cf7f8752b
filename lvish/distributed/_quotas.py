"""What `Store.limit` and `Store.rate` return."""

from __future__ import annotations

from collections.abc import AsyncGenerator, Iterable
from contextlib import AbstractAsyncContextManager

from .._blocks import async_block
from .._checks import require_count
from .._messages import brief
from .._remote import RemoteLimit, RemoteRate
from ._line import Line, Lines, Quota, microseconds
from ._names import require_name, require_span
from ._script import key_stem


class _Shared:
    """What a shared limit and a shared rate have in common."""

    def __init__(self, lines: Lines, name: str, n: int, span: float, suffix: bytes) -> None:
        require_name(name, "a limit's or a rate's")
        self.name = name
        self.n = require_count(n, "n", 1)
        self.lines = lines
        self.quota = Quota(key_stem(lines.names.prefix, name) + suffix, self.n, span)

    def _line_with(self, others: Iterable[object], *, leased: bool) -> Line:
        quotas = [self.quota]
        for other in others:
            if not isinstance(other, type(self)) or other.lines is not self.lines:
                raise ValueError(
                    f"cannot take {self!r} together with {brief(other)}; "
                    "make them all of one kind, and with one store"
                )
            quotas.append(other.quota)
        # Kept, for what it has learned of the server's delay.
        self._line = self.lines.line(quotas, leased=leased)
        return self._line


class RedisLimit(_Shared, RemoteLimit):
    """At most `n` holders at once, over all processes. Get one from `Store.limit`."""

    def __init__(self, lines: Lines, name: str, n: int, lease: float) -> None:
        lease = require_span(lease, "the lease")
        super().__init__(lines, name, n, lease, b":slots")

    def hold(self, *others: RemoteLimit) -> AbstractAsyncContextManager[None]:
        return _holding(self._line_with(others, leased=True))

    def __repr__(self) -> str:
        return f"<shared limit {self.name!r} of {self.n}>"


@async_block
async def _holding(line: Line) -> AsyncGenerator[None, None]:
    token = await line.take()
    try:
        yield
    finally:
        await line.release(token)


class RedisRate(_Shared, RemoteRate):
    """At most `n` starts in any `per` seconds, over all processes. Get one from `Store.rate`."""

    def __init__(self, lines: Lines, name: str, n: int, per: float) -> None:
        per = require_span(per, "per")
        super().__init__(lines, name, n, per, b":starts:%d" % microseconds(per))

    async def admit(self, *others: RemoteRate) -> None:
        line = self._line_with(others, leased=False)
        line.stamp(await line.take())

    async def hold_back(self, seconds: float) -> None:
        self.lines.names.require_usable()
        if isinstance(seconds, int | float) and seconds <= 0:
            return  # A Retry-After may be a date that has passed.
        span = microseconds(require_span(seconds, "the time to hold back"))
        await self._line_with((), leased=False).call(self.lines.names.link, b"hold_back", span)

    def __repr__(self) -> str:
        return f"<shared rate {self.name!r} of {self.n} per {self.quota.span:g} s>"
