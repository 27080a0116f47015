"""Draws the manual's pictures into docs/images: all of them, or those that are named.

The others there are those that the examples save.
"""

import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from matplotlib import pyplot

import jaxos
from jaxos import exact, models
from jaxos.plot.style import BLUE, RED

IMAGES = Path(__file__).resolve().parents[2] / "docs" / "images"
KEY = jax.random.key(0)


def two_panels(**options):
    return pyplot.subplots(1, 2, figsize=(10, 3.8), layout="constrained", **options)


def put():
    problem = models.put()
    policy = jaxos.solve(KEY, problem).policy
    figure, (left, right) = two_panels(sharey=True)
    jaxos.plot.region(KEY, problem, policy, ax=left)
    left.set(ylabel="price", ylim=(22, 52), title="Where to exercise a put")
    jaxos.plot.paths(KEY, problem, policy, y=0, ax=right)
    right.set(ylabel="", title="Twenty paths")
    return figure


def continuous():
    limit = jaxos.continuous(KEY, lambda steps: models.put(dates=steps))
    figure = jaxos.plot.extrapolation(limit).figure
    figure.set_size_inches(6, 3.6)
    return figure


def storage():
    store = models.storage()
    policy = jaxos.fit(KEY, store).policy
    figure, (left, right) = two_panels()
    jaxos.plot.region(KEY, store, policy, ax=left)
    left.set(xlabel="units held", ylabel="log price", ylim=(2.6, 3.6))
    jaxos.plot.modes(KEY, store, policy, paths=3, ax=right)
    right.set(ylabel="units held", title="Three paths")
    return figure


def game(rate=0.06, vol=0.4, dt=0.01):
    """A put that the writer may cancel for its exercise value plus 5."""
    problem = jaxos.Problem(
        init=110.0,
        step=lambda price, z, t, p: price * jnp.exp((rate - vol**2 / 2) * dt + vol * dt**0.5 * z),
        reward=lambda price, t, p: jnp.maximum(100 - price, 0),
        cancel=lambda price, t, p: jnp.maximum(100 - price, 0) + 5,
        steps=50,
        discount=np.exp(-rate * dt),
    )
    ax = jaxos.plot.region(KEY, problem, jaxos.fit(KEY, problem).policy)
    ax.set(ylabel="price", ylim=(55, 130))
    return ax.figure


def exercise():
    figure, (left, right) = two_panels()
    plain = models.put()
    profile = jaxos.exercise_profile(KEY, plain, jaxos.solve(KEY, plain).fit)
    jaxos.plot.exercise_profile(profile, ax=left)
    left.set(title="The default put")
    # From this spot, paths soon reach both boundaries.
    negative = models.put(spot=21, rate=-0.012, dividend=-0.04, vol=0.1, maturity=5)
    jaxos.plot.boundary(jaxos.boundary(KEY, negative, jaxos.solve(KEY, negative).fit), ax=right)
    right.set(ylabel="price", title="With negative rates: two boundaries")
    return figure


def error_of_hard_instance(k):
    """The relative error of E_k on the instance that is hardest at that depth."""
    tree = exact.expand(models.hard_instance(k), depth=k)
    return tree.bounds[-1] / tree.optimum - 1


def convergence(depth=30, optimum=26.155):
    """The fitted expansion of the 5-asset max call, beside 1/k and the slowest exact case."""
    expansion = jaxos.expand(KEY, models.max_call(), depth=depth, method="fitted", paths=4096)
    figure, (left, right) = two_panels()
    left.axhline(optimum, color="k", linewidth=0.8, label="optimum")
    jaxos.plot.bounds(expansion, ax=left)
    left.set(ylim=(25, 28.2), title="A call on the best of five assets")

    depths = np.arange(1, depth + 1)
    hardest = [error_of_hard_instance(k) for k in depths]
    of_bounds = expansion.bounds.mean / optimum - 1
    of_rules = np.abs(1 - expansion.rules.mean / optimum)
    right.loglog(depths, 1 / depths, "k--", label="$1/k$")
    right.loglog(depths, hardest, color="0.6", label="the paper's hard instance")
    right.loglog(depths, of_bounds, "o-", markersize=4, color=BLUE, label="$E_k$")
    right.loglog(depths, of_rules, "o-", markersize=4, color=RED, label="the rule")
    right.set(xlabel="depth $k$", ylim=(1e-4, 1.5))
    right.set(title="Distance from the optimum, relative to it")
    right.legend(loc="lower left")
    return figure


def branch(node, outcome, t, params):
    return 3 * node + outcome + 1


def reward_of_node(node, t, params):
    return params["rewards"][node]


def chances(params):
    return params["chances"]


def random_tree(rng, steps=5):
    """Three branches at each date, and a reward in [0, 1] for every history."""
    rewards = rng.uniform(size=(3 ** (steps + 1) - 1) // 2) ** rng.choice([0.5, 1, 3])
    params = {"rewards": rewards, "chances": rng.dirichlet([2, 2, 2])}
    return jaxos.Problem(0, branch, reward_of_node, steps, jaxos.Choice(chances), params)


def momentum(depth=80, slopes_from=20, trees=3000):
    """The worst error of E_k against the depth, by enumeration, with and without momentum."""
    rng = np.random.default_rng(0)
    families = {
        # Each depth of each series has its own worst one among these.
        "The paper's hard family": [models.hard_instance(k) for k in np.geomspace(1, 4000, 400)],
        f"{trees:,} random trees of 5 steps": [random_tree(rng) for _ in range(trees)],
    }
    depths = np.arange(1, depth + 1)
    deep = depths >= slopes_from
    figure, axes = two_panels(sharey=True)
    for ax, (name, problems) in zip(axes, families.items(), strict=True):
        for series, accelerate, color in (("plain", False, RED), ("accelerated", True, BLUE)):
            sums = (exact.expand(each, depth=depth, accelerate=accelerate) for each in problems)
            errors = np.max([tree.bounds - tree.optimum for tree in sums], axis=0)
            slope, _ = np.polyfit(np.log(depths[deep]), np.log(errors[deep]), 1)
            ax.loglog(depths, errors, color=color, label=f"{series}, slope {slope:.2f}")
        ax.set(xlabel="depth $k$", title=name)
        ax.legend(loc="lower left")
    axes[0].set(ylabel="worst error of $E_k$")
    return figure


PICTURES = {
    draw.__name__: draw
    for draw in (put, continuous, storage, game, exercise, convergence, momentum)
}

if __name__ == "__main__":
    for name in sys.argv[1:] or PICTURES:
        PICTURES[name]().savefig(IMAGES / f"{name}.png", dpi=110)
