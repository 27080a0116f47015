"""Paths of problems with known values, simulated in NumPy."""

from typing import NamedTuple

import numpy as np


class Paths(NamedTuple):
    states: np.ndarray
    rewards: np.ndarray
    martingales: np.ndarray


def _prices(rng, shape, spot, drift, times):
    """Lognormal prices `[paths, dates, ...]` with a volatility of 20%."""
    step = times[1]
    moves = (drift - 0.2**2 / 2) * step + 0.2 * step**0.5 * rng.standard_normal(shape)
    return spot * np.exp(np.insert(moves.cumsum(axis=1), 0, 0, axis=1))


def put(seed, paths, dates=12, useless=0):
    """As `jaxos.models.put(dates=dates)`, with that many columns of pure noise in the state."""
    rng = np.random.default_rng(seed)
    times = np.linspace(0, 1, dates + 1)
    prices = _prices(rng, (paths, dates), 36, 0.06, times)
    discount = np.exp(-0.06 * times)
    states = prices
    if useless:
        states = np.dstack([prices, rng.standard_normal((*prices.shape, useless))])
    return Paths(states, discount * np.maximum(40 - prices, 0), discount * prices)


def max_call(seed, paths):
    """As `jaxos.models.max_call()`: five assets, a rate of 5% and dividends of 10%."""
    times = np.linspace(0, 3, 10)
    prices = _prices(np.random.default_rng(seed), (paths, 9, 5), 100, -0.05, times)
    rewards = np.exp(-0.05 * times) * np.maximum(prices.max(axis=2) - 100, 0)
    return Paths(prices, rewards, prices * np.exp(0.05 * times)[:, None])


def fair_game(seed, paths, dates=12, useless=0):
    """A random walk as the reward. Every rule earns 0, so any overfitting shows as a miss."""
    rng = np.random.default_rng(seed)
    walk = np.insert(rng.standard_normal((paths, dates)).cumsum(axis=1), 0, 0, axis=1)
    return Paths(np.dstack([walk, rng.standard_normal((*walk.shape, useless))]), walk, walk)
