"""The other options of a site whose limit or rate is on a real server."""

import anyio
import pytest

from lvish import UsageError
from lvish.distributed import connect
from lvish.orc import Breaker, BreakerOpen, settle_each
from tests.orc.services.service import Service, kinds
from tests.redis_server import running_server

pytestmark = pytest.mark.anyio


@pytest.fixture
def server(tmp_path):
    with running_server(tmp_path) as server:
        yield server


async def test_an_open_breaker_refuses_the_calls_that_waited_for_a_shared_rate(server):
    async with connect(server.url) as store:
        service = Service(*[OSError()] * 3)
        get = service.site(rate=store.rate("api", 1, per=0.1), breaker=Breaker(failures=1))
        outcomes = await settle_each(get, "abc")
    assert sorted(kind.__name__ for kind in kinds(outcomes)) == [*["BreakerOpen"] * 2, "OSError"]
    assert len(service.starts) == 1


async def test_an_open_breaker_refuses_a_call_that_waited_for_a_shared_limit(server):
    async def call():
        outcomes.extend(await settle_each(get, "a"))

    service, breaker, outcomes = Service(), Breaker(failures=1), []
    async with connect(server.url) as store:
        limit, rate = store.limit("api", 1), store.rate("api", 1, per=60)
        get = service.site(limit=limit, rate=rate, breaker=breaker)
        async with anyio.create_task_group() as tasks, limit.hold():
            tasks.start_soon(call)
            await anyio.wait_all_tasks_blocked()
            await settle_each(Service(OSError()).site(breaker=breaker), "b")
        assert (kinds(outcomes), service.starts) == ([BreakerOpen], [])
        with anyio.fail_after(30):
            assert await service.site(limit=limit, rate=rate)("c") == "c"  # Neither is used up.


async def test_a_failure_of_the_store_is_no_failure_of_the_service(server):
    service, breaker = Service(), Breaker(failures=1)
    async with connect(server.url) as store:
        get = service.site(rate=store.rate("api", 1), breaker=breaker)
    assert kinds(await settle_each(get, "a")) == [UsageError]
    assert await service.site(breaker=breaker)("b") == "b"
