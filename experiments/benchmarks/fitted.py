"""The fitted expansion: how close it comes, how its cost grows, and whether it helps `solve`."""

import dataclasses
import functools
import math
import sys
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import report

import jaxos
from jaxos import models
from jaxos.expansion.learning import Learning

KEY = jax.random.key(0)
# The optima are the middles of the intervals in docs/results.md.
PROBLEMS = {
    "max call, 5 assets": ("max-call --dim 5", 26.155),
    "max call, 100 assets": ("max-call --dim 100", 83.78),
    "fractional Brownian motion, Hurst 0.1": ("fractional-brownian --hurst 0.1", 1.0495),
    "barrier convertible, 2 assets: a cost": ("barrier-convertible --dim 2", 98.243),
}


def command(model, *words):
    return report.fresh_process(
        "-m", "jaxos", "expand", *model.split(), "--method", "fitted", *words, "--json", "--quiet"
    )


def convergence():
    rows = []
    for name, (model, optimum) in PROBLEMS.items():
        result, seconds, _ = command(model, "--depth", 20)
        bounds, rules = (
            jaxos.Estimate(*map(np.array, result[part].values())) for part in ("bounds", "rules")
        )
        last = [
            f"{side[19]} ({100 * (side.mean[19] / optimum - 1):+.2f}%)" for side in (bounds, rules)
        ]
        rows.append(
            [
                name,
                *(f"{bounds.mean[k - 1]:.5g}" for k in (1, 2, 5, 10)),
                *last,
                optimum,
                f"{seconds:.0f}",
            ]
        )
        print(*rows[-1], file=sys.stderr)
    return report.table(
        [
            "",
            "E_1",
            "E_2",
            "E_5",
            "E_10",
            "E_20",
            "rule of depth 20",
            "optimum",
            "whole process, s",
        ],
        rows,
    )


def by_depth():
    rows, problem = [], models.max_call()
    for depth in (4, 16):
        jax.clear_caches()
        with report.compiling() as programs:
            jaxos.expand(KEY, problem, depth=depth, method="fitted")
        seconds = report.timed(
            lambda depth=depth: jaxos.expand(KEY, problem, depth=depth, method="fitted")
        )[1]
        rows.append([depth, f"{seconds:.1f}", len(programs), f"{sum(programs):.1f}"])
    peaks = [
        command("max-call", "--depth", 2, "--paths", paths, "--inner", 16)[2]
        for paths in (2**12, 2**16)
    ]
    return (
        report.table(
            ["depth, on the 5-asset max call", "run, s", "programs", "XLA's compile time, s"], rows
        )
        + f"\n\nAt depth 2 the process peaks at {peaks[0]:.2f} GB with 4,096 paths for the bounds, "
        f"and at {peaks[1]:.2f} GB with 65,536."
    )


def in_solve():
    """On problems whose fit is the limit: the width that equal work reaches, with and without fitted levels."""
    basket = models.basket_put(2, vol=[0.05, 0.6], dates=6)
    blind = dataclasses.replace(basket, features=lambda state, t, params: jnp.zeros(1))
    rough = jaxos.fit(KEY, models.max_call(), updates=0, hidden=[2], paths=512)
    rows = []
    for name, (problem, given) in {
        "a basket with useless features": (blind, None),
        "max call, given an untrained fit": (models.max_call(), rough),
    }.items():
        solve = functools.partial(jaxos.solve, KEY, problem, fit=given, rtol=1e-5, max_work=8e11)
        runs = [solve(depth=1)]
        with mock.patch.object(Learning, "memory", math.inf):  # The search then never offers them.
            runs.append(solve())
        with mock.patch.object(Learning, "run", autospec=True, side_effect=Learning.run) as learned:
            runs.append(solve())
        cells = [f"{run.interval[1] - run.interval[0]:.3g} in {run.seconds:.0f} s" for run in runs]
        rows.append(
            [name, *cells, "yes" if learned.called else "no", len(runs[-1].expansion.terms.mean)]
        )
    header = [
        "width with `max_work=8e11`",
        "depth 1",
        "nested levels only",
        "all moves",
        "fitted ones tried",
        "depth kept",
    ]
    return report.table(header, rows)


if __name__ == "__main__":
    report.publish("expansion.md", "\n\n".join([convergence(), by_depth(), in_solve()]))
