"""`lvish journal`: list what a journal holds, or forget one name."""

from __future__ import annotations

import argparse
import sys

SUMMARY = "List the names in a journal with their recorded calls, or forget one name."


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", metavar="FILE", help="the journal")
    parser.add_argument("--forget", metavar="NAME", help="remove this name and all it recorded")
    parser.set_defaults(run=_run)


def _run(options: argparse.Namespace) -> None:
    from .file import forget, summarise  # The other commands work on a Python without SQLite.

    if options.forget is not None:
        forget(options.file, options.forget)
        return
    for name, ran, calls in summarise(options.file):
        total = sum(calls.values())
        print(
            f"{_shown(name)}: {total:,} call{'' if total == 1 else 's'}, "
            f"last ran {ran.astimezone():%Y-%m-%d %H:%M:%S %z}"
        )
        for site, count in calls.items():
            print(f"  {count:>{len(f'{total:,}')},}  {_shown(site)}")


def _shown(text: str) -> str:
    """Return `text`, as a Python literal if a terminal would hide it or act on it."""
    if not (text and text.isprintable() and text == text.strip() and text[0] not in "'\""):
        text = repr(text)
    encoding = sys.stdout.encoding or "utf-8"
    return text.encode(encoding, "backslashreplace").decode(encoding)
