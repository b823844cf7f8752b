"""A service with each site option, alone and combined, for the cancellation and schedule tests."""

from collections import Counter

import anyio

from lvish.orc import Breaker, Cache, Limit, Rate, Retry, batched, site

FLAKY, BROKEN, SLOW = "flaky", "broken", "slow"


def initial(name_or_names):
    return name_or_names[0][0]


def alone():
    return {
        "limit": (3, Limit(1, key=initial)),
        "rate": (Rate(3, per=2), Rate(2, key=initial)),
        "timeout": 10,
        "grace": 1,
        "retry": Retry(2, on=OSError),
        "breaker": Breaker(failures=1, reset=1, on=LookupError, key=str),
        "cache": Cache(ttl=5),
        "size": 2,
    }


GUARDS = ("limit", "rate", "timeout", "retry", "breaker")
MIXES = {
    **{name: (name,) for name in alone()},
    "guarded": GUARDS,
    "guarded cache": (*GUARDS, "cache"),
    "guarded batches": (*GUARDS, "size"),
    "cached batches": ("cache", "size"),
    "everything": tuple(alone()),
}


class Shop:
    """`order(name)` takes a second, and returns a new ticket, `(name, number)`.

    FLAKY fails the first time, BROKEN always, and SLOW takes longer than the timeout. `give_back`
    is the site's `discard` or `undo`, unless it has a cache.
    """

    def __init__(self, mix, give_back="discard"):
        self.issued, self.returned, self.tries = [], [], Counter()
        options = {name: option for name, option in alone().items() if name in MIXES[mix]}
        self.cached = "cache" in options
        if not self.cached:
            options[give_back] = self.give_back
        self.order = (
            batched(self._many, **options) if "size" in options else site(self._one, **options)
        )

    async def give_back(self, ticket):
        await anyio.sleep(0)
        self.returned.append(ticket)

    async def _one(self, name):
        (answer,) = await self._many([name])
        if isinstance(answer, Exception):
            raise answer
        return answer

    async def _many(self, names):
        try:
            await anyio.sleep(20 if SLOW in names else 1)
        except anyio.get_cancelled_exc_class():
            await anyio.sleep(0.5)  # Cleanup with no shield, as in an asyncio library.
            raise
        self.tries.update(names)
        if FLAKY in names and self.tries[FLAKY] == 1:
            raise OSError(FLAKY)
        return [LookupError(name) if name == BROKEN else self._issue(name) for name in names]

    def _issue(self, name):
        self.issued.append((name, len(self.issued)))
        return self.issued[-1]
