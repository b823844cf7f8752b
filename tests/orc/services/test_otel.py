"""`lvish.otel`, with the real OpenTelemetry SDK."""

import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import anyio
import pytest
from opentelemetry import trace
from opentelemetry.sdk.trace import TracerProvider
from opentelemetry.sdk.trace.export import SimpleSpanProcessor
from opentelemetry.sdk.trace.export.in_memory_span_exporter import InMemorySpanExporter

from lvish.orc import Cache, Retry, batched, map_each, settle, site
from lvish.otel import instrument
from tests.orc.services.service import Frozen, Service, in_runs

pytestmark = pytest.mark.anyio


class Tracing:
    def __init__(self):
        provider, exporter = TracerProvider(shutdown_on_exit=False), InMemorySpanExporter()
        provider.add_span_processor(SimpleSpanProcessor(exporter))
        self.span = provider.get_tracer("test").start_as_current_span
        self.spans = exporter.get_finished_spans
        self.stop = instrument(provider)

    def parents(self):
        names = {span.context.span_id: span.name for span in self.spans()}
        return sorted(
            (span.name, names[span.parent.span_id]) for span in self.spans() if span.parent
        )


@pytest.fixture
def tracing():
    tracing = Tracing()
    yield tracing
    tracing.stop()


async def test_every_attempt_has_a_span_named_for_its_site_without_its_arguments(tracing):
    await Service(OSError("down")).site(retry=Retry(2, on=OSError, backoff=0))("secret")
    failed, fine = tracing.spans()
    assert (failed.name, fine.name) == ("serve", "serve")
    assert (failed.status.is_ok, fine.status.is_ok) == (False, True)
    assert failed.attributes == {"lvish.attempt": 1, "error.type": "OSError"}
    assert fine.attributes == {"lvish.attempt": 2}
    assert failed.events[0].attributes["exception.message"] == "down"
    assert "secret" not in failed.to_json() + fine.to_json()


async def test_the_span_is_current_while_the_code_runs_even_in_a_thread(tracing):
    @site
    async def outer():
        await anyio.sleep(0)
        with tracing.span("query"):
            return await site(trace.get_current_span, executor=pool)()

    with ThreadPoolExecutor(1) as pool:
        assert (await outer()).name == "get_current_span"
    assert tracing.parents() == [("get_current_span", "query"), ("query", "outer")]
    assert not trace.get_current_span().is_recording()


async def test_its_parent_is_where_its_own_run_began_though_runs_share_a_slot(tracing):
    get = Service().site(limit=1)

    async def request(name):
        with tracing.span(name):
            await map_each(get, "ab")

    await in_runs(request("one"), request("two"))
    assert tracing.parents() == [("serve", "one")] * 2 + [("serve", "two")] * 2


async def test_a_timeout_is_an_error_and_a_kill_is_not(tracing):
    @site
    async def grouped():
        async with anyio.create_task_group() as tasks:
            tasks.start_soon(anyio.sleep_forever)
            await anyio.sleep_forever()

    await (settle(Service().site(timeout=0.001)("a", 9)) | grouped())
    timed_out, killed = tracing.spans()
    assert timed_out.attributes["error.type"] == "TimeoutError"
    assert (killed.attributes["lvish.killed"], killed.status.is_ok) == (True, True)


async def test_calls_that_share_an_attempt_share_its_span(tracing):
    @batched(cache=Cache(ttl=99))
    async def rows(ids):
        return ids

    assert await map_each(rows, "aba") + await map_each(rows, "b") == list("abab")
    assert [span.name for span in tracing.spans()] == ["rows"]


class Unprintable(Exception):
    def __str__(self):
        return self.missing


@pytest.mark.parametrize("kind", [Frozen, Unprintable])
async def test_any_error_comes_through_as_itself(tracing, kind):
    assert (await settle(Service(error := kind()).site()())).error is error
    assert tracing.spans()[0].attributes["error.type"] == kind.__name__


async def test_the_function_that_it_returns_stops_it(tracing):
    get = Service().site()
    await get()
    tracing.stop()
    await get()
    assert len(tracing.spans()) == 1


def test_only_that_module_needs_opentelemetry_and_it_names_the_extra():
    code = "import sys; sys.modules['opentelemetry'] = None; import lvish.orc, lvish.otel"
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert done.stderr.endswith("needs opentelemetry-api: install lvish[otel]\n")
