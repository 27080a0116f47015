"""The fitted expansion of the 5-asset max call, beside 1/k and the slowest exact case."""

import jax
import numpy as np
import report
from matplotlib import pyplot

import jaxos
from jaxos import exact, models
from jaxos.plot.style import BLUE, RED

DEPTH = 30
OPTIMUM = 26.155


def error_of_hard_instance(k):
    """The relative error of E_k on the instance that is hardest at that depth."""
    tree = exact.expand(models.hard_instance(k), depth=k)
    return tree.bounds[-1] / tree.optimum - 1


def draw_values(ax, expansion):
    ax.axhline(OPTIMUM, color="k", linewidth=0.8, label="optimum")
    jaxos.plot.bounds(expansion, ax=ax)
    ax.set(ylim=(25, 28.2), title="A call on the best of five assets")


def draw_errors(ax, expansion):
    depths = np.arange(1, DEPTH + 1)
    hardest = [error_of_hard_instance(k) for k in depths]
    of_bounds = expansion.bounds.mean / OPTIMUM - 1
    of_rules = np.abs(1 - expansion.rules.mean / OPTIMUM)
    ax.loglog(depths, 1 / depths, "k--", label="$1/k$")
    ax.loglog(depths, hardest, color="0.6", label="the paper's hard instance")
    ax.loglog(depths, of_bounds, "o-", markersize=4, color=BLUE, label="$E_k$")
    ax.loglog(depths, of_rules, "o-", markersize=4, color=RED, label="the rule")
    ax.set(xlabel="depth $k$", ylim=(1e-4, 1.5), title="Distance from the optimum, relative to it")
    ax.legend(loc="lower left")


def main():
    key = jax.random.key(0)
    expansion = jaxos.expand(key, models.max_call(), depth=DEPTH, method="fitted", paths=4096)
    figure, (left, right) = pyplot.subplots(1, 2, figsize=(10, 3.8), layout="constrained")
    draw_values(left, expansion)
    draw_errors(right, expansion)
    report.keep(figure, "convergence.png")


if __name__ == "__main__":
    main()
