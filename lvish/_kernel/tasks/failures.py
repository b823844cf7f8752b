"""Keeping an exception until it is raised again, as the same object.

A failed LVar gives its one exception to every reader, and Python writes each reader's traceback,
context and notes on that object. So whoever keeps an exception also keeps those three, and puts
them back before raising it. No class may stop that: a frozen dataclass refuses every assignment.
"""

from __future__ import annotations

import traceback

from ..._messages import add_note, added_notes, brief, restore_notes

_MOST_NOTES = 8


class Failure:
    """An exception, as it stood when this was made."""

    __slots__ = ("context", "error", "notes", "traceback")

    def __init__(self, error: BaseException) -> None:
        self.error = error
        self.traceback = error.__traceback__
        self.context = error.__context__
        self.notes = added_notes(error)

    def restored(self) -> BaseException:
        """Return the exception, without what others have written on it since."""
        restore_notes(self.error, self.notes)
        set_context(self.error, self.context)
        return BaseException.with_traceback(self.error, self.traceback)


def set_context(error: BaseException, context: BaseException | None) -> None:
    BaseException.__setattr__(error, "__context__", context)


def is_exit(error: BaseException) -> bool:
    if isinstance(error, BaseExceptionGroup):
        return any(map(is_exit, error.exceptions))
    return isinstance(error, KeyboardInterrupt | SystemExit)


class Failures:
    """What went wrong in one task group, in order."""

    __slots__ = ("_by_id",)

    def __init__(self) -> None:
        self._by_id: dict[int, Failure] = {}

    def add(self, error: BaseException) -> None:
        cause = error.__cause__
        if type(cause) is type(error) and id(cause) in self._by_id:
            return  # A reader that only repeats a failure, as `raise ... from`, adds nothing.
        now = Failure(error)
        first = self._by_id.setdefault(id(error), now)
        first.notes += [note for note in now.notes if note not in first.notes]
        if first.traceback is None:
            first.traceback, first.context = now.traceback, now.context

    def take(self, ahead: BaseException | None, unless_failed: bool) -> BaseException | None:
        """Forget the failures, and return the one to raise, with the others as its notes.

        Args:
            ahead: What interrupted the group from outside. Only an exit comes before it.
            unless_failed: Every failure comes before it.
        """
        errors = [_as_it_was(failure) for failure in list(self._by_id.values())]
        self._by_id.clear()
        if not errors:
            return ahead
        ranked = errors if ahead is None or unless_failed else [ahead, *errors]
        winner = next(filter(is_exit, ranked), ranked[0])
        others = [error for error in errors if error is not winner and error is not ahead]
        for other in others[:_MOST_NOTES]:
            note_later_failure(winner, other)
        if len(others) > _MOST_NOTES:
            add_note(winner, f"\n... and {len(others) - _MOST_NOTES} more failures")
        return winner

    def __bool__(self) -> bool:
        return bool(self._by_id)


def note_later_failure(first: BaseException, later: BaseException) -> None:
    shown = _format(later, without=first)
    add_note(first, f"\nAnother failure, while the tasks were stopping:\n{shown}")


def _as_it_was(failure: Failure) -> BaseException:
    if failure.traceback is not None:
        return failure.restored()
    # It was recorded before it was raised, and where it was raised is worth keeping.
    restore_notes(failure.error, failure.notes)
    return failure.error


def _format(error: BaseException, *, without: BaseException) -> str:
    """The traceback of `error`, cut where its chain of causes reaches `without`.

    That one is about to carry this text as a note, so each note would otherwise repeat all the
    notes before it. (On trio, a cancellation has the failure that led to it as its context.)
    """
    try:
        whole = traceback.TracebackException.from_exception(error)
        links = [(error, whole)]
        while links:
            raised, shown = links.pop()
            for link in ("__cause__", "__context__"):
                if getattr(raised, link) is without:
                    setattr(shown, link, None)
                elif getattr(shown, link) is not None:
                    links.append((getattr(raised, link), getattr(shown, link)))
        return "".join(whole.format()).rstrip()
    except Exception:  # Its class has a __getattr__ or a __bool__ that raises.
        return brief(error)
