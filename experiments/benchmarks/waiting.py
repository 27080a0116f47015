"""Where users wait: the start of a short run, the slowest problems, and books of puts.

Given a commit, as in `python waiting.py 985516e`, it runs the commands there too, in turns,
and prints the ratios. That needs the git history, and shows whether a change has slowed anything.
With `--starts` or `--long` it runs only that part.
"""

import compileall
import contextlib
import shutil
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import report

import jaxos

HERE = Path(__file__).resolve().parent
PAGE = "benchmarks/performance.md"
TURNS = 3
SHORT = {
    "put": "solve put",
    "swaption": "solve swaption",
    "max call, 2 assets": "solve max-call --dim 2",
    "max call, 3 assets": "solve max-call --dim 3",
    "max call, 4 assets": "solve max-call --dim 4",
}
LONG = {
    "max call, 5 assets, `--tol 0.005`": "solve max-call --dim 5 --tol 0.005",
    "quickest detection, `--tol 0.006`": "solve quickest-detection --tol 0.006",
    "index of the normal arm": "gittins normal-arm",
    "put with jumps": f"solve {HERE}/kinds.py:jumps",
    "perpetual put": "solve perpetual-put",
    "store of 400 levels and 7 moves, 180 days": f"solve {HERE}/waiting.py:store",
}
# These have their own table, and are run here only beside a commit.
FACTORS = {
    name: f"solve {HERE}/factors.py:{name}"
    for name in ("exchange", "heston", "garch", "regimes", "investment")
}

# The command, after noting when JAX had been imported. The import's time varies by more than a warm
# run takes, so it cannot be measured apart. Only before it can the command's OpenBLAS setting work.
AFTER_IMPORT = """import os, pathlib, runpy, sys, time
os.environ.setdefault("OPENBLAS_THREAD_TIMEOUT", "4")
import jax
pathlib.Path(sys.argv.pop(1)).write_text(str(time.time()))
runpy.run_module("jaxos", run_name="__main__")"""

STRIKES = np.repeat(np.linspace(32, 44, 24), 10)
VOLS = np.tile(np.linspace(0.2, 0.4, 10), 24)


def store(levels=400, days=180):
    def trade(log_price, held, kept, t, params):
        price = 20 * jnp.exp(log_price + 0.2 * jnp.sin(2 * np.pi * t / days))
        return (held - kept) * price - 0.1 * jnp.abs(held - kept)

    return jaxos.Switching(
        init=0.0,
        step=lambda log_price, z, t, params: 0.95 * log_price + 0.06 * z,
        reward=trade,
        steps=days,
        moves=[(a, b) for a in range(levels) for b in range(levels) if abs(a - b) <= 3],
        end=[0],
    )


@contextlib.contextmanager
def installed(commit=None):
    """A folder with the package as it is now, or at `commit`, compiled as pip would."""
    with tempfile.TemporaryDirectory() as folder:
        if commit:
            archive = subprocess.check_output(["git", "archive", commit, "jaxos"], cwd=report.ROOT)
            subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
        else:
            shutil.copytree(report.ROOT / "jaxos", f"{folder}/jaxos")
        compileall.compile_dir(folder, quiet=1)
        yield folder


def seconds_after_import(line, cache, folder):
    stamp = Path(cache, "imported")
    words = [*line.split(), "--json", "--quiet"]
    report.fresh_process("-c", AFTER_IMPORT, stamp, *words, cache=cache, folder=folder)
    return time.time() - float(stamp.read_text())


def cold_and_warm(line, folder):
    """The seconds of a command, first with a cold cache and then with the one that it left."""
    with tempfile.TemporaryDirectory() as cache:
        return [seconds_after_import(line, cache, folder) for _ in range(2)]


def starts(folders):
    """The last of `folders` is the present one. They take turns, as the machine's speed drifts."""
    rows = []
    for name, line in SHORT.items():
        turns = [[cold_and_warm(line, folder) for folder in folders] for _ in range(TURNS)]
        cells = []
        for cache, seconds in zip(("cold", "warm"), np.transpose(turns), strict=True):
            *earlier, now = seconds
            cells.append(f"{statistics.median(now):.1f}")
            for then in earlier:
                report.shown([f"{name}, {cache}:", report.ratio_text(then, now), "times sooner"])
        rows.append([name, *cells])
    table = report.table(["after `import jax`", "cold cache, s", "warm cache, s"], rows)
    return f"{table}\n\nThese are medians of {TURNS} runs."


def long_runs(lines, folders):
    rows = []
    for name, line in lines.items():
        *earlier, now = (report.command(line, folder=folder) for folder in folders)
        for then in earlier:
            report.shown([f"{name}: {now.seconds:.1f} s, against {then.seconds:.1f} s"])
        width = report.verdict(now.result, None).width
        rows.append([name, width, f"{now.seconds:.1f}", f"{now.peak_gb:.1f}"])
    return report.table(["cold cache", "width", "whole process, s", "GB"], rows)


def count_right(solutions):
    """How many of the book's solutions converged, and hold the value from a grid."""
    sys.path.insert(0, str(report.ROOT / "tests"))
    from grids import lognormal, put_by_steps

    count = 0
    for solution, strike, vol in zip(solutions, STRIKES, VOLS, strict=True):
        low, high = solution.interval
        right = put_by_steps(36, strike, [lognormal(0.06, vol, 0.02)] * 50)
        if solution.converged and low <= right <= high:
            count += 1
    return count


def book():
    key = jax.random.key(0)

    def solve(strike, vol):
        return jaxos.solve(key, jaxos.models.put(strike=strike, vol=vol), rtol=1e-3)

    def solve_many():
        return jaxos.solve_many(
            key, jaxos.models.put(), {"strike": STRIKES, "vol": VOLS}, rtol=1e-3
        )

    loop_seconds = []
    book_seconds = []
    for _ in range(TURNS):
        jax.clear_caches()
        loop_seconds.append(report.timed(lambda: list(map(solve, STRIKES, VOLS))).seconds)
        jax.clear_caches()
        together = report.timed(solve_many)
        book_seconds.append(together.seconds)
    return (
        f"A book of {len(STRIKES)} puts at `rtol=1e-3` takes "
        f"{statistics.median(book_seconds):.0f} s in `solve_many` and "
        f"{statistics.median(loop_seconds):.0f} s in a loop of `solve`, each with its compilation. "
        f"Over {TURNS} turns it is {report.ratio_text(loop_seconds, book_seconds)} times sooner. "
        f"{count_right(together.result)} of its intervals converged and hold the value from a grid."
    )


def main():
    commits = [word for word in sys.argv[1:] if not word.startswith("--")]
    with contextlib.ExitStack() as stack:
        folders = [stack.enter_context(installed(commit)) for commit in [*commits, None]]
        if "--long" not in sys.argv:
            report.publish(PAGE, starts(folders), part=" starts")
        if "--starts" not in sys.argv:
            table = long_runs(LONG, folders)
            if commits:
                long_runs(FACTORS, folders)
            report.publish(PAGE, f"{table}\n\n{book()}", part=" long")


if __name__ == "__main__":
    main()
