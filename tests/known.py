"""Right answers that do not come from jaxos, and the problems and checks that several test files
share.
"""

import contextlib
import dataclasses
import functools
import itertools
import math

import jax
import jax.numpy as jnp
import numpy as np
from scipy import signal, special

import jaxos

KEY = jax.random.key(0)
SURE = 0.9999  # The level of intervals that a test expects to hold: about 4 standard errors.


def holds(solution, exact):
    """An infinite interval holds anything, and so shows nothing."""
    low, high = solution.interval
    return -np.inf < low <= exact <= high < np.inf


def near(estimate, exact, slack=0.0):
    """Within 4 standard errors, plus any `slack` for a known bias."""
    return bool(np.all(np.abs(estimate.mean - np.asarray(exact)) <= 4 * estimate.stderr + slack))


def uniform_optimum(n, discount=1.0):
    value = 0.5
    for _ in range(n - 1):
        value = (1 + (discount * value) ** 2) / 2
    return value


def on_a_grid(payoff, spot, rate, vol, times, dividend=0.0, alive=None, anchor=None, cell=2e-4):
    """A Bermudan option on one asset, by backward induction over cells of the log price. `anchor`
    is a cell's edge.
    """
    prices = (anchor or spot) * np.exp((np.arange(-int(4 / cell), int(4 / cell)) + 0.5) * cell)
    value, mask = payoff(prices), 1 if alive is None else alive(prices)
    for earlier, later in list(itertools.pairwise([0, *times]))[::-1]:
        dt, edges = later - earlier, (np.arange(-int(2 / cell), int(2 / cell) + 2) - 0.5) * cell
        weights = np.diff(
            special.ndtr((edges - (rate - dividend - vol**2 / 2) * dt) / (vol * dt**0.5))
        )
        onward = np.exp(-rate * dt) * signal.fftconvolve(value * mask, weights[::-1], mode="same")
        value = np.maximum(onward, payoff(prices))
    return float(np.interp(np.log(spot), np.log(prices), value))


def put_value(spot=36, strike=40, rate=0.06, vol=0.2, dates=4):
    return on_a_grid(
        lambda s: np.maximum(strike - s, 0), spot, rate, vol, np.arange(1, dates + 1) / dates
    )


def _branch(node, outcome, t, p):
    return 3 * node + outcome + 1


def _table(node, t, p):
    return p["rewards"][node]


def _chances(p):
    return p["chances"]


def random_tree(seed, steps=4, scale=1.0, offset=0.0, **options):
    """Three branches at each date, and a reward drawn for every history. All trees share their
    compiled code.
    """
    rng = np.random.default_rng(seed)
    rewards = rng.uniform(size=(3 ** (steps + 1) - 1) // 2) ** rng.choice([0.5, 1, 3])
    rewards[0] *= 0.5
    params = {"rewards": offset + scale * rewards, "chances": rng.dirichlet([2, 2, 2])}
    return jaxos.Problem(0, _branch, _table, steps, jaxos.Choice(_chances), params, **options)


def tree_optimum(tree):
    """By plain recursion over the histories."""
    chances, rewards = tree.params["chances"], np.float32(tree.params["rewards"])
    best = min if tree.minimize else max

    def value(node, t):
        if t == tree.steps:
            return float(rewards[node])
        onward = sum(chance * value(3 * node + i + 1, t + 1) for i, chance in enumerate(chances))
        return (
            best(float(rewards[node]), onward)
            if tree.stop_at is None or t in tree.stop_at
            else onward
        )

    return value(0, 0)


def _sample_draws(key, path, t, params):
    return jnp.where(jnp.arange(len(path)) > t, jax.random.uniform(key, path.shape), path)


def uniform_oracle(n):
    return jaxos.from_paths(
        _sample_draws, lambda path, t, p: path[t], n, init=0.0, stop_at=range(1, n + 1)
    )


@functools.cache
def solved_put():
    """A put with four dates, and its solution."""
    problem = jaxos.models.put(dates=4)
    return problem, jaxos.solve(KEY, problem, confidence=SURE)


@contextlib.contextmanager
def compilations():
    """A list that grows by one for each program that XLA compiles."""
    seen = []
    _LISTS.append(seen)
    try:
        yield seen
    finally:
        _LISTS.pop()


_LISTS = []


def _listen(event, seconds, **details):
    if event.endswith("backend_compile_duration"):
        for seen in _LISTS:
            seen.append(details.get("fun_name"))


jax.monitoring.register_event_duration_secs_listener(_listen)


def spoiled(learned, seed=0):
    """`learned` with noise in its values, though not in a spline's knots or in the centres."""
    values, rng = learned._values, np.random.default_rng(seed)
    table, part = values.table.copy(), slice(129, -math.prod(values.method.outputs))
    table[:, part] += 3 * (1 + table[:, part].std()) * rng.normal(size=table[:, part].shape)
    return dataclasses.replace(learned, _values=dataclasses.replace(values, table=table))
