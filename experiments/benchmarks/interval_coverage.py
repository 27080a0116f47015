"""How often the 95% interval of `solve` holds the optimum, over many keys on several problems.

Give words to run only the rows whose names hold one, as in `interval_coverage.py rare --keys 1000`.
"""

import argparse
from typing import NamedTuple

import controls
import endless
import factors
import games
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

KEYS = 40
# These rows have skewed samples, and no gap to hide a miss, so only many keys show their coverage.
SKEWED = ("rare", "prize", "strangle")
MANY_KEYS = 400
KEYS_WITH_SHARED_NOISE = 200


# These are valued on grids in one dimension, the first three as calls in units of the second asset.
EXCHANGE_WITH_4_DATES = 12.899612
EXCHANGE_WITH_100_DATES = 13.30258
INVESTMENT = 0.2297009
STRANGLE = 0.0102511
# And this by `tests/control_grids.py`.
SEATS = 264.9946


class Case(NamedTuple):
    problem: jaxos.Problem | jaxos.Switching | jaxos.Control
    optimum: float
    tol: float


def two_date_put(spot, strike, rate, vol):
    """By quadrature over the first half year, with the Black-Scholes value of the second."""
    spread = vol * 0.5**0.5
    discount = np.exp(-rate / 2)

    def halfway(z):
        price = spot * np.exp(rate / 2 - spread**2 / 2 + spread * z)
        d = np.log(price / (strike * discount)) / spread + spread / 2
        onward = strike * discount * stats.norm.cdf(spread - d) - price * stats.norm.cdf(-d)
        return max(strike - price, onward) * stats.norm.pdf(z)

    mean, _ = integrate.quad(halfway, -10, 10, limit=200, epsabs=1e-10)
    return max(strike - spot, discount * mean)


def cheapest_of_three_draws():
    problem = jaxos.Problem(
        init=0.0,
        step=lambda draw, key, t, params: jax.random.exponential(key),
        reward=lambda draw, t, params: draw,
        steps=3,
        noise=jaxos.Keys(),
        stop_at=[1, 2],
        minimize=True,
    )
    optimum = 1 - np.exp(-(1 - np.exp(-1.0)))  # E[min(X, c)] = 1 - exp(-c), twice from c = 1.
    return Case(problem, optimum, tol=0.02)


def prize_that_jumps():
    problem = jaxos.Problem(
        init=0.0,
        step=lambda draw, u, t, params: u,
        reward=lambda draw, t, params: jnp.where(draw > 0.8, 1.0, 0.0),
        steps=2,
        noise=jaxos.Uniform(),
    )
    return Case(problem, optimum=1 - 0.8**2, tol=0.003)


def cases():
    return {
        "put, 2 dates": Case(models.put(spot=40, dates=2), two_date_put(40, 40, 0.06, 0.2), 0.01),
        "rare payoff: put at strike 60 on 100": Case(
            models.put(100, 60, 0.03, dates=2), two_date_put(100, 60, 0.03, 0.2), 0.003
        ),
        "secretary, 3 candidates": Case(models.secretary(3), 0.5, 0.003),
        "cheapest of 3 draws, from keys": cheapest_of_three_draws(),
        "a prize that jumps": prize_that_jumps(),
        "many dates: put, 252": Case(kinds.option(steps=252), 4.48491, 0.02),
        "rare reward: put at strike 50 on 100": Case(
            kinds.rarely_paying_put(steps=2), two_date_put(100, 50, 0.03, 0.2), 1e-5
        ),
        "heavy tail: call with vol 1, 10 years": Case(kinds.heavy_tailed_call(), 66.4151, 0.3),
        "jumps: Merton put": Case(kinds.jumps(), 3.23602, 0.05),
        "a network: put on the mean of 4 assets": Case(
            models.geometric_put(4, correlation=0, dates=4), 2.68155, 0.01
        ),
        "several decisions: 3 rights on a put": Case(
            jaxos.multiple(models.put(dates=12), 3), 13.06230, 0.02
        ),
        "no last date: uniform offers": Case(
            endless.offers(0.95), (1 - (1 - 0.95**2) ** 0.5) / 0.95, 0.002
        ),
        "a grid: exchange option, 4 dates": Case(factors.exchange(4), EXCHANGE_WITH_4_DATES, 0.02),
        "a grid with one sphere: the same, 100 dates": Case(
            factors.exchange(100), EXCHANGE_WITH_100_DATES, 0.03
        ),
        "a grid with no last date: investment": Case(factors.investment(5.0), INVESTMENT, 0.001),
        "two directions: strangle": Case(factors.strangle(4), STRANGLE, 1e-4),
        "both sides stop: cancellable put": Case(
            games.game_put(dates=8), games.on_a_grid(110.0, 5.0, 8, games.YEARS / 8), 0.01
        ),
        "control: 3 seats, 6 dates": Case(controls.seats(3, 6), SEATS, 1.0),
    }


def lowest_plausible(keys):
    """Honest 95% intervals hold less often than this in one experiment out of a thousand."""
    return int(stats.binom(keys, 0.95).ppf(0.001))


def coverage(problem, optimum, tol, keys):
    """How many of the intervals hold `optimum`, and their mean width."""
    seeds = tqdm(range(keys), disable=None)
    intervals = [jaxos.solve(jax.random.key(seed), problem, tol=tol).interval for seed in seeds]
    low, high = np.transpose(intervals)
    return np.count_nonzero((low <= optimum) & (optimum <= high)), np.mean(high - low)


def holds(lower, upper, optimum):
    low, _ = lower.interval()
    _, high = upper.interval()
    return low <= optimum <= high


def with_shared_noise(keys):
    """How many intervals hold with errors taken over blocks, and how many with errors over paths.

    The paths of a block share their inner samples, so the second count should be too low.
    """
    block = 16
    blocks = 256
    case = cases()["put, 2 dates"]
    checked, values = rule_inside(jaxos.fit(jax.random.key(0), case.problem))
    control_variate = ControlVariate.of(checked, values, rounds=4)
    runner = Runner()

    def sample(seed, block, blocks):
        key = streams.derive(streams.key_data(jax.random.key(seed)), "coverage")
        kernel = BoundsKernel(checked, control_variate, block)
        return runner.average("coverage", kernel, key, blocks)

    single_paths = sample(seed=keys, block=1, blocks=2**14)
    lower_error = single_paths.lower.deviation / (block * blocks) ** 0.5
    upper_error = single_paths.upper.deviation / (block * blocks) ** 0.5
    over_blocks = []
    over_paths = []
    for seed in range(keys):
        bounds = sample(seed, block, blocks)
        over_blocks.append(holds(bounds.lower.estimate(), bounds.upper.estimate(), case.optimum))
        lower = jaxos.Estimate(bounds.lower.mean, lower_error)
        upper = jaxos.Estimate(bounds.upper.mean, upper_error)
        over_paths.append(holds(lower, upper, case.optimum))
    return np.count_nonzero(over_blocks), np.count_nonzero(over_paths)


def has_any(name, words):
    return any(word in name for word in words)


def table(chosen, keys=None):
    rows = []
    for name, case in chosen.items():
        count = keys or (MANY_KEYS if has_any(name, SKEWED) else KEYS)
        held, width = coverage(*case, count)
        row = [name, f"{case.optimum:.6g}", f"{width:.2g}", f"{held} of {count}"]
        rows.append(report.shown(row))
    return report.table(["problem", "optimum", "mean width", "held"], rows)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("words", nargs="*", help="run only the rows whose names hold one of these")
    parser.add_argument("--keys", type=int, help="for each row, in place of its own number")
    parser.add_argument("--write", action="store_true", help="put the whole table in the manual")
    options = parser.parse_args()
    chosen = {name: case for name, case in cases().items() if has_any(name, options.words or [""])}
    if options.words or options.keys:
        if options.write or not chosen:
            parser.error("The words must match a row, and only the default run can be written.")
        print(table(chosen, options.keys))
        return
    over_blocks, over_paths = with_shared_noise(KEYS_WITH_SHARED_NOISE)
    report.publish(
        "benchmarks/coverage.md",
        f"{table(chosen)}\n\nAn honest interval holds at least {lowest_plausible(KEYS)} times in "
        f"{KEYS} and {lowest_plausible(MANY_KEYS)} in {MANY_KEYS}, in all but "
        "one such run in 1,000. With blocks of 16 paths that share their noise and no floor, the "
        f"bounds held {over_blocks} times in {KEYS_WITH_SHARED_NOISE} with errors taken over "
        f"blocks, as jaxos takes them, and {over_paths} times with errors taken over paths.",
    )


if __name__ == "__main__":
    main()
