"""Whether a change has made users wait longer: `python waiting.py COMMIT starts`.

It runs the same commands at that commit and in the checkout, in turns, since the machine's speed
drifts. It needs the git history, and writes nothing to the manual.
"""

import argparse
import compileall
import contextlib
import shlex
import shutil
import statistics
import subprocess
import tempfile
import time
from pathlib import Path

import factors
import kinds
import numpy as np
import report

TURNS = 3
SHORT = [
    "solve put",
    "solve swaption",
    "solve max-call --dim 2",
    "solve max-call --dim 5 --tol 0.02",
]
LONG = [
    "solve max-call --dim 5 --tol 0.005",
    "solve quickest-detection --tol 0.006",
    "gittins normal-arm",
    "solve perpetual-put",
    "solve storage --capacity 400 --steps 180",
]

# The command, after noting when JAX had been imported. The import's time varies by more than a warm
# run takes, so it cannot be measured apart. Only before it can the command's OpenBLAS setting work.
AFTER_IMPORT = """import os, pathlib, runpy, sys, time
os.environ.setdefault("OPENBLAS_THREAD_TIMEOUT", "4")
import jax
pathlib.Path(sys.argv.pop(1)).write_text(str(time.time()))
runpy.run_module("jaxos", run_name="__main__")"""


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
    """Medians of the seconds after `import jax`, for short runs."""
    rows = []
    for line in SHORT:
        turns = [[cold_and_warm(line, folder) for folder in folders] for _ in range(TURNS)]
        for cache, (then, now) in zip(("cold", "warm"), np.transpose(turns), strict=True):
            medians = [f"{statistics.median(seconds):.2f}" for seconds in (then, now)]
            rows.append(report.shown([line, cache, *medians, report.ratio_text(then, now)]))
    return report.table(["", "cache", "then, s", "now, s", "times sooner"], rows)


def whole_runs(lines, folders):
    """The seconds and the width of one run of each of `lines`, with a cold cache."""
    rows = []
    for name, line in lines.items():
        runs = [report.command(line, folder=folder) for folder in folders]
        seconds = [f"{run.seconds:.1f}" for run in runs]
        widths = [f"{np.ptp(run.result['interval']):.2g}" for run in runs]
        rows.append(report.shown([name, *seconds, *widths]))
    return report.table(["", "then, s", "now, s", "width then", "width now"], rows)


def long(folders):
    return whole_runs({line: line for line in LONG}, folders)


def everyday(folders):
    lines = {
        name: shlex.join(["solve", f"{kinds.__file__}:problem", "--kind", name])
        for name in kinds.CASES
    }
    for name, (make, _) in factors.CASES.items():
        lines[name] = shlex.join(["solve", f"{factors.__file__}:{make.__name__}"])
    return whole_runs(lines, folders)


def main():
    parts = {"starts": starts, "long": long, "everyday": everyday}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("commit")
    parser.add_argument("part", choices=list(parts), nargs="?", default="starts")
    options = parser.parse_args()
    with installed(options.commit) as then, installed() as now:
        print(parts[options.part]([then, now]))


if __name__ == "__main__":
    main()
