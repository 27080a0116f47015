"""Poisson counts from 32-bit words. Larger words give larger counts."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax


def survival(rate: Any, size: int) -> tuple[Array, Array]:
    """The first of `size` counts around `rate`, and the chance of exceeding each but the last: `[size - 1]`."""
    rate = lax.stop_gradient(jnp.asarray(rate, float))
    first = jnp.maximum(jnp.floor(rate) - size // 2, 0)
    counts = first + jnp.arange(size, dtype=rate.dtype)
    # Each chance relative to the likeliest, as a product that runs outwards from it, which loses no precision.
    above = jnp.cumprod(jnp.where(counts > rate, rate / jnp.maximum(counts, 1), 1))
    below = jnp.cumprod(
        jnp.where(counts + 1 <= rate, (counts + 1) / jnp.maximum(rate, 1), 1)[::-1]
    )[::-1]
    tails = jnp.cumsum((above * below)[::-1])[::-1]
    return first.astype(jnp.int32), tails[1:] / tails[0]


def poisson(words: Array, rate: Any, size: int, share: float = 0) -> tuple[Array, Array]:
    """A count for each of `words`, and its weight.

    A count above 0 that is rarer than `share` is drawn that often, and weighted down. Otherwise most sets of samples
    would miss it. With no share, every weight is 1.
    """
    first, tails = survival(rate, size)
    level = ((~words).astype(tails.dtype) + 0.5) * 2.0**-32
    weight = jnp.ones_like(level)
    if share:
        rare, chosen = (first == 0) & (tails[0] < share), ~words < np.uint32(share * 2**32)
        weight = jnp.where(
            rare, jnp.where(chosen, tails[0] / share, (1 - tails[0]) / (1 - share)), 1
        )
        level = jnp.where(
            rare, jnp.where(chosen, jnp.minimum(level / share, 1 - 2e-7) * tails[0], 1), level
        )
    method = "compare_all" if size <= 32 else "scan"
    return first + jnp.searchsorted(-tails, -level, method=method).astype(jnp.int32), weight
