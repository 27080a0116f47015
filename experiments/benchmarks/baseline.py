"""The speed baseline: L_2 of the 5-asset max call by plain `vmap`.

Every inner sample has its own key, and draws a whole path.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np

ASSETS = 5
STEPS = 9
YEARS = 3.0
SPOT = 100.0
STRIKE = 100.0
RATE = 0.05
DIVIDEND = 0.1
VOL = 0.2
TIMES = np.linspace(0, YEARS, STEPS + 1)


def continuation(key, prices, date):
    """`prices`, shaped `[dates, assets]`, with the rows after `date` drawn afresh."""
    dt = YEARS / STEPS
    ahead = np.arange(STEPS + 1)[:, None] > date
    z = jax.random.normal(key, prices.shape)
    returns = (RATE - DIVIDEND - VOL**2 / 2) * dt + VOL * np.sqrt(dt) * z
    drawn = prices[date][None] * jnp.exp(jnp.where(ahead, returns, 0).cumsum(axis=0))
    return jnp.where(ahead, drawn, prices)


def fresh_path(key):
    return continuation(key, jnp.full((STEPS + 1, ASSETS), SPOT), 0)


def payoffs(prices):
    return np.exp(-RATE * TIMES) * jax.nn.relu(prices.max(axis=-1) - STRIKE)


def second_level_maximum(inner, key):
    """max_t Z^2_t on one path."""
    keys = jax.random.split(key, STEPS + 2)
    prices = fresh_path(keys[-1])

    def expected_maximum(key, date):
        def maximum(key):
            return payoffs(continuation(key, prices, date)).max()

        return jax.vmap(maximum)(jax.random.split(key, inner)).mean()

    expected_maxima = jax.vmap(expected_maximum)(keys[:-1], jnp.arange(STEPS + 1))
    return (payoffs(prices) - expected_maxima).max()


@functools.partial(jax.jit, static_argnames=("paths", "inner"))
def _second_level_maxima(key, paths, inner):
    one_path = functools.partial(second_level_maximum, inner)
    return jax.lax.map(one_path, jax.random.split(key, paths), batch_size=32)


def second_term(key, paths, inner):
    """L_2, and its standard error."""
    maxima = np.asarray(_second_level_maxima(key, paths, inner), np.float64)
    return maxima.mean(), maxima.std(ddof=1) / np.sqrt(paths)
