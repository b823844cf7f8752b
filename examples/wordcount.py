"""Count the lines, words and bytes of a file of any size, in flat memory.

    python examples/wordcount.py FILE

One task reads blocks into a channel, and the SNESL program in wordcount.snesl reads them from it.
That program is written as if it had the whole text, and it runs a chunk at a time. On ASCII text
the counts are those of `LC_ALL=C wc`.
"""

import argparse
from pathlib import Path

import anyio

from lvish import Channel, scope
from lvish.svcode_bridge import Chunks, Costs, compile_snesl

SOURCE = Path(__file__).with_suffix(".snesl")
PROGRAM = compile_snesl(SOURCE.read_bytes(), name=SOURCE.name)


async def read(path: Path, blocks: Channel[bytes]) -> None:
    async with blocks.writer() as out, await anyio.open_file(path, "rb") as file:
        while block := await file.read(1 << 18):
            await out.send(block)


async def wordcount(path: Path, costs: Costs | None = None) -> tuple[int, int, int]:
    """Return the numbers of lines, words and bytes."""
    blocks = Channel[bytes](capacity=2, name="blocks")
    async with scope() as s:
        s.fork(read, path, blocks)
        lines, words, size = await PROGRAM.call("wc", Chunks(blocks), costs=costs)
    return lines, words, size


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description="Count a file's lines, words and bytes.")
    parser.add_argument("file", type=Path)
    try:
        print(*anyio.run(wordcount, parser.parse_args().file))
    except OSError as error:
        parser.exit(1, f"{error.filename}: {error.strerror}\n")
