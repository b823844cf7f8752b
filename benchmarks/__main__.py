"""Print the benchmark tables: `python -m benchmarks [suite ...]`.

A suite is a module `bench_<suite>.py` whose `rows()` yields a `Row` for each comparison. Its
docstring gives the method. The output is the body of docs/benchmarks.md.
"""

import importlib
import subprocess
import sys

from .timing import HEADER

SUITES = ["lvars", "orc", "services", "journal", "snesl", "incremental", "redis", "testing"]


def main(suites: list[str]) -> None:
    if unknown := set(suites) - set(SUITES):
        sys.exit(f"no suite {', '.join(sorted(unknown))}; choose from {', '.join(SUITES)}")
    if len(suites) > 1:
        # A process for each, so that one suite's heap does not slow the next one's collector.
        for suite in suites:
            subprocess.run([sys.executable, "-m", "benchmarks", suite], check=True)
        return
    suite = importlib.import_module(f"benchmarks.bench_{suites[0]}")
    print(f"\n## {suites[0]}\n\n{suite.__doc__}\n{HEADER}", flush=True)
    for row in suite.rows():
        print(row, flush=True)


if __name__ == "__main__":
    main(sys.argv[1:] or SUITES)
