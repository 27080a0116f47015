"""The 20-asset max call as a newcomer would write it, with no features.

Solve it with `jaxos solve experiments/examples/plain_max_call.py:problem`.
"""

import jax.numpy as jnp
import numpy as np

import jaxos

ASSETS = 20
SPOT = 100.0
STRIKE = 100
RATE = 0.05
DIVIDEND = 0.1
VOL = 0.2
YEARS = 3
DATES_PER_YEAR = 3


def step(prices, z, t, params):
    drift = (RATE - DIVIDEND - VOL**2 / 2) / DATES_PER_YEAR
    return prices * jnp.exp(drift + VOL * z / DATES_PER_YEAR**0.5)


def reward(prices, t, params):
    return jnp.exp(-RATE * t / DATES_PER_YEAR) * jnp.maximum(prices.max() - STRIKE, 0)


problem = jaxos.Problem(
    init=np.full(ASSETS, SPOT),
    step=step,
    reward=reward,
    steps=YEARS * DATES_PER_YEAR,
    noise=jaxos.Normal(ASSETS),
)
