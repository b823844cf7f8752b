"""Random Orc expressions that go by program order, and what each must publish.

An expression is a tree of tuples over one number, `x`, which `seq` and `where` rebind. `Builder`
makes the real expression. `Reference` works out its publications with lists, and no event loop.
"""

import anyio
from hypothesis import strategies as st

from lvish import orc

FEW = st.integers(0, 2)
LEAVES = ["let", "call", "call", "limited", "step", "down", "wait", "each", "feed", "count", "stop"]


def _combined(part):
    parts = st.lists(part, min_size=2, max_size=3)
    return st.one_of(
        st.tuples(st.sampled_from(["par", "par", "otherwise", "join"]), parts),
        st.tuples(st.sampled_from(["seq", "seq", "where"]), part, part),
        st.tuples(st.sampled_from(["first", "retry", "nested"]), part),
        st.tuples(st.just("take"), st.integers(0, 3), part),
        st.tuples(st.just("quorum"), FEW, parts),
    )


def expressions(depth=3):
    tree = st.tuples(st.sampled_from(LEAVES), FEW)
    for _ in range(depth - 1):
        tree = st.one_of(tree, _combined(tree))
    return _combined(tree)


def mix(*numbers):
    """One number that depends on all of `numbers`, and on their order."""
    return hash(numbers) % 1000


class Interpreter:
    def __call__(self, tree, x):
        return getattr(self, tree[0])(x, *tree[1:])

    def all(self, trees, x):
        return [self(tree, x) for tree in trees]


class Reference(Interpreter):
    def let(self, x, n):
        return [mix(x, n)]

    call = limited = step = wait = let

    def stop(self, x, n):
        return []

    down = stop

    def each(self, x, n):
        return [mix(x, i) for i in range(n + 1)]

    feed = count = each

    def par(self, x, parts):
        return [value for values in self.all(parts, x) for value in values]

    def seq(self, x, source, step):
        return [value for y in self(source, x) for value in self(step, y)]

    def where(self, x, body, source):
        return [x, *self.seq(x, ("first", source), body)]

    def otherwise(self, x, parts):
        return next(filter(None, self.all(parts, x)), [])

    def take(self, x, n, part):
        return self(part, x)[:n]

    def first(self, x, part):
        return self.take(x, 1, part)

    def quorum(self, x, n, parts):
        results = [values[0] for values in self.all(parts, x) if values]
        return [mix(*results[:n])] if len(results) >= n else []

    def join(self, x, parts):
        return self.quorum(x, len(parts), parts)

    def retry(self, x, part):
        return self(part, x)

    def nested(self, x, part):
        return [mix(*self(part, x))]


class Builder(Interpreter):
    """A site takes up to two `tick`s. With `ordered=False`, the expressions race."""

    def __init__(self, tick=1, ordered=True):
        self.tick = tick
        self.ordered = ordered
        self.limited_site = orc.site(self.respond, limit=2)

    async def respond(self, x, n):
        if delay := (x + n) % 4:
            await anyio.sleep((delay - 1) * self.tick)
        return mix(x, n)

    def let(self, x, n):
        return orc.let(mix(x, n))

    def call(self, x, n):
        return orc.site(self.respond)(x, n)

    def limited(self, x, n):
        return self.limited_site(x, n)

    def step(self, x, n):
        return orc.let(x) >> (lambda x: self.respond(x, n))

    def wait(self, x, n):
        return orc.wait(n * self.tick) >> self.let(x, n)

    def stop(self, x, n):
        return orc.stop

    def down(self, x, n):
        async def refuse():
            raise OSError(await self.respond(x, n))

        return orc.site(refuse, halts_on=OSError)()

    def each(self, x, n):
        return orc.each(range(n + 1)) >> (lambda i: self.limited(x, i))

    def feed(self, x, n):
        async def items():
            for i in range(n + 1):
                yield await self.respond(x, i)

        return orc.definition(lambda: orc.each(items()))()

    def count(self, x, n):
        @orc.definition
        def upwards(i):
            return self.call(x, i) | (upwards(i + 1) if i < n else orc.stop)

        return upwards(0)

    def par(self, x, parts):
        return orc.par(*self.all(parts, x))

    def seq(self, x, source, step):
        return self(source, x) >> (lambda y: self(step, y))

    def where(self, x, body, source):
        rest = orc.definition(lambda y: self(body, y))
        return orc.where(lambda y: orc.let(x) | rest(y), self(source, x), ordered=self.ordered)

    def otherwise(self, x, parts):
        return orc.otherwise(*self.all(parts, x))

    def take(self, x, n, part):
        return orc.take(n, self(part, x), ordered=self.ordered)

    def first(self, x, part):
        return orc.first(self(part, x), ordered=self.ordered)

    def quorum(self, x, n, parts):
        return orc.quorum(n, *self.all(parts, x), ordered=self.ordered) >> _mixed

    def join(self, x, parts):
        # A join takes each branch's first publication by arrival.
        return orc.join(*(self.first(x, part) for part in parts)) >> _mixed

    def retry(self, x, part):
        return orc.retry(self(part, x), attempts=2, backoff=self.tick)

    def nested(self, x, part):
        return orc.site(lambda: orc.collect(self(part, x)))() >> _mixed


def _mixed(numbers):
    return orc.let(mix(*numbers))
