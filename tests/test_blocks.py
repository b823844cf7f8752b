"""Blocks made from generators give back the exception that went in."""

import dataclasses

import anyio
import pytest

from lvish._blocks import async_block, block


@dataclasses.dataclass(frozen=True)
class Frozen(Exception):
    code: int


@block
def plain():
    try:
        yield "value"
    except KeyError:
        pass
    except IndexError:
        raise ValueError from None


@async_block
async def awaited():
    with plain() as value:
        yield value


async def through_plain(error):
    try:
        with plain() as value:
            raise error
    except Exception as raised:
        return raised
    return value


async def through_awaited(error):
    try:
        async with awaited() as value:
            raise error
    except Exception as raised:
        return raised
    return value


@pytest.mark.parametrize("through", [through_plain, through_awaited])
def test_an_exception_passes_as_itself_unless_the_generator_handles_it(through):
    for error in (Frozen(1), StopIteration(), StopAsyncIteration(), RuntimeError()):
        assert anyio.run(through, error) is error
    assert anyio.run(through, KeyError()) == "value"
    assert type(anyio.run(through, IndexError())) is ValueError
