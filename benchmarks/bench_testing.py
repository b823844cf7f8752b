"""What the checker's hooks cost a program that is not being checked, and what a check costs.

The checker brings its own event loop, so the only hooks in lvish are those that report to a tracer
or an observer. The peer is a second copy of lvish, compiled from the same source with those hooks
cut out. Each row is the least processor time of many short rounds, on asyncio's default loop. The
first row times one copy against itself, to show how much of a ratio is noise.
"""

import ast
import asyncio
import gc
import importlib
import importlib.util
import sys
import time
from collections.abc import Callable, Iterator
from functools import partial
from importlib.machinery import ModuleSpec, PathFinder, SourceFileLoader
from types import CodeType, ModuleType
from typing import Any

import anyio

import lvish
from lvish.testing import check_determinism

from .timing import Row

BARE = "lvish_without_hooks"
HOOK_CALLS = {"tracer.get", "observed"}
HOOK_FIELDS = {"trace", "reporter"}


class CutHooks(ast.NodeTransformer):
    """Makes each look at a hook the constant None, which leaves the compiler dead code to drop."""

    def __init__(self, fields: set[str]) -> None:
        self.fields = fields

    def visit_Call(self, node: ast.Call) -> ast.AST:
        if ast.unparse(node.func) in HOOK_CALLS:
            return ast.Constant(None)
        self.generic_visit(node)
        return ast.Constant(None) if isinstance(node.func, ast.Constant) else node

    def visit_Attribute(self, node: ast.Attribute) -> ast.AST:
        if node.attr in self.fields and isinstance(node.ctx, ast.Load):
            return ast.Constant(None)
        return self.generic_visit(node)

    def visit_Assign(self, node: ast.Assign) -> ast.AST:
        return ast.Pass() if all(map(self.is_hook, node.targets)) else self.generic_visit(node)

    def visit_AnnAssign(self, node: ast.AnnAssign) -> ast.AST:
        return ast.Pass() if self.is_hook(node.target) else self.generic_visit(node)

    def visit_Compare(self, node: ast.Compare) -> ast.AST:
        self.generic_visit(node)
        folded = {"None is None": True, "None is not None": False}.get(ast.unparse(node))
        return node if folded is None else ast.Constant(folded)

    def is_hook(self, target: ast.expr) -> bool:
        return isinstance(target, ast.Attribute) and target.attr in self.fields


class BareLoader(SourceFileLoader):
    def get_code(self, fullname: str) -> CodeType:
        # The latency that a tracer asks for is kept in a field of each call.
        fields = HOOK_FIELDS | ({"_delay"} if fullname.endswith("._engine.calls") else set())
        tree = CutHooks(fields).visit(ast.parse(self.get_data(self.path)))
        return compile(ast.fix_missing_locations(tree), self.path, "exec", dont_inherit=True)


class BareFinder:
    @staticmethod
    def find_spec(name: str, path: Any, target: object = None) -> ModuleSpec | None:
        if name.partition(".")[0] != BARE:
            return None
        found = lvish.__spec__ if name == BARE else PathFinder.find_spec(name, path)
        assert found is not None and found.origin is not None
        loader = BareLoader(name, found.origin)
        return importlib.util.spec_from_file_location(name, found.origin, loader=loader)


def load(name: str) -> ModuleType:
    importlib.import_module(f"{name}.orc")
    return sys.modules[name]


async def puts(lib: Any) -> None:
    seen = lib.LSet()
    for n in range(30_000):
        seen.add(n)


async def new_ivars(lib: Any) -> None:
    for n in range(5_000):
        lib.IVar().put(n)


async def wake_ups(lib: Any) -> None:
    ping, pong = lib.Counter(), lib.Counter()

    async def answer() -> None:
        for n in range(1, 301):
            await ping.get(n)
            pong.bump()

    async with lib.scope() as s:
        s.fork(answer)
        for n in range(1, 301):
            ping.bump()
            await pong.get(n)


async def channel_items(lib: Any) -> None:
    channel = lib.Channel(100)

    async def write() -> None:
        async with channel.writer() as out:
            for n in range(10_000):
                await out.send(n)

    async with lib.scope() as s, channel.reader() as items:
        s.fork(write)
        async for _ in items:
            pass


async def site_calls(lib: Any) -> None:
    async def echo(n: int) -> int:
        await anyio.sleep(0)
        return n

    await lib.orc.collect(lib.orc.each(range(500)) >> lib.orc.site(echo, limit=10))


WORK = {
    "30,000 puts into a set": puts,
    "5,000 IVars made and put": new_ivars,
    "600 wake-ups": wake_ups,
    "10,000 items through a channel": channel_items,
    "500 site calls": site_calls,
}


def is_traced(lib: Any, work: Callable[[Any], Any]) -> bool:
    events = []
    with lib.lowlevel.tracing(lambda *event: events.append(event)):
        asyncio.run(work(lib))
    return bool(events)


def least_cpu(*contenders: Callable[[], object], rounds: int) -> list[float]:
    best = [float("inf")] * len(contenders)
    turns = list(enumerate(contenders))
    for _ in range(rounds):
        turns.reverse()
        for index, contender in turns:
            gc.collect()
            start = time.process_time()
            contender()
            best[index] = min(best[index], time.process_time() - start)
    return best


def rows() -> Iterator[Row]:
    sys.meta_path.insert(0, BareFinder)
    hooked, bare = load("lvish"), load(BARE)
    gc.freeze()  # So that the collection before each round is quick.

    def race(work: Callable[[Any], Any], *libs: ModuleType) -> list[float]:
        return least_cpu(*(lambda lib=lib: asyncio.run(work(lib)) for lib in libs), rounds=150)

    yield Row("600 wake-ups", "the same lvish", *race(wake_ups, hooked, hooked))
    for name, work in WORK.items():
        assert is_traced(hooked, work) and not is_traced(bare, work), name
        yield Row(name, "lvish without its hooks", *race(work, hooked, bare), at_most=1.05)
    for name in ("600 wake-ups", "500 site calls"):
        main = partial(WORK[name], hooked)
        checked, plain = least_cpu(
            partial(check_determinism, main, 10, 0),
            lambda main=main: [asyncio.run(main()) for _ in range(10)],
            rounds=5,
        )
        yield Row(f"check_determinism, 10 runs of {name}", "10 of asyncio.run", checked, plain)
