"""The crawler, against a site that has every awkward case."""

import gzip
import importlib
import os
import random
import socket
import subprocess
import sys
import threading
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from http.server import BaseHTTPRequestHandler
from pathlib import Path
from types import SimpleNamespace
from urllib.parse import urljoin

import httpx
import pytest
from hypothesis import given
from hypothesis import strategies as st

from examples.loopback import serve
from tests.redis_server import running_server

EXAMPLES = Path(__file__).parents[2] / "examples"
HTML = {"Content-Type": "text/html"}


@pytest.fixture
def anyio_backend():
    # As in the program. Trio warns of the generators that httpx drops with a half-read body.
    return "asyncio"


@pytest.fixture(scope="module")
def crawler():
    with pytest.MonkeyPatch.context() as patch:
        patch.syspath_prepend(EXAMPLES)
        return importlib.import_module("crawl")


def run(*args, **env):
    return subprocess.run(
        [sys.executable, "-W", "error", EXAMPLES / "crawl.py", *args],
        env={**os.environ, **env},
        capture_output=True,
        text=True,
        timeout=60,
    )


def anchors(*hrefs):
    return "".join(f'<a href="{href}">link</a>' for href in hrefs)


def page(*hrefs):
    return 200, HTML, anchors(*hrefs).encode()


def redirect(status, location):
    return status, {"Location": location}, b""


@contextmanager
def site():
    """Serve `routes`, whose values are (status, headers, body) or functions of the handler."""
    state = SimpleNamespace(routes={}, requests=[], cookies=[], closing=threading.Event())

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            state.requests.append(self.path)
            state.cookies.extend(self.headers.get_all("Cookie", ()))
            route = state.routes.get(self.path, (404, HTML, anchors("from-404/").encode()))
            if (answer := route(self) if callable(route) else route) is not None:
                self.answer(*answer)

        def answer(self, status, headers, body):
            self.send_response_only(status)
            for name, value in headers.items():
                self.send_header(name, value)
            self.end_headers()
            self.wfile.write(body)

    with serve(Handler) as state.url:
        try:
            yield state
        finally:
            state.closing.set()


@pytest.fixture
def home():
    with site() as state:
        yield state


@pytest.fixture
def elsewhere():
    with site() as state:
        yield state


@pytest.fixture
def awkward(home, elsewhere):
    """Fill `home` with the awkward cases, and return the status that each path must get."""
    host = home.url.removeprefix("http://")
    other_host = elsewhere.url.removeprefix("http://")

    def html(text, charset=None, encoding="utf-8"):
        headers = {"Content-Type": f"text/html; charset={charset}"} if charset else HTML
        return 200, headers, text.encode(encoding)

    def endless(handler):
        handler.answer(200, {"Content-Type": "video/mp4"}, b"")
        home.closing.wait()

    linked = {
        "/cycle": page("/", "cycle", "#self", ""),
        "/spellings": page(
            "/one#a",
            "one#b",
            " ./x/../one\n",
            f"HTTP://{host}/one",
            f"//user:secret@{host}/one",
            home.url,
            "two words",
            "two%20words",
            "one?a=1&amp;b=2",
        ),
        "/foreign": page(
            f"{elsewhere.url}/link",
            f"//{other_host}/link",
            f"http://{host}@{other_host}/link",
            f"https://{host}/other-scheme",
            f"{home.url}0/longer-port",
            "mailto:nobody",
            "javascript:void(0)",
            "http://[bad",
            "http://127.0.0.1:port/",
        ),
        "/not-links": html(
            '<img src="no"><link href="no"><a name="no"><a href><!-- <a href="no"> -->'
            "<script>'<a href=\"no\">'</script>"
        ),
        "/soup": html("<![bogus[ ]]><A HREF=after-soup href=no><p <<</b>"),
        "/long-number": html(anchors("before-number") + f"&#{'9' * 5000};<p>"),
        "/based": html(anchors("leaf") + '<base href="/dir/"><base href="/no/">'),
        "/bad-base": html('<base href="http://[bad">' + anchors("despite-base")),
        "/foreign-base": html(f'<base href="{elsewhere.url}/">' + anchors("leaf")),
        "/moved": redirect(301, "/moved-again"),
        "/also-moved": redirect(307, "target#part"),
        "/loop": redirect(302, "/pool"),
        "/away": redirect(302, f"{elsewhere.url}/redirect"),
        "/bad-location": redirect(302, "http://[bad"),
        "/no-location": (302, {}, b""),
        "/error": (500, HTML, anchors("no").encode()),
        "/text": (200, {"Content-Type": "text/plain"}, anchors("no").encode()),
        "/untyped": (200, {}, anchors("no").encode()),
        "/xhtml": (200, {"Content-Type": "Application/XHTML+xml"}, anchors("from-xhtml").encode()),
        "/bad-bytes": (200, HTML, b"\xff\xfe\x00" + anchors("after-bytes").encode()),
        "/latin": html(anchors("é"), "latin-1", "latin-1"),
        "/meta": html('<meta charset="latin-1">' + anchors("ü"), None, "latin-1"),
        "/utf-16": html(anchors("wide"), "utf-16", "utf-16"),
        "/no-such-charset": html(anchors("despite-charset"), "klingon"),
        "/not-a-charset": html(anchors("despite-codec"), "hex"),
        "/gzip": (200, {**HTML, "Content-Encoding": "gzip"}, gzip.compress(b"<a href=unzipped>")),
        "/cookie": (200, {**HTML, "Set-Cookie": "seen=1"}, anchors("after-cookie").encode()),
    }
    unanswered = {
        "/hang-up": lambda handler: None,
        "/not-http": lambda handler: handler.wfile.write(b"hello\r\n\r\n") and None,
        "/cut-short": (200, {**HTML, "Content-Length": "999"}, anchors("no").encode()),
        "/bad-gzip": (200, {**HTML, "Content-Encoding": "gzip"}, b"plain"),
    }
    leaves = [
        *("/one", "/one?a=1&b=2", "/two%20words", "/after-soup", "/before-number", "/dir/leaf"),
        *("/despite-base", "/target", "/from-xhtml", "/after-bytes", "/%C3%A9", "/%C3%BC", "/wide"),
        *("/despite-charset", "/despite-codec", "/unzipped", "/after-cookie"),
    ]
    answered = {
        "/": page(*linked, *unanswered, "/missing", "/endless"),
        "/moved-again": redirect(308, f"{home.url}/target"),
        "/pool": redirect(303, "/loop"),
        **linked,
        **dict.fromkeys(leaves, page()),
    }
    home.routes.update({**answered, **unanswered, "/endless": endless})
    statuses = {path: status for path, (status, _, _) in answered.items()}
    return {**statuses, **dict.fromkeys(unanswered, 0), "/missing": 404, "/endless": 200}


def by_path(home, statuses):
    return {url.removeprefix(home.url): status for url, status in statuses.items()}


@pytest.mark.anyio
async def test_each_url_is_requested_once_and_gets_its_status(crawler, home, elsewhere, awkward):
    assert by_path(home, await crawler.crawl(httpx.URL(home.url))) == awkward
    assert Counter(home.requests) == dict.fromkeys(awkward, 1)
    assert home.cookies == []
    assert elsewhere.requests == []


def test_output_is_the_same_whatever_the_order_of_answers(home, awkward):
    def delayed(route):
        def answer(handler):
            home.closing.wait(random.uniform(0, 0.01))
            return route(handler) if callable(route) else route

        return answer

    home.routes.update({path: delayed(route) for path, route in home.routes.items()})
    expected = sorted(f"{status:03} {home.url}{path}" for path, status in awkward.items())
    orders = set()
    for limit in ("1", "4", "64"):
        home.requests.clear()
        done = run(f"{home.url}#top", "--limit", limit, PYTHONHASHSEED=limit)
        assert (done.returncode, done.stdout.splitlines()) == (0, expected)
        assert len(done.stderr.splitlines()) == len(expected)
        orders.add(tuple(home.requests))
    assert len(orders) > 1


def test_processes_that_share_a_crawl_each_print_it_all_though_one_is_killed(
    home, awkward, tmp_path
):
    def fatal(handler):
        home.routes["/cookie"] = cookie
        victim.kill()

    cookie, home.routes["/cookie"] = home.routes["/cookie"], fatal
    expected = "".join(
        sorted(f"{status:03} {home.url}{path}\n" for path, status in awkward.items())
    )
    with running_server(tmp_path) as server, ThreadPoolExecutor() as threads:
        arguments = [home.url, "--redis", server.url]
        command = [sys.executable, EXAMPLES / "crawl.py", *arguments]
        with subprocess.Popen(command, stderr=subprocess.DEVNULL) as victim:
            assert victim.wait(60) < 0
        both = list(threads.map(lambda _: run(*arguments), range(2)))
        assert [(done.returncode, done.stdout) for done in both] == [(0, expected)] * 2
        assert len(home.requests) <= len(awkward) + 8
        home.routes["/"] = page()
        assert run(*arguments, "--name", "again").stdout == f"200 {home.url}/\n"


def test_a_killed_crawl_goes_on_from_its_journal_and_asks_again_what_failed(home, tmp_path):
    home.routes = {f"/{n}": page(str(n + 1)) for n in range(4)}
    home.routes["/2"] = lambda handler: victim.kill()
    arguments = [f"{home.url}/0", "--journal", tmp_path / "crawl.db"]
    command = [sys.executable, EXAMPLES / "crawl.py", *arguments]
    with subprocess.Popen(command, stderr=subprocess.DEVNULL) as victim:
        assert victim.wait(60) < 0
    home.routes["/2"] = lambda handler: None
    assert f"000 {home.url}/2\n" in run(*arguments).stdout
    home.routes["/2"] = page("3")
    expected = "".join(f"200 {home.url}/{n}\n" for n in range(4)) + f"404 {home.url}/4\n"
    assert run(*arguments).stdout == expected
    assert home.requests == ["/0", "/1", "/2", "/2", "/2", "/3", "/4"]


url_parts = st.lists(st.sampled_from(["a", ".", "..", "/", "?", ";", ":", "http:", " ", "%2F"]))


@given(url_parts.map("".join), url_parts.map("".join))
def test_a_link_means_what_it_would_without_the_cache(crawler, path, href):
    base, expected = f"http://h/{path}", set()
    with suppress(ValueError, httpx.InvalidURL):
        expected.add(crawler.canonical(httpx.URL(urljoin(base, href))))
    found = crawler.same_origin("http://h/", {href}, base=base)
    assert found == {url for url in expected if url.startswith("http://h/")}


def test_links_are_found_however_deep_or_far_down(crawler):
    body = "<div>" * 30_000 + anchors("deep") + "x" * 11_000_000 + "</html>" + anchors("far")
    assert crawler.links("http://h/", body.encode(), None) == {"http://h/deep", "http://h/far"}


def test_proxy_in_the_environment_is_not_used(home, elsewhere):
    home.routes["/"] = page()
    names = ("http_proxy", "HTTP_PROXY", "all_proxy", "ALL_PROXY")
    done = run(home.url, no_proxy="", NO_PROXY="", **dict.fromkeys(names, elsewhere.url))
    assert done.stdout == f"200 {home.url}/\n"
    assert elsewhere.requests == []


@pytest.mark.anyio
async def test_requests_run_at_once_up_to_the_limit(crawler, home):
    full = threading.Barrier(3, timeout=20)
    slots = threading.Semaphore(3)

    def busy(handler):
        if not slots.acquire(blocking=False):
            return 429, {}, b""
        full.wait()
        slots.release()
        return page()

    paths = [f"/{n}" for n in range(12)]
    home.routes.update({"/": page(*paths), **dict.fromkeys(paths, busy)})
    statuses = await crawler.crawl(httpx.URL(home.url), limit=3)
    assert by_path(home, statuses) == dict.fromkeys(["/", *paths], 200)


def test_timeout_covers_a_silent_server_and_a_dripping_one(home):
    def silent(handler):
        home.closing.wait()

    def drip(handler):
        handler.answer(*page("/no"))
        while not home.closing.wait(0.05):
            handler.wfile.write(b" ")

    home.routes.update({"/": page("silent", "drip"), "/silent": silent, "/drip": drip})
    done = run(home.url, "--timeout", "2")
    assert done.stdout == f"000 {home.url}/drip\n000 {home.url}/silent\n200 {home.url}/\n"
    assert done.stderr.count("TimeoutError") == 2


@pytest.mark.anyio
async def test_endless_page_is_cut_at_a_fixed_byte(crawler, home, monkeypatch):
    def endless(handler):
        handler.answer(200, HTML, anchors("/kept").rjust(1000).encode() + anchors("/no").encode())
        home.closing.wait()

    monkeypatch.setattr(crawler, "MAX_PAGE", 1000)
    home.routes["/"] = endless
    assert by_path(home, await crawler.crawl(httpx.URL(home.url))) == {"/": 200, "/kept": 404}


@pytest.mark.anyio
async def test_link_too_long_to_request_does_not_stop_the_crawl(crawler, home):
    home.routes["/"] = page("é" * 20_000)
    statuses = await crawler.crawl(httpx.URL(home.url))
    assert by_path(home, statuses) == {"/": 200, "/" + "%C3%A9" * 20_000: 0}


def test_refused_connection_is_a_line_like_any_other():
    with socket.socket() as unlistening:
        unlistening.bind(("127.0.0.1", 0))
        url = f"http://127.0.0.1:{unlistening.getsockname()[1]}/"
        done = run(url, "--timeout", "5")
    assert (done.returncode, done.stdout) == (0, f"000 {url}\n")
    assert f"failed {url}" in done.stderr


@pytest.mark.parametrize(
    ("args", "complaint"),
    [
        ([""], "is not an address"),
        (["index.html"], "is not an address"),
        (["http://"], "is not an address"),
        (["http://[bad"], "is not an address"),
        (["http://127.0.0.1:99999"], "is not an address"),
        (["--limit", "0"], "must be above 0"),
        (["--timeout", "nan"], "must be above 0"),
    ],
)
def test_bad_arguments_are_explained(crawler, monkeypatch, capsys, args, complaint):
    monkeypatch.setattr(crawler, "crawl", lambda *_, **__: pytest.fail("the crawl began"))
    monkeypatch.setattr(sys, "argv", ["crawl.py", *args])
    with pytest.raises(SystemExit, match="2"):
        crawler.main()
    assert complaint in capsys.readouterr().err


def test_with_no_url_it_crawls_its_own_site():
    assert run().stdout.splitlines() == [
        "200 http://demo/",
        "200 http://demo/guide",
        "200 http://demo/logo.png",
        "200 http://demo/news",
        "301 http://demo/old",
        "404 http://demo/gone",
    ]
