"""The fitted expansion: how close it comes, how its cost grows, and whether it helps `solve`."""

import dataclasses
import functools
import math
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import report

import jaxos
from jaxos import models
from jaxos.expansion.learning import Learning

KEY = jax.random.key(0)
DEPTH = 20
EARLY_DEPTHS = (1, 2, 5, 10)

# The models and their optima, which are the middles of the intervals in docs/results.md.
PROBLEMS = {
    "max call, 5 assets": ("max-call --dim 5", 26.155),
    "max call, 100 assets": ("max-call --dim 100", 83.78),
    "fractional Brownian motion, Hurst 0.1": ("fractional-brownian --hurst 0.1", 1.0495),
    "barrier convertible, 2 assets: a cost": ("barrier-convertible --dim 2", 98.243),
}


def expand_command(arguments):
    return report.command(f"expand {arguments} --method fitted")


def from_json(estimate):
    return jaxos.Estimate(np.array(estimate["mean"]), np.array(estimate["stderr"]))


def deepest_beside(estimates, optimum):
    deepest = estimates[DEPTH - 1]
    return f"{deepest} ({100 * (deepest.mean / optimum - 1):+.2f}%)"


def convergence():
    rows = []
    for name, (model, optimum) in PROBLEMS.items():
        run = expand_command(f"{model} --depth {DEPTH}")
        bounds = from_json(run.result["bounds"])
        rules = from_json(run.result["rules"])
        early = [f"{bounds.mean[k - 1]:.5g}" for k in EARLY_DEPTHS]
        deepest = [deepest_beside(bounds, optimum), deepest_beside(rules, optimum)]
        rows.append(report.shown([name, *early, *deepest, optimum, f"{run.seconds:.0f}"]))
    bound_names = [f"E_{k}" for k in (*EARLY_DEPTHS, DEPTH)]
    header = ["", *bound_names, f"rule of depth {DEPTH}", "optimum", "whole process, s"]
    return report.table(header, rows)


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


def width_and_seconds(solution):
    low, high = solution.interval
    return f"{high - low:.3g} in {solution.seconds:.0f} s"


def row_in_solve(name, problem, fit=None):
    solve = functools.partial(jaxos.solve, KEY, problem, fit=fit, rtol=1e-5, max_work=8e11)
    shallow = solve(depth=1)
    with mock.patch.object(Learning, "memory", math.inf):  # The search then never offers them.
        nested = solve()
    with mock.patch.object(Learning, "run", autospec=True, side_effect=Learning.run) as learning:
        free = solve()
    widths = map(width_and_seconds, (shallow, nested, free))
    return [name, *widths, "yes" if learning.called else "no", len(free.expansion.terms.mean)]


def in_solve():
    """Where the fit is the limit: the width for equal work, with and without fitted levels."""
    basket = models.basket_put(2, vol=[0.05, 0.6], dates=6)
    blind = dataclasses.replace(basket, features=lambda state, t, params: jnp.zeros(1))
    untrained = jaxos.fit(KEY, models.max_call(), updates=0, hidden=[2], paths=512)
    rows = [
        row_in_solve("a basket with useless features", blind),
        row_in_solve("max call, given an untrained fit", models.max_call(), untrained),
    ]
    header = ["width with `max_work=8e11`", "depth 1", "nested levels only", "all moves"]
    return report.table([*header, "fitted ones tried", "depth kept"], rows)


if __name__ == "__main__":
    report.publish("expansion.md", "\n\n".join([convergence(), by_depth(), by_paths(), in_solve()]))
