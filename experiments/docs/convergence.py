"""The fitted expansion of the 5-asset max call closing in from both sides, beside 1/k and the slowest exact case."""

import jax
import numpy as np
import report
from matplotlib import pyplot

import jaxos
from jaxos import exact, models

DEPTH, OPTIMUM = 30, 26.155


def slowest(k):
    tree = exact.expand(models.hard_instance(k), depth=k)
    return tree.bounds[-1] / tree.optimum - 1


if __name__ == "__main__":
    found, k = (
        jaxos.expand(
            jax.random.key(0), models.max_call(), depth=DEPTH, method="fitted", paths=4096
        ),
        np.arange(1, DEPTH + 1),
    )
    figure, (left, right) = pyplot.subplots(1, 2, figsize=(10, 3.8), layout="constrained")
    left.axhline(OPTIMUM, color="k", linewidth=0.8, label="optimum")
    jaxos.plot.bounds(found, ax=left).set(
        ylim=(25, 28.2), title="A call on the best of five assets"
    )
    right.loglog(k, 1 / k, "k--", label="$1/k$")
    right.loglog(k, [slowest(n) for n in k], color="0.6", label="the paper's hard instance")
    right.loglog(
        k, found.bounds.mean / OPTIMUM - 1, "o-", markersize=4, color="#4c78a8", label="$E_k$"
    )
    right.loglog(
        k,
        np.abs(1 - found.rules.mean / OPTIMUM),
        "o-",
        markersize=4,
        color="#e45756",
        label="the rule",
    )
    right.set(
        xlabel="depth $k$", ylim=(1e-4, 1.5), title="Distance from the optimum, relative to it"
    )
    right.legend(loc="lower left")
    report.keep(figure, "convergence.png")
