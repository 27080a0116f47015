"""What the experiments share: timing, fresh processes, and tables for the docs."""

import contextlib
import json
import math
import os
import platform
import re
import subprocess
import sys
import tempfile
import time
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
# A process inherits its parent's peak memory, so a small one starts it.
LAUNCHER = """import os, sys
_, status, usage = os.wait4(os.posix_spawn(sys.argv[1], sys.argv[1:], os.environ), 0)
print("", usage.ru_maxrss)
sys.exit(status != 0)"""


def timed(function):
    """The result of `function()`, and the seconds that it took."""
    started = time.perf_counter()
    result = function()
    return result, time.perf_counter() - started


def warmed(function, repeats=3):
    """The result, the best seconds once compiled, and the seconds that the first call took beyond those."""
    result, first = timed(function)
    best = min(timed(function)[1] for _ in range(repeats))
    return result, best, max(first - best, 0)


def fresh_process(*words, cache=None, folder=None):
    """Run Python with `words`, and a cold cache unless one is given: its JSON output, its seconds, its peak GB."""
    with tempfile.TemporaryDirectory() as cold:
        started, environment = time.perf_counter(), os.environ | {"XDG_CACHE_HOME": cache or cold}
        command = [sys.executable, "-S", "-c", LAUNCHER, sys.executable, *map(str, words)]
        output = subprocess.run(
            command, stdout=subprocess.PIPE, env=environment, cwd=folder, check=True
        ).stdout
        seconds, (result, peak) = time.perf_counter() - started, output.rsplit(maxsplit=1)
    return json.loads(result), seconds, int(peak) * (1 if sys.platform == "darwin" else 1024) / 1e9


def table(header, rows):
    return "\n".join(
        "| " + " | ".join(map(str, row)) + " |" for row in [header, ["---"] * len(header), *rows]
    )


def hardware():
    import jax

    device = jax.devices()[0]
    where = f"{os.cpu_count()} {platform.machine()} CPU cores"
    if device.platform != "cpu":
        where = f"{jax.device_count()} of {device.device_kind}"
    return f"{where}, JAX {jax.__version__}"


def publish(page, text, part=""):
    """Print `text`. With `--write`, also put it between this script's markers in a page of the docs."""
    source = Path(sys.argv[0]).resolve()
    script = source.name
    text = f"{text}\n\nFrom `python {source.relative_to(ROOT).as_posix()}`, on {hardware()}."
    print(text)
    if "--write" in sys.argv:
        path, start, end = (
            ROOT / "docs" / page,
            f"<!-- {script}{part} -->",
            f"<!-- end of {script}{part} -->",
        )
        written, found = re.subn(
            f"{start}.*{end}", lambda _: f"{start}\n{text}\n{end}", path.read_text(), flags=re.S
        )
        if not found:
            raise ValueError(f"{path} has no markers for {script}.")
        path.write_text(written)


def keep(figure, name):
    """Save a picture in the current folder or, with `--write`, in the docs."""
    path = ROOT / "docs" / "images" / name if "--write" in sys.argv else Path(name)
    figure.savefig(path, dpi=110)
    print(f"Saved {path}", file=sys.stderr)


def verdict(result, right):
    """Table cells for a result: its interval, its width relative to the value, `right`, and whether it holds that."""
    (low, high), shown = result["interval"], "" if right is None else f"{right:.8g}"
    digits = max(1 - math.floor(math.log10(high - low)), 3)
    holds = "" if right is None else "yes" if low <= right <= high else "**no**"
    return [
        f"[{low:.{digits}f}, {high:.{digits}f}]",
        f"{100 * (high - low) / abs(result['value']):.2g}%",
        shown,
        holds,
    ]


def solved(cases):
    """A table of default solves in this process, from names to problems and their right values."""
    import jax

    import jaxos

    rows = []
    for name, (problem, right) in cases.items():
        solution = jaxos.solve(jax.random.key(0), problem)
        rows.append([name, *verdict(vars(solution), right), f"{solution.seconds:.0f}"])
        print(*rows[-1], file=sys.stderr)
    return table(["", "95% interval", "width", "right value", "holds", "seconds"], rows)


@contextlib.contextmanager
def compiling():
    """A list of the seconds that XLA takes for each program."""
    import jax

    seconds, listening = [], [True]

    def listen(event, duration, **_):
        if listening and event.endswith("backend_compile_duration"):
            seconds.append(duration)

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield seconds
    listening.clear()
