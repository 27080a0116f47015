"""Features that sum up many assets, for a payoff on the best or the worst of them."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxos import format1

# The first norm is the maximum itself. The others come from squaring again and again.
_ORDERS = np.array([np.inf, 4, 8, 16, 32], np.float32)
_LEAST_UNIT = 1e-15  # Derivatives divide by its square, which float32 still holds.
_LEAST_SUM = 0.5  # A sum of powers is at least 1 or else about 0, where a root has no derivative.
_LEAST_PRICE = 1e-6


def soft_maxima(x: Float[Array, " dim"]) -> Float[Array, " 5"]:
    """The maximum of `x`, and four norms of its positive part.

    The norms tell how many assets are close behind the best. They are selected into one array and
    not stacked, so that they compile to one kernel.
    """
    if format1.is_tracing():
        return format1.soft_maxima(x)
    largest = x.max()
    unit = jnp.maximum(jnp.abs(largest), _LEAST_UNIT)
    powers = jnp.square(jnp.maximum(x * (1 / unit), 0))
    sums = jnp.ones(len(_ORDERS))
    for order in _ORDERS[1:]:
        powers = jnp.square(powers)
        sums = jnp.where(order == _ORDERS, powers.sum(), sums)
    norms = jnp.sqrt(jnp.maximum(sums, _LEAST_SUM))
    for order in _ORDERS[1:]:
        norms = jnp.where(order <= _ORDERS, jnp.sqrt(norms), norms)
    return jnp.where(np.isfinite(_ORDERS), jnp.maximum(largest, 0) * norms, largest)


def soft_minima(prices: Float[Array, " dim"]) -> Float[Array, " 5"]:
    """As `soft_maxima`, for the least of positive numbers."""
    return 1 / soft_maxima(1 / jnp.maximum(prices, _LEAST_PRICE))
