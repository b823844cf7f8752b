"""Plan a trip with real HTTP services, several times. Replies race; the plan never changes.

    python examples/travel.py [--runs N] [--trace FILE]

The services run on loopback, with random latency. One airline is too slow and another is down, as
is the usual source of exchange rates.
"""

import argparse
import json
import random
import sys
import time
from dataclasses import dataclass
from http.server import BaseHTTPRequestHandler
from typing import Any

import anyio
import httpx
from loopback import serve

from lvish import LVar
from lvish.lattices import Min
from lvish.orc import (
    Event,
    Expr,
    into,
    join,
    observe,
    otherwise,
    par,
    site,
    timeline,
    timeout,
    where,
    write_chrome_trace,
)

AIRLINES = ["aurora", "borealis", "cirrus", "dawdle", "eclipse", "fjord"]
PATIENCE = 1.0  # Seconds.


@dataclass(frozen=True, order=True)
class Offer:
    euros: int
    airline: str


async def plan(client: httpx.AsyncClient) -> str:
    async def get(path: str) -> Any:
        return (await client.get(path)).raise_for_status().json()

    @site(halts_on=httpx.HTTPError)
    async def quote(airline: str) -> Offer:
        return Offer(await get(f"/quote/{airline}"), airline)

    @site(halts_on=httpx.HTTPError)
    async def rate(source: str) -> float:
        return float(await get(f"/rate/{source}"))

    @site
    async def landing(airline: str) -> str:
        return str(await get(f"/landing/{airline}"))

    @site
    async def hotel(near: str) -> str:
        return str(await get(f"/hotel/{near}"))

    # Every offer that comes in time is put. A minimum does not care which came first.
    cheapest = LVar(Min[Offer](), name="cheapest")
    await into(par(*(timeout(quote(airline), PATIENCE) for airline in AIRLINES)), cheapest)
    best = cheapest.freeze()

    # Only the hotel has to wait for the airport. The rate is fetched meanwhile.
    def rest(airport: str) -> Expr[tuple[str, float]]:
        return join(hotel(airport), otherwise(rate("bank"), rate("backup")))

    stay, kroner = await where(rest, landing(best.airline))
    return f"{best.airline} for {best.euros * kroner:.0f} kr, staying at {stay}"


class Services(BaseHTTPRequestHandler):
    def do_GET(self) -> None:
        answers = {
            "/quote/aurora": 240,
            "/quote/borealis": 180,
            "/quote/cirrus": 205,
            "/quote/dawdle": 99,
            "/quote/fjord": 310,
            "/rate/backup": 11.5,
            "/landing/borealis": "OSL",
            "/hotel/OSL": "the Runway Inn",
        }
        time.sleep(3 * PATIENCE if "dawdle" in self.path else random.uniform(0.01, 0.25))
        body = json.dumps(answers.get(self.path)).encode()
        self.send_response(200 if self.path in answers else 503)
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        self.wfile.write(body)

    def log_message(self, format: str, *args: Any) -> None:
        pass


async def main(url: str, runs: int, trace: str | None) -> bool:
    plans, orders = set(), set()
    events: list[Event] = []
    async with httpx.AsyncClient(base_url=url, trust_env=False) as client:
        for run in range(1, runs + 1):
            events.clear()
            with observe(events.append):
                answer = await plan(client)
            replies = [e.value for e in events if e.kind == "response" and e.site == "quote"]
            order = " ".join(offer.airline for offer in replies)
            print(f"run {run}: {order}  ->  {answer}")
            plans.add(answer)
            orders.add(order)
    print(f"\nThe last run:\n{timeline(events)}\n")
    print(f"runs: {runs}, arrival orders: {len(orders)}, answers: {len(plans)}")
    if trace:
        write_chrome_trace(events, trace)
    return len(plans) == 1


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description="Plan a trip with real HTTP services.")
    parser.add_argument("--runs", type=int, default=5, help="how many times (default 5)")
    parser.add_argument("--trace", metavar="FILE", help="write the last run as a Chrome trace")
    options = parser.parse_args()
    if options.runs < 1:
        parser.error("--runs must be 1 or more")
    with serve(Services) as address:
        sys.exit(0 if anyio.run(main, address, options.runs, options.trace) else 1)
