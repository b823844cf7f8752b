"""Each limit stops a run before it has taken twice what the limit allows."""

import subprocess
import sys

import pytest

SIZE = 2_000_000

# After a first small run, so that what is loaded on first use is not charged to a limit.
CAPPED = f"""
import asyncio, resource, sys
from pathlib import Path
from lvish.svcode_bridge import LimitError, Limits, compile_snesl

SOURCE = '''
function up(s:{{int}}, k:int):{{int}} = if k == 0 then s else up({{x + 1 : x in s}}, k - 1)
function shift(s:{{int}}):{{int}} = shift({{b - a : a in {{0}} ++ s, b in s ++ {{0}}}})
function keep(s:{{int}}):{{int}} = keep(scanPlus({{x % 3 : x in s}})) ++ s
function tables(v:[int]):int = v[0] + tables(tab({{x + 1 : x in seq(v)}}))
function both(n:int):int = both(n + 1) + both(n + 2)
function square(x:int):int = square(x * x)
'''

async def main():
    await compile_snesl(SOURCE).eval("up(&9, 2)")
    used = int(Path("/proc/self/statm").read_text().split()[0]) * resource.getpagesize()
    _, hard = resource.getrlimit(resource.RLIMIT_AS)
    resource.setrlimit(resource.RLIMIT_AS, (used + 2 * 8 * {SIZE}, hard))
    for line in sys.stdin:
        limit, size, text = line.split(maxsplit=2)
        program = compile_snesl(SOURCE, limits=Limits(**{{limit: int(size)}}))
        try:
            print(await program.eval(text))
        except LimitError as error:
            print(str(error).rpartition("Limits(")[2].removesuffix("=)"))

asyncio.run(main())
"""

ENDLESS = "&1000000000000"
RUNS = [
    ("memory", SIZE, "shift(&100000)"),
    ("memory", SIZE, "keep(&100000)"),
    ("memory", SIZE, "tables(tab(&100000))"),
    ("memory", SIZE, "both(0)"),
    ("memory", SIZE, "length(tab(&30000000))"),
    ("memory", SIZE, "length(tab({[x, x] : x in &30000000}))"),
    ("memory", SIZE, f"length(tab(&1500000 ++ {{{2**64}}}))"),
    ("memory", SIZE, f"let s = {{x + {2**64} : x in {ENDLESS}}} in reducePlus(s ++ s)"),
    ("memory", SIZE, "let s = &30000000 in reducePlus({reducePlus(s) : _ in &2})"),
    ("buffer", SIZE, f"let s = {ENDLESS} in reducePlus(s ++ s)"),
    ("buffer", SIZE, f"length(tab({{x : x in {ENDLESS} | x > 0}}))"),
    ("result", SIZE // 10, f"({', '.join(['&150000'] * 20)})"),
    ("result", SIZE // 10, "let v = tab(&100000) in {v : _ in &100000}"),
    ("depth", 500, "up(&100000, -1)"),
    ("int_bits", 100_000, "square(3)"),
]


@pytest.mark.skipif(sys.platform != "linux", reason="other systems do not enforce RLIMIT_AS")
def test_every_limit_holds_under_a_cap_on_address_space():
    # Were each level to keep the chunks of its last step, this one would take 100 MB.
    runs = [*RUNS, ("memory", 3 * SIZE, "reducePlus(up(&100000, 100))")]
    lines = "\n".join(" ".join(map(str, run)) for run in runs)
    done = subprocess.run(
        [sys.executable, "-c", CAPPED], input=lines, capture_output=True, text=True
    )
    assert done.stderr == ""
    assert done.stdout.split() == [*(limit for limit, _, _ in RUNS), "5009950000"]
