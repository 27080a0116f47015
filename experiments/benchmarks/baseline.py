"""The speed baseline: L_2 of the 5-asset max call by plain `vmap`, with a key and a whole path for every sample."""

import functools

import jax
import jax.numpy as jnp
import numpy as np

ASSETS, STEPS, YEARS = 5, 9, 3.0
SPOT, STRIKE, RATE, DIVIDEND, VOL = 100.0, 100.0, 0.05, 0.1, 0.2
TIMES = np.linspace(0, YEARS, STEPS + 1)


def continuation(key, prices, date):
    """`prices`, shaped `[dates, assets]`, with the rows after `date` drawn afresh."""
    dt, ahead = YEARS / STEPS, np.arange(STEPS + 1)[:, None] > date
    returns = (RATE - DIVIDEND - VOL**2 / 2) * dt + VOL * np.sqrt(dt) * jax.random.normal(
        key, prices.shape
    )
    return jnp.where(
        ahead, prices[date][None] * jnp.exp(jnp.where(ahead, returns, 0).cumsum(axis=0)), prices
    )


def payoffs(prices):
    return np.exp(-RATE * TIMES) * jax.nn.relu(prices.max(axis=-1) - STRIKE)


def second_level_maximum(inner, key):
    keys = jax.random.split(key, STEPS + 2)
    prices = continuation(keys[-1], jnp.full((STEPS + 1, ASSETS), SPOT), 0)
    best = jax.vmap(lambda key, date: payoffs(continuation(key, prices, date)).max(), (0, None))
    prophets = jax.vmap(lambda key, date: best(jax.random.split(key, inner), date).mean())
    return (payoffs(prices) - prophets(keys[:-1], jnp.arange(STEPS + 1))).max()


@functools.partial(jax.jit, static_argnames=("paths", "inner"))
def _samples(key, paths, inner):
    return jax.lax.map(
        functools.partial(second_level_maximum, inner), jax.random.split(key, paths), batch_size=32
    )


def second_term(key, paths, inner):
    """The mean and the standard error."""
    samples = np.asarray(_samples(key, paths, inner), np.float64)
    return samples.mean(), samples.std(ddof=1) / np.sqrt(paths)


@jax.jit
def _largest_payoffs(keys):
    return jax.vmap(
        lambda key: payoffs(continuation(key, jnp.full((STEPS + 1, ASSETS), SPOT), 0)).max()
    )(keys)


def second_bound(key, paths, inner):
    """The upper bound E_2 = L_1 + L_2, and its standard error."""
    first, second = jax.random.split(key)
    largest = np.asarray(_largest_payoffs(jax.random.split(first, 64 * paths)), np.float64)
    mean, error = second_term(second, paths, inner)
    return largest.mean() + mean, np.hypot(largest.std(ddof=1) / np.sqrt(len(largest)), error)
