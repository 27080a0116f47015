"""What the benchmarks share: timing, fresh processes, and tables for the manual.

JAX is imported only where it is needed, because some benchmarks time that import.
"""

import argparse
import json
import math
import os
import platform
import re
import shlex
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any, NamedTuple

ROOT = Path(__file__).resolve().parents[2]

# A process inherits its parent's peak memory, so a small one starts it and prints its peak.
_LAUNCHER = """import os, sys
_, status, usage = os.wait4(os.posix_spawn(sys.argv[1], sys.argv[1:], os.environ), 0)
print("", usage.ru_maxrss)
sys.exit(status != 0)"""
_BYTES_PER_UNIT_OF_PEAK = 1 if sys.platform == "darwin" else 1024


class Timed(NamedTuple):
    result: Any
    seconds: float


class Warmed(NamedTuple):
    result: Any
    seconds: float  # The best, once compiled.
    compile_seconds: float  # What the first call took beyond that.


class Process(NamedTuple):
    result: Any  # Its output, read as JSON.
    seconds: float
    peak_gb: float


def timed(function):
    started = time.perf_counter()
    result = function()
    return Timed(result, time.perf_counter() - started)


def warmed(function, repeats=3):
    """Times a first call of `function`, and then `repeats` more."""
    first = timed(function)
    best = min(timed(function).seconds for _ in range(repeats))
    return Warmed(first.result, seconds=best, compile_seconds=max(first.seconds - best, 0))


def fresh_process(*arguments, cache=None, folder=ROOT):
    """Runs Python with `arguments` in `folder`, with a cold cache unless one is given."""
    command = [sys.executable, "-S", "-c", _LAUNCHER, sys.executable, *map(str, arguments)]
    with tempfile.TemporaryDirectory() as cold:
        environment = os.environ | {"XDG_CACHE_HOME": cache or cold}
        environment.pop("JAX_COMPILATION_CACHE_DIR", None)  # The command would take it instead.
        output, seconds = timed(
            lambda: subprocess.check_output(command, env=environment, cwd=folder)
        )
    result, peak = output.rsplit(maxsplit=1)
    return Process(json.loads(result), seconds, int(peak) * _BYTES_PER_UNIT_OF_PEAK / 1e9)


def command(line, cache=None, folder=ROOT):
    """Runs the `jaxos` command of the package in `folder`, in a fresh process."""
    arguments = ["-m", "jaxos", *shlex.split(line), "--json", "--quiet"]
    return fresh_process(*arguments, cache=cache, folder=folder)


def seconds_to_import(module):
    """In a fresh process, with the start of Python: the median of five."""
    runs = [fresh_process("-c", f"import {module}; print(0)") for _ in range(5)]
    return statistics.median(run.seconds for run in runs)


def ratio_text(slower, sooner):
    """The median and the range of the ratios of paired times."""
    ratios = [a / b for a, b in zip(slower, sooner, strict=True)]
    text = f"{statistics.median(ratios):.2f}"
    return f"{text} ({min(ratios):.2f} to {max(ratios):.2f})" if len(ratios) > 1 else text


def table(header, rows):
    """In Markdown."""
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)


def shown(row):
    """Prints a row as soon as it is known, since a table can take minutes, and returns it."""
    print(*row, file=sys.stderr)
    return row


def interval_text(low, high):
    """With two digits of the width, and at least three decimals."""
    digits = max(1 - math.floor(math.log10(high - low)), 3)
    return f"[{low:.{digits}f}, {high:.{digits}f}]"


def yes_or_no(holds):
    return "yes" if holds else "**no**"


def hardware():
    import jax

    device = jax.devices()[0]
    if device.platform == "cpu":
        where = f"{os.cpu_count()} {platform.machine()} CPU cores"
    else:
        where = f"{jax.device_count()} of {device.device_kind}"
    return f"{where}, JAX {jax.__version__}"


def publish(page, text, name=None):
    """Prints `text`. With `--write`, also puts it between this script's markers in a page of docs/.

    A script that makes several tables gives the `name` that selects this one on its command line.
    """
    script = Path(sys.argv[0]).name
    call = script if name is None else f"{script} {name}"
    text = f"{text}\n\nFrom `python experiments/benchmarks/{call}`, on {hardware()}."
    print(text, flush=True)
    if "--write" not in sys.argv:
        return
    path = ROOT / "docs" / page
    start = f"<!-- {call} -->"
    end = f"<!-- end of {call} -->"
    passage = f"{start}\n{text}\n{end}"
    written, found = re.subn(f"{start}.*{end}", lambda _: passage, path.read_text(), flags=re.S)
    if not found:
        raise ValueError(f"{path} lacks the marker {start} or {end}.")
    path.write_text(written)


def chosen_table(names):
    """Which of `names` the command line asks for."""
    parser = argparse.ArgumentParser()
    parser.add_argument("table", choices=list(names))
    parser.add_argument("--write", action="store_true", help="put the table in the manual")
    return parser.parse_args().table
