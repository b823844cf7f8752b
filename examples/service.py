"""A FastAPI price service in front of three replicas, of which one may be stale, slow or dead.

    python examples/service.py [--port PORT] [REPLICA_URL ...]

With no URL it starts replicas of its own. Then:

    curl 'localhost:8000/seen/7?version=2' &    # waits until...
    curl localhost:8000/price/7                 # ...someone has read that version
    curl -N 'localhost:8000/basket?item=1&item=2&item=3'
"""

import argparse
import json
from collections.abc import AsyncIterator
from contextlib import ExitStack, asynccontextmanager
from typing import Annotated, NamedTuple

import httpx
import uvicorn
from catalogue import replica
from fastapi import Depends, FastAPI, HTTPException, Query, Request
from fastapi.responses import StreamingResponse
from loopback import serve

from lvish import Channel, LMap, scope
from lvish.lattices import Max
from lvish.orc import (
    Expr,
    Halted,
    each,
    hedge,
    into,
    let,
    otherwise,
    quorum,
    site,
    timeout,
    wait,
)
from lvish.svcode_bridge import compile_snesl

TILL = compile_snesl("""
function running(xs:{int}):{int} = {before + x : before in scanExPlus(xs), x in xs}

-- For each line of a basket: the total so far, and how many lines had no price.
function totals(lines:{(int,int)}):{(int,int)} =
  zip(running({cents : (cents, _) in lines}), running({missing : (_, missing) in lines}))
""")


class Price(NamedTuple):
    version: int
    cents: int


class Replica:
    def __init__(self, client: httpx.AsyncClient, url: str) -> None:
        self.client, self.url = client, url
        # A limit for each replica, so that one that hangs cannot take the others' connections.
        # A keyed Limit would let one long basket queue all its items ahead of other clients'.
        self.read = site(self._read, limit=10, timeout=5, halts_on=(httpx.HTTPError, TimeoutError))

    async def _read(self, item: int) -> Price:
        response = await self.client.get(f"{self.url}/items/{item}")
        return Price(**response.raise_for_status().json())


@site
async def hangs_up(request: Request) -> None:
    while (await request.receive())["type"] != "http.disconnect":
        pass


def create_app(urls: list[str]) -> FastAPI:
    client = httpx.AsyncClient(timeout=None, trust_env=False)
    replicas = [Replica(client, url) for url in urls]
    versions = LMap[int, int](Max(), name="versions")

    @asynccontextmanager
    async def lifespan(app: FastAPI) -> AsyncIterator[None]:
        async with client:
            yield

    app = FastAPI(lifespan=lifespan)

    def latest(item: int) -> Expr[Price]:
        """Whichever majority answers, the newest price in it is the same."""

        def newest(prices: list[Price]) -> Price:
            versions[item].put(max(prices).version)
            return max(prices)

        reads = (hedge(r.read(item), r.read(item), delay=0.1) for r in replicas)
        return timeout(quorum(len(replicas) // 2 + 1, *reads), 30).map(newest)

    @app.get("/price/{item}")
    async def price(item: int) -> dict[str, int]:
        try:
            return (await latest(item))._asdict()
        except Halted:
            raise HTTPException(503, f"no majority of the replicas has item {item}") from None

    @site
    async def reached(item: int, version: int) -> bool:
        await versions[item].get(version)
        return True

    @app.get("/seen/{item}")
    async def seen(item: int, version: int, request: Request) -> bool:
        """A long poll: has that version, or a later one, been read within a minute?"""
        gives_up = wait(60) | hangs_up(request)
        return await (reached(item, version) | gives_up >> let(False))

    # A dependency holds the scope, not the response's generator: when a client hangs up, FastAPI
    # is sure to finish a dependency, and in the task that began it.
    async def till(item: Annotated[list[int], Query()]) -> AsyncIterator[AsyncIterator[str]]:
        def line(item: int) -> Expr[tuple[int, int]]:
            return otherwise(latest(item).map(lambda price: (price.cents, 0)), let((0, 1)))

        lines = Channel[tuple[int, int]](capacity=16)
        async with scope() as s, TILL.stream("totals", lines) as totals:
            s.fork(into, each(item) >> line, lines)
            yield (json.dumps({"cents": c, "missing": m}) + "\n" async for c, m in totals)
            s.cancel()

    @app.get("/basket")
    async def basket(totals: Annotated[AsyncIterator[str], Depends(till)]) -> StreamingResponse:
        """The running total, a line for each item, as soon as the prices up to it are in."""
        return StreamingResponse(totals, media_type="application/x-ndjson")

    return app


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description="Serve prices from a majority of replicas.")
    parser.add_argument("urls", nargs="*", metavar="REPLICA_URL")
    parser.add_argument("--port", type=int, default=8000)
    options = parser.parse_args()
    with ExitStack() as servers:
        urls = options.urls or [servers.enter_context(serve(replica(n))) for n in range(3)]
        uvicorn.run(create_app(urls), host="127.0.0.1", port=options.port)
