"""Real processes, which are killed, interrupted, or short of room or rights."""

import os
import signal
import subprocess
import sys
import tempfile
from collections import Counter, defaultdict
from pathlib import Path

import pytest

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals and limits")

ROUNDS = 12 if os.environ.get("LVISH_SOAK") else 3
ITEMS, LIMIT = 600, 8

PREAMBLE = """
import os, signal, sys
import anyio, trio
from lvish.orc import *

signal.signal(signal.SIGINT, signal.default_int_handler)
backend, path, stop_at = sys.argv[1], sys.argv[2], int(sys.argv[3])

def say(*words):
    os.write(1, " ".join(map(str, words)).encode() + b"\\n")
"""

BATCH = f"""
@site(limit={LIMIT})
async def work(n):
    say("call", n, call_id())
    if n == stop_at:  # So that it cannot finish before the signal.
        await anyio.sleep_forever()
    return [n, "x" * 200]

async def main():
    async with journal(path):
        results = await map_each(lambda n: otherwise(work(n), let(None)), range({ITEMS}))
    assert [n for n, _ in results] == list(range({ITEMS}))

anyio.run(main, backend=backend)
"""

TRIP = """
async def cancel(result):
    say("undo", result)
    if stop_at == 2 and result == "hotel":
        await anyio.sleep_forever()

@site(undo=cancel)
async def book(what):
    say("book", what)
    return what

async def main():
    async with journal(path), saga():
        for what in ("flight", "hotel", "car"):
            await book(what)
        say("paying")
        if stop_at == 1:
            await anyio.sleep_forever()
        if stop_at == 2:
            raise LookupError

anyio.run(main, backend=backend)
"""


@pytest.fixture(params=["asyncio", "trio"])
def launch(request, path):
    """Runs a script, sends it `how` at a line that starts with `at`, and returns all its lines."""

    def launch(script, stop_at=-1, how=None, at="", path=path):
        command = [sys.executable, "-c", PREAMBLE + script, request.param, path, str(stop_at)]
        pipe, lines = subprocess.PIPE, []
        with subprocess.Popen(command, stdout=pipe, stderr=pipe, text=True) as child:
            try:
                for line in child.stdout:
                    lines.append(line.strip())
                    if how is not None and line.startswith(at):
                        child.send_signal(how)
                        at = "\0"
                errors = child.stderr.read()
            except BaseException:
                child.kill()
                raise
        return lines, child.returncode, errors

    return launch


@pytest.mark.parametrize("how", [signal.SIGINT, getattr(signal, "SIGKILL", 9)], ids=["^C", "kill"])
def test_each_stop_repeats_at_most_limit_calls_under_their_ids(launch, how):
    calls, ids = Counter(), defaultdict(set)
    for stop_at in [*range(20, ITEMS // 2, ITEMS // 2 // ROUNDS), -1]:
        # The signal takes a moment, so the job may be well past that item.
        stop_at = stop_at if stop_at < 0 else max(stop_at, len(calls))
        stop_at = min(stop_at, ITEMS - 1) if ITEMS - 1 not in calls else -1
        stopping = how if stop_at >= 0 else None
        lines, code, errors = launch(BATCH, stop_at, stopping, f"call {stop_at} ")
        assert code == (-how if stopping else 0), errors
        made = [line.split()[1:] for line in lines]
        assert sum(int(n) in calls for n, _ in made) <= LIMIT
        for n, call_id in made:
            calls[int(n)] += 1
            ids[n].add(call_id)
    assert len(calls) == ITEMS and max(calls.values()) > 1
    assert all(len(known) == 1 for known in ids.values())
    assert launch(BATCH) == ([], 0, "")


BOOKINGS = ["book flight", "book hotel", "book car", "paying"]


def test_a_saga_that_is_killed_goes_on_and_one_that_is_interrupted_is_undone(launch):
    assert launch(TRIP, 1, signal.SIGKILL, "paying")[0] == BOOKINGS
    undos = ["undo car", "undo hotel", "undo flight"]
    assert launch(TRIP, 1, signal.SIGINT, "paying")[:2] == (["paying", *undos], -signal.SIGINT)
    assert launch(TRIP, 2, signal.SIGKILL, "undo hotel")[0] == BOOKINGS + undos[:2]
    assert launch(TRIP) == (undos[1:] + BOOKINGS, 0, "")


def test_a_full_disk_stops_the_job_and_repeats_at_most_limit_calls(launch):
    full = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (300_000,) * 2)"
    before, code, errors = launch(full + BATCH.replace("map_each", "settle_each"))
    assert code == 1 and "was made, but is not recorded" in errors and "the disk is full" in errors
    after, code, _ = launch(BATCH)
    assert code == 0 and LIMIT < len(before) < ITEMS
    assert len({*before, *after}) == ITEMS and len({*before} & {*after}) <= LIMIT


def test_a_read_only_folder_is_refused_before_any_call(launch):
    # Root may write anywhere, so the child gives that up once it has imported what it needs.
    as_a_user = """
import lvish._journal.file, concurrent.futures.thread
anyio.run(anyio.to_thread.run_sync, int, backend=backend)
os.getuid() or os.setuid(65534)
"""
    with tempfile.TemporaryDirectory() as folder:
        os.chmod(folder, 0o555)
        lines, _, errors = launch(as_a_user + BATCH, path=Path(folder, "file"))
        assert lines == [] and os.listdir(folder) == []
    assert "JournalError" in errors and "its folder is read-only" in errors
