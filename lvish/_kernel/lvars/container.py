"""What sets and maps share: members that can be counted and handled one by one."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import attrs

from ..._checks import require_count
from ...lattices._lattice import T
from ..tasks.waiter import Waiter
from .lvar import LVar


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

    def _by_member(self, handler: Callable[..., object]) -> Callable[[object], object]:
        """Return a function of one member that calls the `handler` of a `for_each`."""
        return handler

    def _file_size(self, waiter: Waiter) -> None:
        if len(self._state) >= waiter.want.n:
            waiter.wake()
        else:
            self._file_by_height(waiter.want.n, waiter)

    def _grew(self, update: object, members: Sequence[object] = ()) -> None:
        if self._heap is not None and members:
            self._heap.release(len(self._state))
        super()._grew(update, members)
