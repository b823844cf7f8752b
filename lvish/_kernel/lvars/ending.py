"""How and where an LVar stopped growing, and the error that this gives to whoever comes later."""

from __future__ import annotations

from ..._endings import How, overrides
from ..._messages import brief, restore_notes
from ..errors import ConflictError, ConsumedError, FrozenError
from ..tasks.callsite import call_site
from ..tasks.failures import Failure
from ..tasks.running import blame


class Ending:
    """Made in the call that ends an LVar. A failure and a conflict come with their `error`."""

    __slots__ = ("_site", "failure", "how")

    def __init__(self, how: How, error: BaseException | None = None) -> None:
        self.how = how
        self.failure = None if error is None else Failure(error)
        self._site = call_site()

    def overrides(self, earlier: Ending | None) -> bool:
        return overrides(self.how, None if earlier is None else earlier.how)

    @property
    def _was(self) -> str:
        return f"it was {self.how} at {self._site}" if self._site else f"it was {self.how}"

    def refusal(self, action: str) -> BaseException:
        """The error for an operation, described as in `add 7 to LSet 'seen'`."""
        if self.how == "frozen":
            remedy = "leave the scope, or wait for the writers, before freezing"
            return blame(FrozenError(f"cannot {action}: {self._was}; {remedy}"))
        if self.how == "consumed":
            remedy = "consume it after its last use, or freeze it instead"
            return blame(ConsumedError(f"cannot {action}: {self._was}; {remedy}"))
        assert self.failure is not None
        if self.how == "failed":
            return self.failure.restored()
        conflict = self.failure.error
        assert isinstance(conflict, ConflictError)
        restore_notes(conflict, self.failure.notes)
        echo = ConflictError(f"cannot {action}: earlier, {conflict}", conflict.values)
        echo.__cause__ = conflict
        return blame(echo)

    def unmet(self, label: str, want: object) -> BaseException:
        """The error for a read that will never be met."""
        action = f"wait on {label} for {brief(want)}"
        if self.how != "frozen":
            return self.refusal(action)
        # Not blamed on the scope: given the same snapshot, this happens on every run.
        return FrozenError(
            f"cannot {action}: {self._was} without that, so the wait would never end; "
            "wait for it before freezing, or look in the snapshot"
        )
