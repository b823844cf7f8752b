"""The bounds that make a model end in an error, instead of a hang or a full stack."""

from collections.abc import Sequence

import attrs

from ..lowlevel import require_count

MAX_DEPTH = 200
MAX_NODES = 10_000
NODES_PER_STEP = 500


@attrs.frozen(eq=False, repr=False)
class Tree:
    """A node of syntax that is shallow and small enough for plain recursion."""

    _depth: int = attrs.field(init=False, eq=False)
    _nodes: int = attrs.field(init=False, eq=False)

    def _measure(self, parts: Sequence["Tree"]) -> None:
        depth, nodes = 0, 1
        for part in parts:
            depth, nodes = max(depth, part._depth), nodes + part._nodes
        require_shallow(depth + 1)
        if nodes > MAX_NODES:
            raise ValueError(f"a term may have at most {MAX_NODES:,} nodes; use a smaller one")
        object.__setattr__(self, "_depth", depth + 1)
        object.__setattr__(self, "_nodes", nodes)

    def __repr__(self) -> str:
        return f"<{type(self).__name__} {self}>"


def require_shallow(depth: int) -> None:
    if depth > MAX_DEPTH:
        raise ValueError(f"a term may be at most {MAX_DEPTH} deep; use a smaller one")


class Budget:
    """Counts the steps of one call."""

    def __init__(self, limit: int) -> None:
        self._limit = self._left = require_count(limit, "limit")

    def spend_on(self, term: Tree) -> None:
        """Count a step that may rebuild the whole of `term`."""
        self.spend(1 + term._nodes // NODES_PER_STEP)

    def spend(self, steps: int = 1) -> None:
        self._left -= steps
        if self._left < 0:
            raise ValueError(
                f"gave up after limit={self._limit} steps: the program may never end; "
                "if it does, raise the limit"
            )
