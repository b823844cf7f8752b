"""What sets and maps share: members that can be counted and handled one by one."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import attrs

from .._checks import require_count
from ..lattices._lattice import T
from ._lvar import LVar
from ._waiter import Waiter


@attrs.frozen(repr=False)
class _Size:
    n: int

    def __repr__(self) -> str:
        return f"size {self.n}"


class _Container(LVar[T]):
    """`_state` is a dict, changed in place, whose keys are the members in order of arrival."""

    __slots__ = ()

    async def wait_size(self, n: int, /) -> int:
        """Wait until there are at least `n` elements or keys, and return `n`."""
        waiter = Waiter(self, _Size(require_count(n, "a size")))
        self._read(waiter, self._file_size)
        await waiter.wait()
        return n

    def _file_size(self, waiter: Waiter) -> None:
        if len(self._state) >= waiter.want.n:
            waiter.wake()
        else:
            self._file_on_ladder(waiter.want.n, waiter)

    def _grew(self, update: Any, members: Sequence[Any] = ()) -> None:
        if self._ladder is not None and members:
            self._ladder.release(len(self._state))
        super()._grew(update, members)
