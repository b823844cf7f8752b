"""The batch example, run as a user runs it, against the server that misbehaves."""

import hashlib
import json
import re
import signal
import socket
import subprocess
import sys
from pathlib import Path

import pytest

from examples import flaky
from examples.loopback import serve

EXAMPLES = Path(__file__).parents[2] / "examples"
BATCH = [sys.executable, "-W", "error", EXAMPLES / "batch.py"]


def run(*args):
    done = subprocess.run([*BATCH, *args], capture_output=True, text=True, timeout=60)
    return done, [json.loads(line) for line in done.stdout.splitlines()]


def fetched(origin, path):
    digest = hashlib.sha256(path.encode()).hexdigest()
    return {"url": origin + path, "ok": True, "bytes": len(path), "sha256": digest}


def listing(tmp_path, urls):
    (tmp_path / "urls.txt").write_text("\n".join(urls), encoding="utf-8")
    return tmp_path / "urls.txt"


def test_the_demo_outlasts_every_passing_fault_and_reports_the_two_that_stay():
    done, lines = run()
    failures = {"/gone/71": "HTTP 404", "/broken/88": "HTTP 500"}
    assert [line["url"] for line in lines] == flaky.PATHS
    assert {line["url"]: line["error"] for line in lines if not line["ok"]} == failures
    assert all(line == fetched("", line["url"]) for line in lines if line["ok"])
    assert "200/200" in done.stderr
    assert done.stderr.endswith("198 fetched, 2 failed\n     1 HTTP 404\n     1 HTTP 500\n")
    assert done.returncode == 0


def test_a_rate_above_the_servers_loses_nothing(tmp_path):
    api, paths = flaky.Api(rate=10), [f"/item/{n}" for n in range(20)]
    with serve(api.handler) as origin:
        done, lines = run(listing(tmp_path, [origin + path for path in paths]), "--rate", "1000")
    assert lines == [fetched(origin, path) for path in paths]
    assert (done.returncode, api.requests) == (0, dict.fromkeys(paths, 1))


def test_each_bad_line_fails_alone_and_in_its_place(tmp_path):
    api = flaky.Api()
    with serve(api.handler) as origin, socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        errors = {
            "url": "UnsupportedProtocol",
            f"{origin}/item/1": None,
            "http://127.0.0.1:port/": "InvalidURL",
            "http://127.0.0.1:99999/": "OverflowError",
            f"{origin}/item/\0": "InvalidURL",
            f"{origin}/gone/2": "HTTP 404",
            f"http://127.0.0.1:{deaf.getsockname()[1]}/": "ConnectError",
        }
        done, lines = run(listing(tmp_path, errors))
    assert [(line["url"], line.get("error")) for line in lines] == list(errors.items())
    assert all(line["ok"] or line["detail"] for line in lines)
    assert "1 fetched, 6 failed\n     2 InvalidURL\n" in done.stderr
    assert (done.returncode, api.requests) == (1, {"/item/1": 1, "/gone/2": 1})


@pytest.mark.parametrize(("stop", "status"), [(signal.SIGKILL, -9), (signal.SIGINT, 130)])
def test_a_stopped_batch_repeats_only_what_was_in_flight_or_failed(tmp_path, stop, status):
    class Fatal(flaky.Api):
        def admit(self, path):
            count = super().admit(path)
            if (path, count) == ("/item/50", 1):
                victim.send_signal(stop)
            return count

    api, paths = Fatal(rate=1000), [f"/item/{n}" for n in range(100)]
    with serve(api.handler) as origin:
        urls = listing(tmp_path, [origin + path for path in [*paths, "/gone/1"]])
        arguments = [urls, "--rate", "1000", "--journal", tmp_path / "batch.db"]
        with subprocess.Popen([*BATCH, *arguments], stderr=subprocess.DEVNULL) as victim:
            assert victim.wait(60) == status
        done, lines = run(*arguments)
        assert lines[:-1] == [fetched(origin, path) for path in paths]
        assert "101/101" in done.stderr
        assert sum(api.requests[path] for path in paths) <= len(paths) + 8
        api.requests.clear()
        assert run(*arguments)[1] == lines
        assert api.requests == {"/gone/1": 1}


def test_a_file_that_is_not_a_journal_is_refused_and_left_alone(tmp_path):
    urls = listing(tmp_path, ["url"])
    done, lines = run(urls, "--journal", urls)
    assert (done.returncode, lines, urls.read_text()) == (1, [], "url")
    assert done.stderr.startswith("batch.py: ") and str(urls) in done.stderr


def test_the_resume_demo_kills_a_batch_and_finishes_it():
    command = [sys.executable, EXAMPLES / "resume.py"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    killed_at, twice = re.search(r"(?s)Killed after (\d+) .*: (\d+)\n$", done.stdout).groups()
    assert 100 <= int(killed_at) < 200 and int(twice) <= 8
    assert "198 fetched, 2 failed" in done.stderr


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be"])
def test_a_file_is_read_as_it_was_saved(tmp_path, encoding):
    with serve(flaky.Api().handler) as origin:
        text = f"{origin}/item/1\r\n\r\n \t{origin}/item/2 \r{origin}/item/1\n\n"
        (tmp_path / "urls.txt").write_bytes(text.encode(encoding))
        _, lines = run(tmp_path / "urls.txt")
    assert lines == [fetched(origin, f"/item/{n}") for n in (1, 2, 1)]


@pytest.mark.parametrize(
    ("name", "complaint"),
    [
        ("missing.txt", "No such file"),
        ("legacy.txt", "line 2 of"),
        (".", "cannot read"),
        ("blank.txt", "is empty"),
    ],
)
def test_a_file_that_cannot_be_read_is_refused_by_name(tmp_path, name, complaint):
    (tmp_path / "legacy.txt").write_bytes("/tea\n/café\n".encode("cp1252"))
    (tmp_path / "blank.txt").write_text("\n")
    done, lines = run(tmp_path / name)
    assert (done.returncode, lines) == (2, [])
    assert complaint in done.stderr and str(tmp_path / name) in done.stderr
