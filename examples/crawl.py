"""Crawl a site to a fixed point, and print a sorted `STATUS URL` line for each URL.

    python examples/crawl.py [URL] [--journal FILE | --redis redis://localhost]

The URLs found are an `LSet` whose handler fetches each one and adds its links. The scope ends when
no handler has anything left to add, so there is no queue, no lock and no "seen it yet?" test. A
site that makes up new URLs for ever has no such end.

The output cannot depend on which page answers first, because a visit depends on its URL alone.
That is why a redirect is not followed: it gets a line of its own, and its target is one more link.
A URL that gives no whole answer in time has status 000, and the reason goes to stderr.

With --journal, a crawl that was stopped goes on, and asks only for the URLs that gave no answer.

With --redis, any number of processes share the work, any of them may be killed, and each prints the
whole list. The server keeps the crawl, so a later run goes on with it or prints it again. Give
another --name to start afresh.
"""

import argparse
import re
import sys
from collections.abc import Mapping
from contextlib import aclosing, nullcontext, suppress
from functools import lru_cache, partial
from http.server import BaseHTTPRequestHandler
from urllib.parse import urljoin, urlsplit

import anyio
import httpx
from loopback import serve
from lxml import etree

from lvish import LMap, LSet, LvishError, scope
from lvish.lattices import Max
from lvish.orc import journal, site

MAX_PAGE = 16 << 20  # Links past this many bytes are not read.
LONG_PAGE = 1 << 17
STARTS_WITH_PATH = re.compile(r"(/|\.\.?/)?[\w.][^:]*$|https?://\w")


async def crawl(
    start: httpx.URL, record: str | None = None, *, limit: int = 8, timeout: float = 30
) -> Mapping[str, int]:
    """Return the status of every URL that can be reached from `start` within its origin."""
    found = LSet([canonical(start)], name="found")
    statuses = LMap[str, int](name="statuses")

    async def visit(url: str) -> None:
        status, targets = await look_at(transport, url, timeout)
        statuses[url].put(status)
        found.put(targets)

    recording = nullcontext() if record is None else journal(record)
    async with recording, new_transport(limit) as transport, scope() as s:
        s.for_each(found, visit, limit=limit)
    return statuses.freeze()


async def crawl_together(
    start: httpx.URL, redis: str, name: str, *, limit: int = 8, timeout: float = 30
) -> Mapping[str, int]:
    """The same, with every other process that has this `start`, `redis` and `name`."""
    from lvish.distributed import connect  # Only this needs the redis extra.

    async def visit(url: str) -> None:
        status, targets = await look_at(transport, url, timeout)
        await statuses[url].put(status)
        await found.put(targets)

    async with connect(redis) as store, new_transport(limit) as transport:
        found = store.lset(f"crawl {name} {canonical(start)} found")
        # A URL is fetched again if its process dies, and may then answer where it had timed out.
        statuses = store.lmap(f"crawl {name} {canonical(start)} statuses", Max[int]())
        await found.add(canonical(start))
        await found.for_each(visit, limit=limit, lease=3, attempts=10)
        return await statuses.freeze()


def new_transport(limit: int) -> httpx.AsyncHTTPTransport:
    # A client would add proxies from the environment, and cookies from whichever page came first.
    # Connections are not reused, since that races with the server closing them.
    fresh = httpx.Limits(max_connections=limit, max_keepalive_connections=0)
    return httpx.AsyncHTTPTransport(limits=fresh)


async def look_at(
    transport: httpx.AsyncBaseTransport, url: str, timeout: float
) -> tuple[int, set[str]]:
    """Return the status of `url`, and the URLs that it leads to."""
    try:
        return await read(transport, url, timeout)
    except (httpx.HTTPError, httpx.InvalidURL, OSError) as error:  # Timeouts are OSErrors.
        print(f"failed {url}: {error!r}", file=sys.stderr)
        return 0, set()


@site(key=lambda transport, url, timeout: url)  # A journal records a site's calls, by this key.
async def read(
    transport: httpx.AsyncBaseTransport, url: str, timeout: float
) -> tuple[int, set[str]]:
    with anyio.fail_after(timeout):
        response, body = await fetch(transport, url)
    print(f"fetched {url}", file=sys.stderr)
    targets = set()
    if response.has_redirect_location:
        targets = same_origin(url, {response.headers["location"]}, base=url)
    elif len(body) > LONG_PAGE:
        # In a thread, so that it does not use up the other requests' time.
        targets = await anyio.to_thread.run_sync(links, url, body, response.charset_encoding)
    elif body:
        targets = links(url, body, response.charset_encoding)
    return response.status_code, targets


async def fetch(transport: httpx.AsyncBaseTransport, url: str) -> tuple[httpx.Response, bytes]:
    """Return the response and, if it is a page, its body. Other bodies are not downloaded."""
    request = httpx.Request("GET", url, headers={"User-Agent": "lvish-crawl"})
    body = bytearray()
    async with aclosing(await transport.handle_async_request(request)) as response:
        kind = response.headers.get("content-type", "").partition(";")[0].strip().lower()
        if response.is_success and kind in ("text/html", "application/xhtml+xml"):
            async for chunk in response.aiter_bytes():
                body += chunk
                if len(body) >= MAX_PAGE:
                    break
    return response, bytes(body[:MAX_PAGE])


def links(url: str, body: bytes, charset: str | None) -> set[str]:
    """Return the same-origin links of a page, however badly it is written."""
    if not charset and (meta := re.search(rb"(?i)<meta[^>]+charset=[\"']?([\w-]+)", body[:1024])):
        charset = meta[1].decode()
    try:
        text = body.decode(charset or "utf-8", "replace")
    except (LookupError, ValueError):
        text = body.decode("utf-8", "replace")
    page = Anchors(url)
    # With a target, the parser builds no tree, and so has no limit on how deep tags may nest.
    parser = etree.HTMLParser(target=page, encoding="utf-8", huge_tree=True)  # type: ignore[arg-type]
    parser.feed(text.encode("utf-8", "replace"))
    parser.close()
    return same_origin(url, page.hrefs, base=page.base or url)


class Anchors:
    def __init__(self, url: str) -> None:
        self.url = url
        self.base: str | None = None
        self.hrefs: set[str] = set()

    def start(self, tag: str, attributes: Mapping[str, str]) -> None:
        if tag == "a" and "href" in attributes:
            self.hrefs.add(attributes["href"].strip().partition("#")[0])
        elif tag == "base" and "href" in attributes and self.base is None:
            with suppress(ValueError):
                self.base = urljoin(self.url, attributes["href"].strip())

    def close(self) -> None:
        pass


def same_origin(url: str, hrefs: set[str], *, base: str) -> set[str]:
    """Resolve `hrefs` against `base`, and keep those with the scheme, host and port of `url`."""
    origin, folder = resolve(url, "/"), urljoin(base, ".")
    # A link that starts with a path means the same on all of a folder's pages.
    targets = {resolve(folder if STARTS_WITH_PATH.match(href) else base, href) for href in hrefs}
    return {target for target in targets if target.startswith(origin)}


@lru_cache(maxsize=50_000)
def resolve(base: str, href: str) -> str:
    """Return "" for what is not a URL. Uncached, this would be most of the crawl's time."""
    try:
        return respell(urljoin(base, href))
    except (ValueError, httpx.InvalidURL):
        return ""


@lru_cache(maxsize=50_000)
def respell(url: str) -> str:
    return canonical(httpx.URL(url))


def canonical(url: httpx.URL) -> str:
    """Spell `url` with no password and no fragment, and with at least "/" for a path."""
    return f"{url.scheme}://{url.netloc.decode()}{url.raw_path.decode()}"


class DemoSite(BaseHTTPRequestHandler):
    def do_GET(self) -> None:
        html = {"Content-Type": "text/html"}
        status, headers, body = {
            "/": (200, html, b'<a href="guide#top">guide</a> <a href="old">news</a>'),
            "/guide": (200, html, b'<a href="/">home</a> <a href="gone">?</a> <a href="logo.png">'),
            "/old": (301, {"Location": "/news"}, b""),
            "/news": (200, html, b'\xff\xfe <a href="guide">guide</a> <a href="mailto:news">'),
            "/logo.png": (200, {"Content-Type": "image/png"}, b"\x89PNG"),
        }.get(self.path, (404, {}, b""))
        self.send_response_only(status)
        for name, value in headers.items():
            self.send_header(name, value)
        self.end_headers()
        self.wfile.write(body)


def web_address(text: str) -> httpx.URL:
    with suppress(ValueError, httpx.InvalidURL):
        parts = urlsplit(text)  # Stricter than httpx about hosts and ports.
        if parts.scheme in ("http", "https") and parts.hostname and parts.port != 0:
            return httpx.URL(parts.geturl())
    raise argparse.ArgumentTypeError(f"{text!r} is not an address like http://localhost:8000/")


def main() -> None:
    parser = argparse.ArgumentParser(description="List a site's URLs and their statuses.")
    parser.add_argument("url", nargs="?", type=web_address, help="default: a small demo site")
    parser.add_argument("--limit", type=int, default=8, help="requests at a time (default: 8)")
    parser.add_argument("--timeout", type=float, default=30, help="seconds for each (default: 30)")
    kept = parser.add_mutually_exclusive_group()
    kept.add_argument("--journal", metavar="FILE", help="record the crawl here, to go on later")
    kept.add_argument("--redis", metavar="URL", help="share the crawl through this server")
    parser.add_argument("--name", default="default", help="tells apart shared crawls of one URL")
    args = parser.parse_args()
    if not (args.limit > 0 and args.timeout > 0):
        parser.error("--limit and --timeout must be above 0")

    def report(start: httpx.URL) -> str:
        options = {"limit": args.limit, "timeout": args.timeout}
        if args.redis is None:
            job = partial(crawl, start, args.journal, **options)
        else:
            job = partial(crawl_together, start, args.redis, args.name, **options)
        try:
            statuses = anyio.run(job)
        except (LvishError, ValueError) as error:
            sys.exit(f"crawl.py: {error}")
        return "\n".join(sorted(f"{status:03} {url}" for url, status in statuses.items()))

    if args.url is not None:
        print(report(args.url))
    else:
        with serve(DemoSite) as origin:
            # Its port differs from run to run, so the output calls it by a name.
            print(report(httpx.URL(origin)).replace(origin, "http://demo"))


if __name__ == "__main__":
    main()
