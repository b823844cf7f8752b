"""A service that keeps a record of its calls, and other things that these tests share."""

import dataclasses
from collections import Counter
from types import SimpleNamespace

import anyio

from lvish.orc import settle, site, wait
from tests.orc.clock import Stopwatch


class Service:
    """`service.site(**options)(name, seconds)` takes that long, and returns `name`.

    The first calls raise `errors` instead, one each. A None among those lets a call succeed.
    """

    def __init__(self, *errors):
        self.errors = list(errors)
        self.clock = Stopwatch()
        self.starts, self.killed = [], []
        self.running, self.peak = Counter(), Counter()

    async def serve(self, name=None, seconds=0):
        self.starts.append((self.clock(), name))
        error = self.errors.pop(0) if self.errors else None
        self.running.update([name, "all"])
        self.peak |= self.running
        try:
            await anyio.sleep(seconds)
        except anyio.get_cancelled_exc_class():
            self.killed.append(name)
            raise
        finally:
            self.running.subtract([name, "all"])
        if error is not None:
            raise error
        return name

    def site(self, **options):
        return site(self.serve, **options)

    @property
    def times(self):
        return [time for time, _ in self.starts]

    def times_of(self, wanted):
        return [time for time, name in self.starts if name == wanted]


def by_name(name=None, seconds=0):
    return name


def at(seconds, f):
    """The `Outcome` of `f`, which starts after `seconds`."""
    return wait(seconds) >> settle(f)


def kinds(outcomes):
    return [outcome.value if outcome.ok else type(outcome.error) for outcome in outcomes]


def notes(error):
    return "\n".join(getattr(error, "__notes__", ()))


async def in_runs(*expressions):
    """Await each in a run and a task of its own, and return their results in order."""
    results = [None] * len(expressions)

    async def run(index):
        results[index] = await expressions[index]

    async with anyio.create_task_group() as tasks:
        for index in range(len(expressions)):
            tasks.start_soon(run, index)
    return results


async def cancelled_after(seconds, f):
    with anyio.move_on_after(seconds):
        return await f
    return "cancelled"


class Busy(Exception):
    """Has a `Retry-After` where httpx's errors have theirs."""

    def __init__(self, retry_after):
        self.response = SimpleNamespace(headers={"Retry-After": str(retry_after)})


@dataclasses.dataclass(frozen=True)
class Frozen(Exception):
    """Refuses every assignment, such as that of a note or a traceback."""

    code: int = 0
