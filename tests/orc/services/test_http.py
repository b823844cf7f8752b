"""Real httpx and aiohttp clients, and a server on loopback that misbehaves to order."""

import asyncio
import contextlib
import time
from collections import defaultdict
from email.utils import formatdate
from types import SimpleNamespace

import aiohttp
import httpx
import pytest
from aiohttp import web

from lvish.orc import Breaker, BreakerOpen, Rate, Retry, map_each, settle, settle_each, site
from lvish.orc._policies.retry import retry_after
from tests.orc.services.service import kinds, notes

POOL = 4
pytestmark = pytest.mark.asyncio


@contextlib.asynccontextmanager
async def server(**scripts):
    """`/name` does the next thing in that script, and after the last one answers with its name.

    A thing is "drop", "cut", "stall", a status, or the headers of a 429.
    """
    arrivals, scripts = defaultdict(list), {name: iter(each) for name, each in scripts.items()}

    async def answer(request):
        name = request.match_info["name"]
        arrivals[name].append(time.monotonic())
        match next(scripts.get(name, iter(())), None):
            case "drop":
                request.transport.abort()
            case "cut":
                request.transport.write(b"HTTP/1.1 200 OK\r\nContent-Length: 9\r\n\r\nhalf")
                request.transport.close()
            case "stall":
                await asyncio.Future()
            case int(status):
                return web.Response(status=status)
            case dict(headers):
                return web.Response(status=429, headers=headers)
        return web.Response(text=name)

    app = web.Application()
    app.router.add_get("/{name}", answer)
    runner = web.AppRunner(app, access_log=None, handler_cancellation=True, shutdown_timeout=1)
    await runner.setup()
    try:
        await web.TCPSite(runner, "127.0.0.1", 0).start()
        yield f"http://127.0.0.1:{runner.addresses[0][1]}", arrivals
    finally:
        await runner.cleanup()


@contextlib.asynccontextmanager
async def with_httpx(url):
    limits = httpx.Limits(max_connections=POOL)
    async with httpx.AsyncClient(base_url=url, limits=limits, trust_env=False, timeout=30) as http:

        async def get(name):
            return (await http.get(f"/{name}")).raise_for_status().text

        yield SimpleNamespace(get=get, refused=httpx.HTTPStatusError, lost=httpx.TransportError)


@contextlib.asynccontextmanager
async def with_aiohttp(url):
    connector = aiohttp.TCPConnector(limit=POOL)
    async with aiohttp.ClientSession(url, connector=connector, raise_for_status=True) as http:

        async def get(name):
            async with http.get(f"/{name}") as response:
                return await response.text()

        lost = (aiohttp.ClientConnectionError, aiohttp.ClientPayloadError)
        yield SimpleNamespace(get=get, refused=aiohttp.ClientResponseError, lost=lost)


@pytest.fixture(params=[with_httpx, with_aiohttp])
def client(request):
    return request.param


NOON = "Sun, 06 Nov 1994 12:00:00 GMT"  # The server's clock is not ours.
ASKED = [
    ({"Retry-After": "120"}, 120),
    ({"retry-after": "1.5"}, 1.5),
    ({"Retry-After": "Sun, 06 Nov 1994 12:01:30 GMT", "Date": NOON}, 90),
    ({"Retry-After": "Sunday, 06-Nov-94 12:01:30 GMT", "Date": NOON}, 90),
    ({"Retry-After": "Sun Nov  6 12:01:30 1994", "Date": NOON}, 90),
    ({"Retry-After": NOON}, 0),
    ({"Retry-After": "when it suits"}, 0),
    ({}, 0),
]


async def test_retry_after_is_read_as_seconds_or_as_a_date(client):
    by_our_clock = {"Retry-After": formatdate(time.time() + 1000, usegmt=True), "Date": "unknown"}
    script = [*(headers for headers, _ in ASKED), by_our_clock]
    async with server(a=script) as (url, _), client(url) as http:
        *outcomes, last = await settle_each(site(http.get, limit=1), "a" * len(script))
    assert kinds(outcomes) == [http.refused] * len(ASKED)
    assert [retry_after(outcome.error) for outcome in outcomes] == [asked for _, asked in ASKED]
    assert 900 < retry_after(last.error) <= 1000


async def test_a_429_holds_back_the_retry_and_the_calls_behind_it(client):
    async with server(a=[{"Retry-After": "0.2"}]) as (url, arrivals), client(url) as http:
        get = site(http.get, limit=1, rate=Rate(99), retry=Retry(2, on=http.refused, backoff=0))
        assert await map_each(get, "ab") == ["a", "b"]
    refused, again = arrivals["a"]
    assert min(again, *arrivals["b"]) - refused > 0.199


async def test_a_date_past_max_wait_ends_the_retries(client):
    async with server(a=[ASKED[2][0]]) as (url, _), client(url) as http:
        outcome = await settle(site(http.get, retry=Retry(5, on=http.refused))("a"))
    assert "the server asked for a wait of 90 s" in notes(outcome.error)


async def test_dropped_connections_are_tried_again_and_a_404_is_not(client):
    scripts = {"a": ["drop"] * 3, "b": ["cut"] * 2, "c": [404], "d": ["cut"] * 9}
    async with server(**scripts) as (url, arrivals), client(url) as http:
        get = site(http.get, limit=POOL, retry=Retry(4, on=http.lost, backoff=0.001))
        a, b, c, d = await settle_each(get, "abcd")
    assert kinds([a, b, c]) == ["a", "b", http.refused]
    assert isinstance(d.error, http.lost)
    assert [len(arrivals[name]) for name in "abcd"] == [4, 3, 1, 4]


async def test_more_stalls_than_connections_time_out_and_leave_the_pool_usable(client):
    async with server(a=["stall"] * 2 * POOL) as (url, _), client(url) as http:
        await map_each(http.get, "b" * POOL)
        outcomes = await settle_each(site(http.get, limit=POOL, timeout=0.1), "a" * 2 * POOL)
        assert kinds(outcomes) == [TimeoutError] * 2 * POOL
        assert await map_each(site(http.get, timeout=20), "b" * POOL) == ["b"] * POOL


async def test_a_breaker_leaves_a_failing_server_alone(client):
    async with server(a=[503] * 9) as (url, arrivals), client(url) as http:
        get = site(http.get, limit=1, breaker=Breaker(failures=3, on=http.refused))
        assert kinds(await settle_each(get, "a" * 9)) == [http.refused] * 3 + [BreakerOpen] * 6
    assert len(arrivals["a"]) == 3
