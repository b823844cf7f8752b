"""Fetch every URL in a file, and print one JSON line for each, in the file's order.

    python examples/batch.py [FILE] [--journal FILE] [--rate N] [--timeout SECONDS] > results.jsonl

A URL that fails gets a line too, and makes the exit status 1. With --journal, stop it at any
point: the same command goes on, and fetches only what has not yet succeeded. With no file of URLs,
the batch runs against a loopback server that misbehaves on purpose.
"""

import argparse
import hashlib
import json
import sys
from collections import Counter
from contextlib import nullcontext
from pathlib import Path

import anyio
import flaky
import httpx
from loopback import serve

from lvish.orc import JournalError, Limit, Rate, Retry, journal, settle_each, site


def host_of(url: str) -> str:
    return httpx.URL(url).host


def may_pass(error: Exception) -> bool:
    if isinstance(error, httpx.HTTPStatusError):
        return error.response.status_code == 429 or error.response.is_server_error
    return isinstance(error, TimeoutError | httpx.NetworkError | httpx.RemoteProtocolError)


async def batch(urls: list[str], options: argparse.Namespace, base_url: str = "") -> int:
    """Print the lines and a summary, and return the number of failures."""

    @site(
        limit=(50, Limit(8, key=host_of)),
        rate=Rate(options.rate, per=1, key=host_of),
        timeout=options.timeout,
        retry=Retry(5, on=may_pass),
    )
    async def fetch(url: str) -> dict[str, object]:
        body = (await client.get(url, follow_redirects=True)).raise_for_status().content
        return {"bytes": len(body), "sha256": hashlib.sha256(body).hexdigest()}

    client = httpx.AsyncClient(base_url=base_url, timeout=None, trust_env=False)
    async with client, nullcontext() if options.journal is None else journal(options.journal):
        outcomes = await settle_each(fetch, urls, progress=True)

    for outcome in outcomes:
        result = outcome.value if outcome.error is None else describe(outcome.error)
        print(json.dumps({"url": outcome.item, "ok": outcome.ok, **result}))
    failures = Counter(describe(o.error)["error"] for o in outcomes if o.error is not None)
    print(f"{len(urls) - failures.total()} fetched, {failures.total()} failed", file=sys.stderr)
    for kind, count in failures.most_common():
        print(f"{count:6} {kind}", file=sys.stderr)
    return failures.total()


def describe(error: Exception) -> dict[str, str]:
    if isinstance(error, httpx.HTTPStatusError):
        response = error.response
        return {"error": f"HTTP {response.status_code}", "detail": response.reason_phrase}
    if isinstance(error, ExceptionGroup):
        return describe(error.exceptions[0])
    return {"error": type(error).__name__, "detail": str(error)}


def lines_of(path: str) -> list[str]:
    """Return the lines that are not blank, from UTF-8, UTF-16 or UTF-32."""
    try:
        data = Path(path).read_bytes()
        text = data.decode(json.detect_encoding(data))
    except OSError as error:
        raise argparse.ArgumentTypeError(f"cannot read {path}: {error.strerror}") from None
    except UnicodeDecodeError as error:
        line = error.object.count(b"\n", 0, error.start) + 1
        problem = f"line {line} of {path} is not {error.encoding} text; save the file as UTF-8"
        raise argparse.ArgumentTypeError(problem) from None
    if not text.strip():
        raise argparse.ArgumentTypeError(f"{path} is empty")
    return [line.strip() for line in text.splitlines() if line.strip()]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description="Fetch URLs, and print a JSON line for each.")
    parser.add_argument("urls", nargs="?", type=lines_of, metavar="FILE", help="one URL a line")
    parser.add_argument("--journal", metavar="FILE", help="record results here, to go on later")
    parser.add_argument("--rate", type=int, default=40, help="a second, to each host (default 40)")
    parser.add_argument("--timeout", type=float, default=10, help="for each attempt (default 10 s)")
    options = parser.parse_args()
    if not (options.rate > 0 and options.timeout > 0):
        parser.error("--rate and --timeout must be above 0")
    try:
        if options.urls is not None:
            sys.exit(1 if anyio.run(batch, options.urls, options) else 0)
        options.timeout = min(options.timeout, 1)  # The demo need not sit out its stalls.
        with serve(flaky.Api().handler) as origin:
            anyio.run(batch, flaky.PATHS, options, origin)
    except JournalError as error:
        sys.exit(f"batch.py: {error}")
    except KeyboardInterrupt:
        print("batch.py: stopped before any line was written", file=sys.stderr)
        sys.exit(130)
