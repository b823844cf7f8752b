"""The `lvish` command."""

import argparse
import os
import sys
from collections.abc import Sequence

from . import LvishError
from ._journal import command as journal
from .svcode_bridge import _command as snesl


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status."""
    parser = argparse.ArgumentParser(prog="lvish")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    for name, command in (("journal", journal), ("snesl", snesl)):
        summary = command.SUMMARY
        command.configure(commands.add_parser(name, help=summary, description=summary))
    options = parser.parse_args(arguments)
    try:
        options.run(options)
        sys.stdout.flush()
    except BrokenPipeError:
        # The reader has seen enough. Python flushes at exit, which must not fail again.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except KeyboardInterrupt:
        return 130
    except OSError as error:
        print(f"lvish: {error.filename or 'error'}: {error.strerror}", file=sys.stderr)
        return 1
    except LvishError as error:
        print(f"lvish: {error}", file=sys.stderr)
        return 1
    return 0


if __name__ == "__main__":
    sys.exit(main())
