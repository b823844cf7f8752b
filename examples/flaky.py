"""An API with a strict rate limit and bad days, for `batch.py` to run against.

| Path       | Answer                                                   |
|------------|----------------------------------------------------------|
| /item/N    | the path itself                                          |
| /busy/N    | the first time, 429 with `Retry-After`                   |
| /stall/N   | the first time, nothing until the client hangs up        |
| /drop/N    | the first time, half a body and then a closed connection |
| /broken/N  | always 500                                               |
| all others | 404                                                      |
"""

import threading
import time
from collections import Counter, deque
from http.server import BaseHTTPRequestHandler
from typing import Any

TROUBLE = {13: "stall", 29: "drop", 47: "busy", 71: "gone", 88: "broken", 110: "drop", 131: "stall"}
PATHS = [f"/{TROUBLE.get(n, 'item')}/{n}" for n in range(200)]


class Api:
    """Refuses any request that would make more than `rate` in one second."""

    def __init__(self, rate: int = 50) -> None:
        self.requests = Counter[str]()  # Those that were within the rate.
        self.refused = 0
        self._starts = deque[float](maxlen=rate)
        self._lock = threading.Lock()

    def handler(self, *args: Any) -> BaseHTTPRequestHandler:
        return _Handler(self, *args)

    def admit(self, path: str) -> int:
        """Return which request for `path` this is, from 1, or 0 if it is over the rate."""
        with self._lock:
            now = time.monotonic()
            if len(self._starts) == self._starts.maxlen and now - self._starts[0] < 1:
                self.refused += 1
                return 0
            self._starts.append(now)
            self.requests[path] += 1
            return self.requests[path]


class _Handler(BaseHTTPRequestHandler):
    def __init__(self, api: Api, *args: Any) -> None:
        self.api = api
        super().__init__(*args)

    def do_GET(self) -> None:
        body = self.path.encode()
        match self.path.split("/")[1], self.api.admit(self.path):
            case (_, 0) | ("busy", 1):
                self.reply(429, {"Retry-After": 1})
            case "stall", 1:
                self.rfile.read()
            case "drop", 1:
                self.reply(200, {"Content-Length": 2 * len(body)}, body)
            case "item" | "busy" | "stall" | "drop", _:
                self.reply(200, {"Content-Length": len(body)}, body)
            case kind, _:
                self.reply(500 if kind == "broken" else 404, {})

    def reply(self, status: int, headers: dict[str, int], body: bytes = b"") -> None:
        self.send_response_only(status)
        for name, value in headers.items():
            self.send_header(name, str(value))
        self.end_headers()
        self.wfile.write(body)
