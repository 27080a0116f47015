"""`solve_paths` and `jaxos paths`: the bounds, their coverage, and the cost of large files.

Name the parts to run, of `bounds`, `coverage` and `cost`. The default is all three.
"""

import sys
import tempfile
import warnings
from pathlib import Path

import jax
import numpy as np
import pyarrow as pa
import report
import stored_samples
from pyarrow import csv

import jaxos

KEY = jax.random.key(0)
PUT_VALUE = 4.45018
RUNS = 200


def earned_on_fresh_paths(problem, policy, fit):
    def rule(state, t):
        return policy(state, t, problem.reward(state, t, problem.params))

    return jaxos.evaluate(KEY, problem, rule, warm_start=fit, paths=2**14)


def bounds():
    cases = {
        "put, 12 dates": (jaxos.models.put(dates=12), stored_samples.put, PUT_VALUE),
        "max call, 5 assets": (jaxos.models.max_call(), stored_samples.max_call, "26.14 to 26.17"),
    }
    rows = []
    for name, (problem, simulate, value) in cases.items():
        states, rewards, prices = simulate(0, 20_000)
        fit = jaxos.fit(KEY, problem)
        for declared, martingales in (("none", None), ("the prices", prices)):
            found = jaxos.solve_paths(KEY, states, rewards, martingales=martingales)
            earned = earned_on_fresh_paths(problem, found.policy, fit)
            rows.append(report.shown([name, declared, found.lower, found.upper, earned, value]))
    header = ["20,000 paths", "martingales", "lower", "upper", "policy on fresh paths", "optimum"]
    return report.table(header, rows)


def coverage():
    cases = {
        "put": (stored_samples.put, False, PUT_VALUE),
        "put, hedged": (stored_samples.put, True, PUT_VALUE),
        "a fair game, where every rule earns the optimum": (stored_samples.fair_game, False, 0),
    }
    warnings.simplefilter("ignore", RuntimeWarning)
    rows = []
    for name, (simulate, is_hedged, value) in cases.items():
        ends = []
        for seed in range(RUNS):
            states, rewards, prices = simulate(seed, 300, useless=20)
            martingales = prices if is_hedged else None
            ends.append(jaxos.solve_paths(KEY, states, rewards, martingales=martingales).interval)
        lows, highs = np.transpose(ends)
        shares = [f"{np.mean(holds):.1%}" for holds in (lows <= value, highs >= value)]
        rows.append(report.shown([name, *shares]))
    header = [f"300 paths, 20 useless columns, {RUNS} runs", "lower end holds", "upper end holds"]
    return report.table(header, rows)


def write_file(file, paths):
    prices = stored_samples.put(0, paths, dates=100).states
    times = np.linspace(0, 1, 101).round(2)
    if file.suffix == ".npz":
        np.savez(file, spot=prices, times=times)
        return
    columns = {
        "path": np.arange(paths).repeat(len(times)),
        "time": np.tile(times, paths),
        "spot": prices.ravel().round(6),
    }
    csv.write_csv(pa.table(columns), file)


def cost():
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        for name in ("long.csv", "arrays.npz"):
            for paths in (10_000, 100_000):
                file = Path(folder, name)
                write_file(file, paths)
                run = report.command("paths", file, "--martingale", "--put=40", "--rate=0.06")
                sizes = [name, f"{paths:,}", f"{file.stat().st_size / 1e6:.0f}"]
                seconds = [f"{run.seconds:.1f}", f"{run.result['seconds']:.1f}"]
                rows.append(report.shown([*sizes, *seconds, f"{run.peak_gb:.2f}"]))
    header = ["put, 100 dates", "paths", "MB", "whole command, s", "of it solving, s", "peak GB"]
    return report.table(header, rows)


if __name__ == "__main__":
    parts = {"bounds": bounds, "coverage": coverage, "cost": cost}
    for name in [name for name in parts if name in sys.argv] or parts:
        report.publish("benchmarks/sources.md", parts[name](), part=f" {name}")
