"""E_k less the optimum against k, by enumeration: plain, with a warm start, and for the hard instance."""

import jax
import numpy as np
import report
from matplotlib import pyplot

import jaxos
from jaxos import exact, models

DEPTH = 60


def excess(problem, **options):
    tree = exact.expand(problem, depth=DEPTH, **options)
    return tree.bounds - tree.optimum


if __name__ == "__main__":
    put = jaxos.guarantee.truncate(models.binomial_put(steps=16), 40)  # Its rewards lie in [0, 1].
    rough = jaxos.fit(jax.random.key(0), put, updates=0, hidden=[2], paths=512)
    k = np.arange(1, DEPTH + 1)
    figure, ax = pyplot.subplots(figsize=(6.5, 4.2), layout="constrained")
    ax.loglog(k, 1 / k, "k--", label="$1/k$")
    ax.loglog(k, [excess(models.hard_instance(n))[n - 1] for n in k], label="the hard instance for each $k$")
    ax.loglog(k, excess(put), label="binomial put, plain")
    ax.loglog(k, excess(put, warm_start=rough), label="the same, warm-started from a rough fit")
    ax.set(xlabel="depth $k$", ylabel="$E_k$ less the optimum", ylim=(1e-7, 2))
    ax.legend(loc="lower left")
    report.keep(figure, "convergence.png")
