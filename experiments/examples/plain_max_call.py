"""The 20-asset max call as a newcomer would write it, with no features: `jaxos solve plain_max_call.py:problem`."""

import jax.numpy as jnp
import numpy as np

import jaxos

problem = jaxos.Problem(
    init=np.full(20, 100.0),
    step=lambda prices, z, t, p: prices * jnp.exp((0.05 - 0.1 - 0.2**2 / 2) / 3 + 0.2 * z / 3**0.5),
    reward=lambda prices, t, p: jnp.exp(-0.05 * t / 3) * jnp.maximum(prices.max() - 100, 0),
    steps=9,
    noise=jaxos.Normal(20),
)
