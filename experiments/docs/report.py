"""What the benchmarks and the docs' scripts share: timing, fresh processes, tables and pictures.

JAX is imported only where it is needed, because some benchmarks time that import.
"""

import contextlib
import json
import math
import os
import platform
import re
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


class Verdict(NamedTuple):
    """Table cells for a result."""

    interval: str
    width: str  # Relative to the value.
    right: str
    holds: str


def timed(function):
    started = time.perf_counter()
    result = function()
    return Timed(result, time.perf_counter() - started)


def warmed(function, repeats=3):
    """Times a first call of `function`, and then `repeats` more."""
    first = timed(function)
    best = min(timed(function).seconds for _ in range(repeats))
    return Warmed(first.result, seconds=best, compile_seconds=max(first.seconds - best, 0))


@contextlib.contextmanager
def compiling():
    """Gives a list of the seconds that XLA takes for each program that it compiles meanwhile."""
    import jax

    seconds = []
    listening = True

    def listen(event, duration, **_):
        if listening and event.endswith("backend_compile_duration"):
            seconds.append(duration)

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield seconds
    listening = False


def fresh_process(*arguments, cache=None, folder=None, python=sys.executable):
    """Runs Python with `arguments` in `folder`, with a cold cache unless one is given."""
    command = [sys.executable, "-S", "-c", _LAUNCHER, python, *map(str, arguments)]
    with tempfile.TemporaryDirectory() as cold:
        environment = os.environ | {"XDG_CACHE_HOME": cache or cold}
        output, seconds = timed(
            lambda: subprocess.check_output(command, env=environment, cwd=folder)
        )
    result, peak = output.rsplit(maxsplit=1)
    return Process(json.loads(result), seconds, int(peak) * _BYTES_PER_UNIT_OF_PEAK / 1e9)


def command(line, *more, cache=None, folder=None):
    """Runs the `jaxos` command in a fresh process. `line` is split at spaces, and `more` is not."""
    arguments = ["-m", "jaxos", *line.split(), *more, "--json", "--quiet"]
    return fresh_process(*arguments, cache=cache, folder=folder)


def seconds_to_import(module, python=sys.executable):
    """In a fresh process, with the start of Python: the median of five."""
    runs = [fresh_process("-c", f"import {module}; print(0)", python=python) for _ in range(5)]
    return statistics.median(run.seconds for run in runs)


def ratio_text(slower, sooner):
    """The median and the range of the ratios of paired times."""
    ratios = [a / b for a, b in zip(slower, sooner, strict=True)]
    text = f"{statistics.median(ratios):.2f}"
    return f"{text} ({span(ratios, '.2f')})" if len(ratios) > 1 else text


def table(header, rows):
    """In Markdown."""
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)


def shown(row):
    """Prints a row as soon as it is known, since a table can take an hour, and returns it."""
    print(*row, file=sys.stderr)
    return row


def interval_text(low, high):
    """With two digits of the width, and at least three decimals."""
    digits = max(1 - math.floor(math.log10(high - low)), 3)
    return f"[{low:.{digits}f}, {high:.{digits}f}]"


def yes_or_no(holds):
    return "yes" if holds else "**no**"


def verdict(result, right):
    """Compares a dict with an `"interval"` and a `"value"` with `right`, which may be None."""
    low, high = result["interval"]
    return Verdict(
        interval=interval_text(low, high),
        width=f"{100 * (high - low) / abs(result['value']):.2g}%",
        right="" if right is None else f"{right:.8g}",
        holds="" if right is None else yes_or_no(low <= right <= high),
    )


def span(values, form):
    """The range of `values` as text."""
    low = format(min(values), form)
    high = format(max(values), form)
    return low if low == high else f"{low} to {high}"


OVER_KEYS = ["first key's interval", "right value", "held, of 3", "width", "whole process, s"]


def over_keys(runs, right):
    """The cells under `OVER_KEYS`, for runs of the command on one problem."""
    verdicts = [verdict(run.result, right) for run in runs]
    held = sum(each.holds == "yes" for each in verdicts)
    widths = []
    for run in runs:
        low, high = run.result["interval"]
        widths.append(100 * (high - low) / run.result["value"])
    return [
        verdicts[0].interval,
        *(["", ""] if right is None else [right, held]),
        f"{span(widths, '.2g')}%",
        span([run.seconds for run in runs], ".0f"),
    ]


def solved(cases):
    """A table of default solves in this process. `cases` maps names to `(problem, right value)`."""
    import jax

    import jaxos

    rows = []
    for name, (problem, right) in cases.items():
        solution = jaxos.solve(jax.random.key(0), problem)
        rows.append(shown([name, *verdict(vars(solution), right), f"{solution.seconds:.0f}"]))
    return table(["", "95% interval", "width", "right value", "holds", "seconds"], rows)


def hardware():
    import jax

    device = jax.devices()[0]
    if device.platform == "cpu":
        where = f"{os.cpu_count()} {platform.machine()} CPU cores"
    else:
        where = f"{jax.device_count()} of {device.device_kind}"
    return f"{where}, JAX {jax.__version__}"


def page_with(marker, expected):
    """The page of docs/ that holds `marker`. The `expected` one is tried first."""
    docs = ROOT / "docs"
    for path in [docs / expected, *sorted(docs.rglob("*.md"))]:
        if path.exists() and marker in path.read_text():
            return path
    raise ValueError(f"No page in {docs} has the marker {marker}.")


def publish(page, text, part=""):
    """Prints `text`. With `--write`, also puts it between this script's markers in a page of docs/.

    If the markers are not in `page`, it writes to whichever page has them.
    `part` follows the script's name in the markers, for a script that writes several passages.
    """
    script = Path(sys.argv[0]).resolve()
    text = f"{text}\n\nFrom `python {script.relative_to(ROOT).as_posix()}`, on {hardware()}."
    print(text)
    if "--write" not in sys.argv:
        return
    start = f"<!-- {script.name}{part} -->"
    end = f"<!-- end of {script.name}{part} -->"
    path = page_with(start, expected=page)
    passage = f"{start}\n{text}\n{end}"
    written, found = re.subn(f"{start}.*{end}", lambda _: passage, path.read_text(), flags=re.S)
    if not found:
        raise ValueError(f"{path} lacks the marker {end}.")
    path.write_text(written)


def keep(figure, name):
    """Saves a picture in the current folder or, with `--write`, in the docs."""
    path = ROOT / "docs" / "images" / name if "--write" in sys.argv else Path(name)
    figure.savefig(path, dpi=110)
    print(f"Saved {path}", file=sys.stderr)
