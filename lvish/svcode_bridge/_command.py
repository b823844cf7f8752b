"""`lvish snesl`: evaluate an expression, or show what it compiles to."""

from __future__ import annotations

import argparse
import codecs
import io
import itertools
import re
import sys
from collections.abc import AsyncIterator
from contextlib import ExitStack, suppress
from functools import partial
from typing import Any

import anyio
import attrs

from ._bridge import DEFAULT_CAPACITY, Chunks
from ._errors import ArgumentError, LimitError
from ._limits import DEFAULT_CHUNK, MAX_DIGITS, Costs, Limits
from ._program import Entry, Program, compile_snesl
from ._source import MAX_SOURCE_BYTES, encoding_of
from ._types import INT, CollectionType, SequenceType, TupleType, Type, VectorType

SUMMARY = "Evaluate a SNESL expression, or show the SVCODE that it compiles to."

_BLOCK = 1 << 18
_LIMITS = list(attrs.fields_dict(Limits))
_KEYWORD = re.compile(r"Limits\((\w+)=\)$")
# No-break and thin spaces group the digits of one number, so they do not part two words.
_GROUPING = "[\u00a0\u2006-\u200a\u202f]"
_WORD = re.compile(rf"(?:\S++{_GROUPING}*+)++")
_INTEGER = re.compile(rf"[-+]?[0-9]{{1,{MAX_DIGITS}}}{_GROUPING}*")
_IGNORED = dict.fromkeys(map(ord, "\ufeff\u200b\x1a"))  # Marks that editors leave unseen.


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("expression", help="such as 'reducePlus({x*x : x in &10})'")
    add("-f", "--file", help="a file of SNESL functions that the expression may call")
    add = parser.add_mutually_exclusive_group().add_argument
    add("--bytes", metavar="PATH", help="bind `input` to this file's bytes; - is standard input")
    add("--ints", metavar="PATH", help="bind `input` to its whitespace-separated integers")
    add = parser.add_mutually_exclusive_group().add_argument
    add("--each", action="store_true", help="print each element on a line as soon as it is known")
    add("--svcode", action="store_true", help="print the translation, and run nothing")
    add("--dot", action="store_true", help="print the dataflow graph for Graphviz, and run nothing")
    add = parser.add_argument
    add("--costs", action="store_true", help="report work, steps and peak on standard error")
    add("--chunk", type=_count, default=DEFAULT_CHUNK, help="elements a step (default %(default)s)")
    add(
        "--limit",
        type=_limit,
        action="append",
        default=[],
        metavar="NAME=N",
        help=f"change a limit: {', '.join(_LIMITS)}",
    )
    parser.set_defaults(run=_run)


def _count(text: str) -> int:
    with suppress(ValueError):
        if (count := int(text)) > 0:
            return count
    raise argparse.ArgumentTypeError(f"needs a whole number from 1 up, not {text!r}")


def _limit(text: str) -> tuple[str, int]:
    name, _, count = text.partition("=")
    if name not in _LIMITS:
        raise argparse.ArgumentTypeError(f"{name!r} is none of {', '.join(_LIMITS)}")
    return name, _count(count)


def _run(options: argparse.Namespace) -> None:
    source = b""
    if options.file is not None:
        with open(options.file, "rb") as file:
            source = file.read(MAX_SOURCE_BYTES + 1)
    program = compile_snesl(source, name=options.file, limits=Limits(**dict(options.limit)))
    path = options.ints if options.bytes is None else options.bytes
    variables = [] if path is None else [("input", SequenceType(INT))]
    entry = program._compile(options.expression, variables)
    if options.svcode or options.dot:
        code = program._svcode(entry)
        print(code.dot() if options.dot else code)
        return
    sys.set_int_max_str_digits(0)  # Limits.int_bits bounds what there is to print.
    costs = Costs()
    with ExitStack() as stack:
        arguments = []
        if path is not None:
            # Unbuffered, so that a read returns what a pipe has, and holds no lock at exit.
            raw = stack.enter_context(io.FileIO(0 if path == "-" else path, closefd=path != "-"))
            name = "standard input" if path == "-" else path
            blocks = _blocks(raw)
            arguments.append(Chunks(blocks if options.ints is None else _integers(blocks, name)))
        try:
            anyio.run(_evaluate, program, entry, arguments, options, costs)
        except LimitError as error:
            raise LimitError(_KEYWORD.sub(r"the limit with --limit \1=N", str(error))) from None
    if options.costs:
        sys.stdout.flush()
        print(f"work {costs.work}, steps {costs.steps}, peak {costs.peak}", file=sys.stderr)


async def _evaluate(
    program: Program,
    entry: Entry,
    arguments: list[Chunks],
    options: argparse.Namespace,
    costs: Costs,
) -> None:
    if not options.each:
        print(_spell(entry.result, await program._run(entry, arguments, options.chunk, costs)))
        return
    kind = entry.result.element if isinstance(entry.result, SequenceType) else entry.result
    spell = partial(_spell, kind)
    async with program._stream(entry, arguments, options.chunk, DEFAULT_CAPACITY, costs) as results:
        with suppress(anyio.EndOfStream):
            while True:
                print("\n".join(map(spell, await results.receive_many())), flush=True)


def _spell(kind: Type, value: Any) -> str:
    if isinstance(kind, TupleType):
        return f"({','.join(map(_spell, kind.parts, value))})"
    if isinstance(kind, CollectionType):
        inside = ",".join(map(partial(_spell, kind.element), value))
        return f"[{inside}]" if isinstance(kind, VectorType) else f"{{{inside}}}"
    return str(value) if kind is INT else "FT"[value]


async def _blocks(file: io.FileIO) -> AsyncIterator[bytes]:
    while block := await anyio.to_thread.run_sync(file.read, _BLOCK, abandon_on_cancel=True):
        yield block


async def _text(blocks: AsyncIterator[bytes]) -> AsyncIterator[str]:
    """Decode `blocks`, make every line end in a newline, and add one at the end."""
    head = b""
    async for block in blocks:
        # A line ending in the first bytes of a slow pipe rules out a byte-order mark.
        if len(head := head + block) >= 4 or head.endswith(b"\n"):
            break
    characters = codecs.getincrementaldecoder(encoding_of(head))("replace")
    decoder = io.IncrementalNewlineDecoder(characters, translate=True)
    yield decoder.decode(head)
    async for block in blocks:
        yield decoder.decode(block)
    yield decoder.decode(b"", final=True) + "\n"


async def _integers(blocks: AsyncIterator[bytes], name: str) -> AsyncIterator[list[int]]:
    line, unfinished = 1, ""
    async for fresh in _text(blocks):
        text = unfinished + fresh.translate(_IGNORED)
        words = _WORD.findall(text)
        cut = bool(words) and text.endswith(words[-1]) and len(words[-1]) <= MAX_DIGITS + 1
        unfinished = words.pop() if cut else ""
        good = list(itertools.takewhile(_INTEGER.fullmatch, words))
        yield list(map(int, good))
        if len(good) < len(words):
            word = next(itertools.islice(_WORD.finditer(text), len(good), None))
            line += text.count("\n", 0, word.start())
            raise ArgumentError(
                f"{name}:{line}: {word[0][:40]!r} is not a whole number of up to {MAX_DIGITS:,} "
                "digits; do not group digits, separate numbers with plain spaces or line breaks, "
                "or read text with --bytes"
            )
        line += text.count("\n")
