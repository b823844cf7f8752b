"""The outermost group of a run, where its values leave."""

from __future__ import annotations

from ..._backend.interrupts import protected
from .discards import discard_all, plain
from .halts import Account, Halted
from .places import place_of_task
from .run import Run
from .tokens import Action, Group, Token


class Root(Group):
    """Makes its run, and stops it when it ends. A subclass says what becomes of the values."""

    __slots__ = ("_first",)

    def __init__(self, ordered: bool = False, capacity: int | None = None) -> None:
        self.run = Run()
        self.account = Account()
        self.live = 0
        self.dead = False
        self.order = None
        self.members = {}
        self._first = Token(self, (), {}, place_of_task(self.run.loop))
        if ordered:
            self.keep_order(self._first, capacity)

    def begin(self, start: Action) -> Run:
        """Queue the first step, and return the run, which has yet to be driven."""
        self.run.members[self] = None
        self._first.next(start)
        del self._first
        return self.run

    def take(self, token: Token) -> None:
        if self.run.reporter is not None:
            self.run.reporter.publish(token.value)
        self.deliver(token)

    def deliver(self, token: Token) -> None:
        raise NotImplementedError

    def kill(self) -> None:
        self.close()

    def closed(self) -> None:
        del self.run.members[self]
        self.account.clear()
        self.run.stop()


class Collector(Root):
    """Keeps the values for the caller."""

    __slots__ = ("_values",)

    def deliver(self, token: Token) -> None:
        self._values.append(token.value)

    @protected
    async def gather(self, start: Action) -> list[object]:
        self._values: list[object] = []
        try:
            await self.begin(start).drive()
        except BaseException as error:
            await discard_all(self._hand_over(), error)
            raise
        return list(map(plain, self._hand_over()))

    def _hand_over(self) -> list[object]:
        """A caller must not name these: on Python 3.12, a settled error can hold its frame."""
        values, self._values = self._values, []
        return values


class First(Collector):
    """Keeps the first value to arrive, and kills the rest."""

    __slots__ = ("_expression", "_silence")

    def __init__(self, expression: object) -> None:
        Root.__init__(self)
        self._expression = expression
        self._silence: list[Halted] = []

    def deliver(self, token: Token) -> None:
        self._values.append(token.value)
        self.close()

    def halted(self) -> None:
        remedy = "give it a fallback with otherwise(..., let(default)), or use collect() for a list"
        self._silence.append(self.account.halted(self._expression, remedy))
        self.close()

    @protected
    async def result(self, start: Action) -> object:
        try:
            if values := await self.gather(start):
                return values.pop(0)
            raise self._silence[0]
        finally:
            self._silence.clear()  # Its traceback holds this frame.
