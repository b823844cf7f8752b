"""A local LVar that is fed the server's cells and endings.

Thresholds, snapshots and refusals are all this local LVar's, so they cannot differ from those of
any other. It is never ahead of the server: a write reaches it only by way of the server.
"""

from __future__ import annotations

import contextvars
from collections.abc import Generator, Iterable
from typing import Any

import attrs

from .. import ConflictError, Counter, FrozenError, LVar
from .._blocks import block
from .._endings import How, ends_whole, spoils_whole, stays_readable
from .._messages import add_note, brief
from .._values.encoding import Encoding
from ..lattices import Lattice
from ._cells import Cell, Overlap, Path, assemble, read_cell
from ._endings import Ending, rebuild_failure


@attrs.define
class Receipt:
    """What became of an ending that this process asked for."""

    error: BaseException | None = None
    """The exception itself, for a failure."""
    recorded: bool = False
    void: bool = False
    """It was recorded, and changed nothing: the state had no snapshot."""
    outcome: Any = None


class Mirror:
    """Follows the hash of one LVar. A `lattice` of None stands for a counter."""

    def __init__(self, name: str, lattice: Lattice[Any] | None, encoding: Encoding) -> None:
        self.name = name
        self.lattice = lattice
        self.root: LVar[Any] = Counter(name=name) if lattice is None else LVar(lattice, name=name)
        self.ends = 0
        """How many of the server's numbered endings have been applied."""
        self.receipts: dict[str, Receipt] = {}
        self.fields: dict[bytes, bytes] = {}
        """Each field as last applied. A value such as NaN would conflict with its own repeat."""
        self._encoding = encoding
        self._shares: dict[Path, int] = {}
        self._ended: dict[Path, Ending] = {}
        self._spoiled: dict[Path, How] = {}  # Maps with a key that failed or was consumed.

    def at(self, path: Path) -> Any:
        lvar: Any = self.root
        for key in path:
            lvar = lvar[key]
        return lvar

    # Following the server

    def apply(self, fields: Iterable[tuple[bytes, bytes]]) -> None:
        """Take in fields of the hash. An ending must come with or after all that it covers."""
        # An empty context, so that a stored conflict is not blamed on whichever scope is here.
        contextvars.Context().run(self._apply, fields)

    def _apply(self, fields: Iterable[tuple[bytes, bytes]]) -> None:
        news = {field: stored for field, stored in fields if self.fields.get(field) != stored}
        cells = {field: stored for field, stored in news.items() if field.startswith(b"[")}
        if cells:
            self._join([read_cell(self._encoding, *cell) for cell in cells.items()])
            self.fields.update(cells)
        while (field := b"end:%d" % (self.ends + 1)) in news:
            self._end(Ending(*self._encoding.decode(news[field])))
            self.fields[field] = news[field]
            self.ends += 1

    def _join(self, cells: list[tuple[Path, Any]]) -> None:
        if isinstance(self.root, Counter):
            for path, share in cells:
                if (gain := share - self._shares.get(path, 0)) > 0:
                    self.root.bump(gain)
                    self._shares[path] = share
            return
        try:
            self.root.put(assemble(self.lattice, cells))
        except Overlap:
            # A codec gave equal keys different bytes, so the server could not join these.
            for cell in cells:
                self._join([cell])
        except ConflictError:
            self._ended[()] = Ending("conflict", (), None, None, "")

    def _end(self, ending: Ending) -> None:
        receipt = self.receipts.get(ending.token) or Receipt()
        receipt.recorded = True
        try:
            receipt.outcome = self._act(ending, receipt.error)
        except (ConflictError, TypeError):
            receipt.void = True
            return
        self._ended[() if ends_whole(ending.how) else ending.path] = ending
        if spoils_whole(ending.how):
            for n in range(len(ending.path)):
                self._spoiled.setdefault(ending.path[:n], ending.how)

    def _act(self, ending: Ending, error: BaseException | None) -> Any:
        if ending.how == "frozen":
            return self.at(ending.path).freeze()
        if ending.how == "consumed":
            return self.at(ending.path).consume()
        if ending.how == "failed":
            if error is None:
                error = rebuild_failure(self._encoding, ending.detail, "this LVar")
            return self.at(ending.path).fail(error)
        try:
            self.root.put(assemble(self.lattice, [(ending.path, ending.detail)]))
        except ConflictError as conflict:
            return conflict
        disputed = ConflictError(
            f"another process found that {brief(ending.detail)} conflicts with the state of "
            f"{self.name!r}; give every process the same lattice, and the same eq="
        )
        self.root.fail(disputed)
        return disputed

    # Judging this process's writes

    def _endings_over(self, path: Path) -> list[Ending]:
        prefixes = (path[:n] for n in range(len(path) + 1))
        return [self._ended[prefix] for prefix in prefixes if prefix in self._ended]

    def endings_of(self, path: Path) -> set[How]:
        """Every way in which the LVar at `path` has ended, itself or through one of its keys."""
        through_key = [self._spoiled[path]] if path in self._spoiled else []
        return {*(ending.how for ending in self._endings_over(path)), *through_key}

    def _is_only_frozen(self, path: Path) -> bool:
        return all(stays_readable(ending.how) for ending in self._endings_over(path))

    def has_ended(self, path: Path, cells: list[Cell]) -> bool:
        """Whether an ending covers the LVar at `path`, or any of these cells of it."""
        return bool(self._ended) and any(map(self._endings_over, [path, *(c.path for c in cells)]))

    def admit(self, path: Path, cells: list[Cell]) -> list[Cell]:
        """Return the cells that no ending covers. For the rest, raise what a local put would."""
        admitted, late = [], []
        for cell in cells:
            if not self._endings_over(cell.path):
                admitted.append(cell)
            elif self.fields.get(cell.field) != cell.stored or not self._is_only_frozen(cell.path):
                late.append((cell.path, cell.state))
        if late or self._endings_over(path):
            with self.citing_endings(late[0][0] if late else path):
                if isinstance(self.root, Counter):
                    self.root.bump(sum(share - self._shares.get(at, 0) for at, share in late))
                else:
                    lvar = self.at(path)
                    lvar.put(assemble(lvar.lattice, late, len(path)))
        return admitted

    def is_settled(self, how: How, path: Path) -> bool:
        """Whether earlier endings leave this one nothing to change."""
        # A map with a failed key can still fail as a whole, and a frozen LVar can be consumed.
        if path in self._spoiled and not how == self._spoiled[path] == "failed":
            return True
        if how == "consumed":
            return not self._is_only_frozen(path)
        return bool(self._endings_over(path))

    def repeat(self, ending: Ending, error: BaseException | None) -> Any:
        """Return or raise what a local LVar does for an ending that changes nothing."""
        with self.citing_endings(ending.path):
            return self._act(ending, error)

    @block
    def citing_endings(self, path: Path) -> Generator[None, None, None]:
        """Add the line that froze it, perhaps in another process, to a `FrozenError`."""
        try:
            yield
        except FrozenError as error:
            for ending in self._endings_over(path):
                if ending.site and ending.how != "failed":
                    add_note(error, f"It was {ending.how} at {ending.site}.")
            raise
