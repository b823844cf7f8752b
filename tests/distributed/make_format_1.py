"""Writes format_1.json, the keys that commit 351236e leaves on a server. Never run it with another.

mkdir first && git archive 351236e lvish | tar -x -C first
PYTHONPATH=first:. python tests/distributed/make_format_1.py > tests/distributed/format_1.json
"""

import contextlib
import enum
import json
import tempfile
from datetime import UTC, datetime
from decimal import Decimal

import anyio

from lvish import ConflictError
from lvish.distributed import Codec, StoreError, connect
from lvish.lattices import Chain, MapOf, Max, Prefix, Product, SetOf
from tests.redis_server import running_server


class Colour(enum.Enum):
    RED = "red"


CODECS = [Codec.of(Colour)]
ELEMENTS = ["a", 'é"\n', 1.0, 2**70, None, b"\xff", (1, "]"), Decimal("0.1"), Colour.RED]
STATES = {
    "set": (SetOf(key=repr), {*ELEMENTS, "after a restart"}),
    "once": (MapOf(), {"when": datetime(2020, 1, 2, tzinfo=UTC), 2: [1, {"a": None}]}),
    "groups": (MapOf(SetOf()), {"a": {1, 2}, ("b",): {3}}),
    "trimmed": (MapOf(Max()), {"early": 1, "busy": 229}),
    "record": (
        Product(stage=Chain("new", "done"), text=Prefix()),
        {"stage": "done", "text": ("a", "b")},
    ),
}


async def write(server):
    async with connect(server.url, codecs=CODECS) as store:
        await store.lvar("set", STATES["set"][0]).put(ELEMENTS)
        await store.lmap("trimmed", Max())["early"].put(1)
        for n in range(230):
            await store.lmap("trimmed", Max())["busy"].put(n)
        await store.counter("count").bump(2)
        server.kill()
        server.start()
        for name, (lattice, state) in STATES.items():
            await store.lvar(name, lattice).put(state)
        await store.counter("count").bump(3)
        await store.lset("frozen").put([1, 2])
        await store.lset("frozen").freeze()
        await store.lset("consumed").consume()
        await store.lset("failed").fail(KeyError("k"))
        with contextlib.suppress(ConflictError):
            for value in (1, 2):
                await store.ivar("conflict").put(value)
        # That release left these two unwritable, with an entry in the log that the hash lacks.
        await store.lset("half put").add(1)
        for name, command in (("half made", "persist"), ("half put", "hset")):
            server.call("ACL", "SETUSER", command, "on", ">p", "~*", "+@all", f"-{command}")
            async with connect(server.url.replace("//", f"//{command}:p@")) as restricted:
                with contextlib.suppress(StoreError):
                    await restricted.lset(name).add(2)


def commands(server):
    """The commands that would make the server's keys again."""
    for key in sorted(server.call("KEYS", "*")):
        if key.endswith(b":state"):
            yield [b"HSET", key, *server.call("HGETALL", key)]
        else:
            for entry_id, fields in server.call("XRANGE", key, "-", "+"):
                yield [b"XADD", key, entry_id, *fields]


if __name__ == "__main__":
    durable = ("--appendonly", "yes", "--appendfsync", "always")
    with tempfile.TemporaryDirectory() as folder, running_server(folder, *durable) as server:
        anyio.run(write, server)
        lines = [json.dumps([part.decode() for part in command]) for command in commands(server)]
    print("[", ",\n".join(lines), "]", sep="\n")
