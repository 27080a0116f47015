"""The worst error of E_k against the depth, by enumeration, with and without momentum."""

import numpy as np
import report
from matplotlib import pyplot

import jaxos
from jaxos import exact, models
from jaxos.plot.style import BLUE, RED

DEPTH = 80
SHOWN_DEPTHS = (5, 20, 80)
SLOPES_FROM = 20
TREES = 3000
STEPS = 5


def hard_family():
    """The paper's two-date instances. Each depth of each series has its own worst one."""
    return [models.hard_instance(k) for k in np.geomspace(1, 4000, 400)]


def branch(node, outcome, t, params):
    return 3 * node + outcome + 1


def reward(node, t, params):
    return params["rewards"][node]


def chances(params):
    return params["chances"]


def random_tree(rng):
    """Three branches at each date, and a reward in [0, 1] for every history."""
    rewards = rng.uniform(size=(3 ** (STEPS + 1) - 1) // 2) ** rng.choice([0.5, 1, 3])
    params = {"rewards": rewards, "chances": rng.dirichlet([2, 2, 2])}
    return jaxos.Problem(0, branch, reward, STEPS, jaxos.Choice(chances), params)


def worst_errors(problems, accelerate):
    trees = (exact.expand(problem, depth=DEPTH, accelerate=accelerate) for problem in problems)
    return np.max([tree.bounds - tree.optimum for tree in trees], axis=0)


def slope(depths, errors):
    """Of the line through the deeper errors, on logarithmic axes."""
    deep = depths >= SLOPES_FROM
    return np.polynomial.polynomial.polyfit(np.log(depths[deep]), np.log(errors[deep]), 1)[1]


def main():
    rng = np.random.default_rng(0)
    families = {
        "the paper's hard family": hard_family(),
        f"{TREES:,} random trees of {STEPS} steps": [random_tree(rng) for _ in range(TREES)],
    }
    depths = np.arange(1, DEPTH + 1)
    figure, axes = pyplot.subplots(1, 2, figsize=(10, 3.8), layout="constrained", sharey=True)
    rows = []
    for ax, (name, problems) in zip(axes, families.items(), strict=True):
        for series, color in (("plain", RED), ("accelerated", BLUE)):
            errors = worst_errors(problems, accelerate=series == "accelerated")
            rate = f"{slope(depths, errors):.2f}"
            ax.loglog(depths, errors, color=color, label=f"{series}, slope {rate}")
            rows.append([name, series, *(f"{errors[k - 1]:.2g}" for k in SHOWN_DEPTHS), rate])
        ax.set(xlabel="depth $k$", title=name.capitalize())
        ax.legend(loc="lower left")
    axes[0].set(ylabel="worst error of $E_k$")
    report.keep(figure, "momentum.png")
    shown = [f"depth {k}" for k in SHOWN_DEPTHS]
    header = ["worst error", "series", *shown, f"slope from depth {SLOPES_FROM}"]
    report.publish("benchmarks/expansion.md", report.table(header, rows))


if __name__ == "__main__":
    main()
