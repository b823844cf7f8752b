"""Random programs: making them, running them in a `World`, and all that each could publish.

A program is a tree of `Node`s. A value is a pair: its *shape* says which leaves it came of, and its
*serials* which answers of theirs. A part's *address* is its node and the shapes that led to it, so
it names a call or a choice without the journal's help. Sites hide it from the journal with `key=`,
which makes many calls equal.
"""

import itertools
from functools import partial
from random import Random
from typing import NamedTuple

import anyio

from lvish import LSet, orc, scope
from lvish.orc import Codec, Halted, Retry, let, site


class Node(NamedTuple):
    kind: str
    name: str
    n: int
    parts: tuple

    def __repr__(self):
        return f"{self.kind}{self.n}:{self.name}({', '.join(map(repr, self.parts))})"


LEAVES = ["call"] * 3 + ["equal"] * 4 + ["book"] * 3
LEAVES += ["batch", "patient", "down", "flaky", "unrecorded", "wait", "let", "retry", "settle"]
ARITY = {
    **dict.fromkeys(["first", "take", "ordered", "timeout", "each", "map_each", "pages"], 1),
    **dict.fromkeys(["nested", "saga", "doomed", "handlers", "recover"], 1),
    **dict.fromkeys(["par", "seq", "join", "hedge", "otherwise", "where"], 2),
    **dict.fromkeys(["script", "forks", "stream"], 2),
    "quorum": 3,
}
INNER = [*ARITY, "par", "par", "par", "seq", "seq", "first", "take", "timeout"]


def generate(seed):
    random, names = Random(seed), itertools.count()
    inner, leaves = INNER, LEAVES
    if seed % 3 == 0:  # Or too few would have a saga that fails, in a race, with a call to undo.
        inner = [*inner, *["doomed", "hedge"] * 12, *["saga"] * 4]
        leaves = [*leaves, *["book"] * 20]

    def node(depth):
        kind = random.choice(inner if depth and random.random() < 0.6 + depth / 8 else leaves)
        parts = tuple(node(depth - 1) for _ in range(ARITY.get(kind, 0)))
        return Node(kind, str(next(names)), random.randint(1, 3), parts)

    return node(random.choice([2, 3, 3, 4]))


class Item:
    """Items 0 and 1 are equal to a journal."""

    def __init__(self, index):
        self.index = index


CODECS = [Codec("item", Item, encode=lambda item: item.index // 2, decode=Item)]
ITEMS = range(3)


class Doomed(Exception):
    pass


def bundle(address, values):
    shapes, serials = zip(*values, strict=True) if values else ((), ())
    return f"{address}[{','.join(shapes)}]", "".join(serials)


def origin(shape):
    """The address of the part that made a value, without what that has put in it."""
    return shape.partition("[")[0]


class World:
    """The services of one run, and the `log` of all that it does, as (what, address, detail)."""

    def __init__(self, seed, log):
        self.random, self.log, self._seed = Random(seed), log, seed
        self._serials = itertools.count()

        def hidden(address, argument):
            return argument

        async def call(address, argument):
            return await self._answer(address, argument)

        async def down(address, chance):
            await self._begin(address, chance)
            if self.random.random() < chance:
                raise OSError
            return self._result(address)

        async def failing(address, chance):
            return await down(address, chance)

        async def patient(address, argument):
            await self._begin(address, argument)
            if (address, argument) not in tried:
                tried.add((address, argument))
                raise OSError
            return self._result(address)

        async def unrecorded(address):
            await self.pause()
            return address, ""

        async def book(address, argument):
            return await self._answer(address, argument)

        async def cancel(result):
            log.append(("undo", result[0], (result, orc.call_id())))
            await self.pause()
            log.append(("undone", result[0], result))

        async def batch(requests):
            log.extend(("start", address, ("", None)) for address in requests)
            await self.pause()
            return [self._result(address) for address in requests]

        async def nested(address, body):
            log.append(("start", address, ("", orc.call_id())))
            return bundle(address, await orc.collect(body()))

        tried = set()
        self.call = site(call, key=hidden, limit=3)
        self.down = site(down, key=hidden, halts_on=OSError)
        self.failing = site(failing, key=hidden)
        self.patient = site(patient, key=hidden, retry=Retry(2, on=OSError, backoff=0))
        self.unrecorded = site(unrecorded, journal=False)
        self.book = site(book, key=hidden, undo=cancel)
        self.batch = orc.batched(batch, size=2)
        self.nested = site(nested, key=lambda address, body: None)

    async def pause(self):
        await anyio.sleep(self.random.choice([0, 1, 1, 2, 3, 5]))

    async def _begin(self, address, argument):
        self.log.append(("start", address, (argument, orc.call_id())))
        await self.pause()

    async def _answer(self, address, argument):
        await self._begin(address, argument)
        return self._result(address)

    def _result(self, address):
        result = address, f"<{self._seed}.{next(self._serials)}>"
        self.log.append(("return", address, result))
        return result

    def note(self, what, address):
        def noted(value):
            self.log.append((what, address, value))
            return value

        return noted

    def build(self, node, context=("", "")):
        """The expression of `node`, which logs each of its values as seen."""
        address = f"{context[0]}/{node.name}"
        self.log.append(("given", address, context[1]))
        expression = self._build(node, address, context[1])
        orc.let(expression)  # It may lose a race before it starts, which deserves no warning.
        return expression.map(self.note("seen", address))

    def _build(self, node, address, serials):
        n, together = node.n, partial(bundle, address)

        def part(index, step="", more=""):
            return self.build(node.parts[index], (address + step, serials + more))

        def parts():
            return [part(index) for index in range(len(node.parts))]

        def after(value):
            return part(1, f"({origin(value[0])})", value[1])

        def for_item(item):
            return part(0, f"#{item.index}")

        def step(fn):
            return let(None) >> (lambda _: fn())

        async def script():
            try:
                one = await part(0)
            except Halted:
                one = "", ""
            return together([one, *await orc.collect(part(1, "", one[1]))])

        async def forks():
            async with scope() as s:
                tasks = [s.fork(orc.collect, each) for each in parts()]
            return together([value for task in tasks for value in await task.get()])

        async def handlers():
            results, numbers = {}, LSet()

            async def handle(index):
                results[index] = await orc.collect(for_item(Item(index)))

            async with scope() as s:
                s.for_each(numbers, handle)
                for index in self.random.sample([0, 1], 2):
                    numbers.add(index)
                    await self.pause()
            return together(results[0] + results[1])

        async def stream():
            async with orc.stream(part(0), ordered=True) as values:
                others = await orc.collect(part(1))
                return together([value async for value in values] + others)

        async def pages():
            await self.pause()
            for value in await orc.collect(part(0)):
                yield value

        async def saga():
            async with orc.saga():
                values = await orc.collect(part(0))
                if node.kind == "doomed":
                    await self.pause()
                    raise Doomed
            return together(values)

        match node.kind:
            case "call":
                return self.call(address, serials)
            case "equal":
                return self.call(address, "")
            case "book":
                return self.book(address, "")
            case "batch":
                return self.batch(address)
            case "patient":
                return self.patient(address, "")
            case "down":
                return self.down(address, 1)
            case "flaky":
                return self.down(address, 0.5)
            case "retry":
                return orc.retry(self.down(address, 0.6), backoff=n - 1)
            case "settle":
                outcome = orc.settle(self.failing(address, 0.5))
                return outcome.map(lambda ended: (address, ended.value[1] if ended else ""))
            case "unrecorded":
                return self.unrecorded(address)
            case "wait":
                return orc.wait(n) >> let((address, ""))
            case "let":
                return let((address, ""))
            case "first":
                return orc.first(part(0))
            case "take" | "ordered":
                return orc.take(n, part(0), ordered=node.kind == "ordered")
            case "timeout":
                return orc.timeout(part(0), n + 0.5)
            case "each":
                return orc.each([Item(index) for index in ITEMS[-n:]]) >> for_item
            case "map_each":
                items = [Item(index) for index in ITEMS[:n]]
                each = orc.settle_each(for_item, items)
                return each.map(lambda all: together([ended.value for ended in all if ended]))
            case "pages":
                return let(None) >> (lambda _: orc.each(pages()))
            case "nested":
                return self.nested(address, lambda: part(0))
            case "recover":
                return orc.recover(self.failing(address + "!", 1), OSError, lambda _: part(0))
            case "par":
                return orc.par(*parts())
            case "seq":
                return part(0) >> after
            case "join":
                return orc.join(*parts()).map(together)
            case "quorum":
                return orc.quorum(n, *parts()).map(together)
            case "hedge":
                return orc.hedge(*parts(), delay=n)
            case "otherwise":
                fallback = let(None).map(self.note("fell", address)) >> part(1)
                return orc.otherwise(part(0), fallback)
            case "where":
                bound = self.note("bound", address)
                return orc.where(lambda x: let(x).map(bound) | part(1), part(0))
            case "doomed":
                return orc.recover(step(saga), Doomed, let((address, "")))
        return step(locals()[node.kind])


class TooMany(Exception):
    pass


def possible(node, context=""):
    """Every tuple of shapes that `node` could publish, under any timing at all."""
    address, n = f"{context}/{node.name}", node.n

    def part(index, step=""):
        return possible(node.parts[index], address + step)

    def product(*options):
        results = {()}
        for option in options:
            if len(results) * len(option) > 3000:
                raise TooMany
            results = {some + more for some in results for more in option}
        return results

    def bundled(options):
        return {(bundle(address, [(shape, "") for shape in shapes])[0],) for shapes in options}

    def some(options, count, pick=itertools.permutations):
        if any(len(shapes) > 7 for shapes in options):
            raise TooMany
        return {chosen for shapes in options for chosen in pick(shapes, min(count, len(shapes)))}

    def firsts(index, step=""):
        return some(part(index, step), 1)

    match node.kind:
        case "down":
            return {()}
        case "flaky" | "retry":
            return {(), (address,)}
        case "first":
            return firsts(0)
        case "take":
            return some(part(0), n)
        case "ordered":
            return {shapes[:n] for shapes in part(0)}
        case "timeout":
            options = part(0)
            return set().union(*(some(options, k, itertools.combinations) for k in range(8)))
        case "each":
            return product(*(part(0, f"#{index}") for index in ITEMS[-n:]))
        case "map_each":
            return bundled(product(*(firsts(0, f"#{index}") for index in ITEMS[:n])))
        case "handlers":
            return bundled(product(part(0, "#0"), part(0, "#1")))
        case "pages" | "recover":
            return part(0)
        case "nested" | "saga":
            return bundled(part(0))
        case "par":
            return product(part(0), part(1))
        case "forks" | "stream":
            return bundled(product(part(0), part(1)))
        case "seq":
            each = (
                product(*(part(1, f"({origin(shape)})") for shape in shapes)) for shapes in part(0)
            )
            return set().union(*each)
        case "script":
            return bundled(product({shapes or ("",) for shapes in firsts(0)}, part(1)))
        case "join":
            both = product(firsts(0), firsts(1))
            return {min(bundled([shapes])) if len(shapes) == 2 else () for shapes in both}
        case "quorum":
            chosen = some(product(firsts(0), firsts(1), firsts(2)), n)
            return {min(bundled([shapes])) if len(shapes) == n else () for shapes in chosen}
        case "hedge":
            return some(product(firsts(0), firsts(1)), 1)
        case "otherwise":
            return part(0) - {()} | (part(1) if () in part(0) else set())
        case "where":
            return product(firsts(0), part(1))
    return {(address,)}
