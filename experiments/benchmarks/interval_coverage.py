"""How often the 95% interval of `solve` holds the optimum, over 100 keys on each of several problems."""

import sys

import endless
import jax
import jax.numpy as jnp
import kinds
import numpy as np
import report
from scipy import integrate, stats
from tqdm import tqdm

import jaxos
from jaxos import models
from jaxos.batching.runner import Runner
from jaxos.expansion.bounds import BoundsKernel
from jaxos.fitting.control_variate import ControlVariate
from jaxos.fitting.result import rule_inside
from jaxos.sampling import streams


def two_date_put(spot, strike, rate, vol):
    """By quadrature over the first half year, with the Black-Scholes value of the second."""
    spread, discount = vol * 0.5**0.5, np.exp(-rate / 2)

    def halfway(z):
        price = spot * np.exp(rate / 2 - spread**2 / 2 + spread * z)
        d = np.log(price / (strike * discount)) / spread + spread / 2
        onward = strike * discount * stats.norm.cdf(spread - d) - price * stats.norm.cdf(-d)
        return max(strike - price, onward) * stats.norm.pdf(z)

    return max(
        strike - spot, discount * integrate.quad(halfway, -10, 10, limit=200, epsabs=1e-10)[0]
    )


def keyed_draw(state, key, t, params):
    return jax.random.exponential(key)


def cases():
    """Each: the problem, its optimum, and the width to ask for."""
    cheapest = 1 - np.exp(-(1 - np.exp(-1.0)))  # E[min(X, c)] = 1 - exp(-c), twice from c = 1.
    draws = jaxos.Problem(
        0.0, keyed_draw, lambda x, t, p: x, 3, jaxos.Keys(), stop_at=[1, 2], minimize=True
    )
    chance = jaxos.Problem(
        0.0, lambda s, u, t, p: u, lambda u, t, p: jnp.where(u > 0.8, 1.0, 0.0), 2, jaxos.Uniform()
    )
    return {
        "put, 2 dates": (models.put(spot=40, dates=2), two_date_put(40, 40, 0.06, 0.2), 0.01),
        "rare payoff: put at strike 60 on 100": (
            models.put(100, 60, 0.03, dates=2),
            two_date_put(100, 60, 0.03, 0.2),
            0.003,
        ),
        "secretary, 3 candidates": (models.secretary(3), 0.5, 0.003),
        "cheapest of 3 draws, from keys": (draws, cheapest, 0.02),
        "a prize that jumps": (chance, 1 - 0.8**2, 0.003),
        "many dates: put, 252": (kinds.option(steps=252), 4.48491, 0.02),
        "rare reward: put at strike 50 on 100": (
            kinds.option(100, 50, 0.03, steps=2),
            two_date_put(100, 50, 0.03, 0.2),
            1e-5,
        ),
        "heavy tail: call with vol 1, 10 years": (kinds.problem("heavy tail"), 66.4151, 0.3),
        "jumps: Merton put": (kinds.jumps(), 3.23602, 0.05),
        "a network: put on the mean of 4 assets": (
            models.geometric_put(4, correlation=0, dates=4),
            2.68155,
            0.01,
        ),
        "several decisions: 3 rights on a put": (
            jaxos.multiple(models.put(dates=12), 3),
            13.06230,
            0.02,
        ),
        "no last date: uniform offers": (
            endless.offers(),
            (1 - (1 - 0.95**2) ** 0.5) / 0.95,
            0.002,
        ),
    }


def lowest_plausible(keys):
    """Honest 95% intervals hold less often than this in one experiment out of a thousand."""
    return int(stats.binom(keys, 0.95).ppf(0.001))


def coverage(problem, optimum, tol, keys):
    """How many of the intervals hold `optimum`, and their mean width."""
    ends = np.array(
        [
            jaxos.solve(jax.random.key(i), problem, tol=tol).interval
            for i in tqdm(range(keys), disable=None)
        ]
    )
    return int(((ends[:, 0] <= optimum) & (optimum <= ends[:, 1])).sum()), np.diff(ends).mean()


def with_shared_noise(keys):
    """How many intervals hold with the standard error taken over blocks, and how many if it is taken over paths."""
    problem, optimum, _ = cases()["put, 2 dates"]
    learned, runner, held = jaxos.fit(jax.random.key(0), problem), Runner(), np.zeros(2, int)
    checked, values = rule_inside(learned)
    warm_start = ControlVariate.of(checked, values, rounds=4)

    def sample(block, blocks, seed):
        key = streams.derive(streams.key_data(jax.random.key(seed)), "coverage")
        return runner.average("coverage", BoundsKernel(checked, warm_start, block), key, blocks)

    over_paths = [side.deviation / (16 * 256) ** 0.5 for side in sample(1, 2**14, keys)[:2]]
    for seed in range(keys):
        right = [side.estimate() for side in sample(16, 256, seed)[:2]]
        wrong = [
            jaxos.Estimate(side.mean, error) for side, error in zip(right, over_paths, strict=True)
        ]
        for i, (lower, upper) in enumerate((right, wrong)):
            held[i] += lower.interval()[0] <= optimum <= upper.interval()[1]
    return held


if __name__ == "__main__":
    rows = []
    for name, (problem, optimum, tol) in cases().items():
        held, width = coverage(problem, optimum, tol, 100)
        rows.append([name, f"{optimum:.6g}", f"{width:.2g}", held])
        print(*rows[-1], file=sys.stderr)
    right, wrong = with_shared_noise(200)
    report.publish(
        "intervals.md",
        report.table(["problem", "optimum", "mean width", "held, of 100"], rows)
        + f"\n\nAn honest interval holds at least {lowest_plausible(100)} times, in all but one such run in 1,000. "
        f"With blocks of 16 paths that share their noise and no floor, the bounds held {right} times in 200 with "
        f"errors taken over blocks, as jaxos takes them, and {wrong} times with errors taken over paths.",
    )
