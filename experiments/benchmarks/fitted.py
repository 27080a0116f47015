"""The fitted expansion: how close it comes, how its cost grows, and what its rule costs."""

import functools
import sys
import tempfile
from pathlib import Path
from typing import NamedTuple

import jax
import report

import jaxos
from jaxos import models

KEY = jax.random.key(0)
PLAIN_DEPTH = 20
EARLY_DEPTHS = (1, 2, 5)
RULE_PATHS = 2**13


class Case(NamedTuple):
    model: str
    optimum: float  # The middle of the interval in docs/benchmarks/results.md.
    accelerated: str  # The flags of the accelerated run.


CASES = {
    "max call, 5 assets": Case("max-call --dim 5", 26.155, "--depth 14 --inner 256 --paths 8192"),
    "max call, 100 assets": Case("max-call --dim 100", 83.78, "--depth 9"),
    "fractional Brownian motion, Hurst 0.1": Case(
        "fractional-brownian --hurst 0.1", 1.0495, "--depth 12"
    ),
    "barrier convertible, 2 assets: a cost": Case(
        "barrier-convertible --dim 2", 98.243, "--depth 6 --inner 512 --paths 1024"
    ),
}


def expand_command(arguments, *more):
    return report.command(f"expand {arguments} --method fitted", *more)


def deepest_beside(estimates, optimum):
    deepest = jaxos.Estimate(estimates["mean"][-1], estimates["stderr"][-1])
    return f"{deepest} ({100 * (deepest.mean / optimum - 1):+.2f}%)"


def convergence(folder):
    """Also saves each expansion in `folder`, under its case's number and its series."""
    rows = []
    for number, (name, case) in enumerate(CASES.items()):
        runs = {
            "plain": f"--depth {PLAIN_DEPTH}",
            "accelerated": f"--accelerate {case.accelerated}",
        }
        for series, flags in runs.items():
            run = expand_command(
                f"{case.model} {flags}", "--save", folder / f"{number}{series}.npz"
            )
            early = [f"{run.result['bounds']['mean'][k - 1]:.5g}" for k in EARLY_DEPTHS]
            last = [deepest_beside(run.result[side], case.optimum) for side in ("bounds", "rules")]
            label = f"{name}: {case.optimum}" if series == "plain" else ""
            rows.append(report.shown([label, f"`{flags}`", *early, *last, f"{run.seconds:.0f}"]))
    bound_names = [f"E_{k}" for k in EARLY_DEPTHS]
    header = ["problem and optimum", "flags", *bound_names, "last bound", "last rule"]
    return report.table([*header, "whole process, s"], rows)


def rules(folder):
    """Both rules of the 5-asset max call, on the same paths."""
    problem = models.max_call()
    control_variate = jaxos.fit(KEY, problem)
    rows = []
    for series in ("plain", "accelerated"):
        levels = jaxos.load(folder / f"0{series}.npz", problem).levels
        rule = jaxos.threshold_policy(problem, depth=levels.depth, levels=levels)
        evaluate = functools.partial(jaxos.evaluate, KEY, problem, rule, paths=RULE_PATHS)
        evaluate(paths=RULE_PATHS // 8)  # It compiles.
        microseconds = 1e6 * report.timed(evaluate).seconds / RULE_PATHS
        earned = evaluate(warm_start=control_variate)
        rows.append(report.shown([series, levels.depth, earned, f"{microseconds:.0f}"]))
    return report.table(["rule, on the 5-asset max call", "depth", "earns", "µs for a path"], rows)


def by_depth():
    problem = models.max_call()
    rows = []
    for depth in (4, 16):
        expand = functools.partial(jaxos.expand, KEY, problem, depth=depth, method="fitted")
        jax.clear_caches()
        with report.compiling() as programs:
            expand()
        seconds = report.timed(expand).seconds
        rows.append([depth, f"{seconds:.1f}", len(programs), f"{sum(programs):.1f}"])
    header = ["depth, on the 5-asset max call", "run, s", "programs", "XLA's compile time, s"]
    return report.table(header, rows)


def by_paths():
    few = expand_command("max-call --depth 2 --inner 16 --paths 4096")
    many = expand_command("max-call --depth 2 --inner 16 --paths 65536")
    return (
        f"At depth 2 the process peaks at {few.peak_gb:.2f} GB with 4,096 paths for the bounds, "
        f"and at {many.peak_gb:.2f} GB with 65,536."
    )


def main():
    """With `--series` or `--growth`, only that part."""
    if "--growth" not in sys.argv:
        with tempfile.TemporaryDirectory() as folder:
            tables = [convergence(Path(folder)), rules(Path(folder))]
        report.publish("benchmarks/expansion.md", "\n\n".join(tables), part=" series")
    if "--series" not in sys.argv:
        report.publish("benchmarks/expansion.md", f"{by_depth()}\n\n{by_paths()}", part=" growth")


if __name__ == "__main__":
    main()
