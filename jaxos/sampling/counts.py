"""Poisson counts from 32-bit words, by inversion of a table. Larger words give larger counts."""

import math
from typing import Literal

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Array, Float, Int, UInt32

from jaxos.aliases import AnyArray

_LONGEST_COMPARED = 32
"""A table with fewer entries is compared with in full. A longer one is bisected."""

_JUST_BELOW_ONE = 1 - 2e-7
"""Stays below 1 in float32."""


def searchsorted(table: AnyArray, x: Array, side: Literal["left", "right"]) -> Int[Array, "..."]:
    """As in NumPy. A short table's comparisons are written out, so that XLA vectorises them."""
    if len(table) >= _LONGEST_COMPARED:
        return jnp.searchsorted(table, x, side=side, method="scan").astype(jnp.int32)
    place = jnp.zeros(x.shape, jnp.int32)
    for entry in jnp.unstack(table):
        is_before = entry < x if side == "left" else entry <= x
        place += is_before.astype(jnp.int32)
    return place


def table_size(rate: float) -> int:
    """How many counts span 7 standard deviations on each side of `rate`, with 12 to spare."""
    return int(14 * math.sqrt(rate)) + 12


def survival(rate: ArrayLike, size: int) -> tuple[Int[Array, ""], Float[Array, " size-1"]]:
    """The first of `size` counts around `rate`, and the chance to exceed each but the last."""
    rate = lax.stop_gradient(jnp.asarray(rate, float))
    first = jnp.maximum(jnp.floor(rate) - size // 2, 0)
    counts = first + jnp.arange(size, dtype=rate.dtype)
    # Each chance is taken relative to the likeliest, as a product of the ratios of neighbours that
    # runs outwards from it. That loses no precision.
    ratio_to_previous = jnp.where(counts > rate, rate / jnp.maximum(counts, 1), 1)
    above = jnp.cumprod(ratio_to_previous)
    ratio_to_next = jnp.where(counts + 1 <= rate, (counts + 1) / jnp.maximum(rate, 1), 1)
    below = jnp.cumprod(ratio_to_next[::-1])[::-1]
    at_least = jnp.cumsum((above * below)[::-1])[::-1]
    return first.astype(jnp.int32), at_least[1:] / at_least[0]


def poisson(
    words: UInt32[Array, "*batch"], rate: ArrayLike, size: int, share: float = 0
) -> tuple[Int[Array, "*batch"], Float[Array, "*batch"]]:
    """A count for each of `words`, and its likelihood ratio.

    Where a count above 0 is rarer than `share`, most sets of samples would miss it. It is then
    drawn with the chance `share`, and weighted down. With no share, every weight is 1.
    """
    first, exceeds = survival(rate, size)
    # A uniform number that falls as the word rises. The count is how many chances lie above it.
    level = ((~words).astype(exceeds.dtype) + 0.5) * 2.0**-32
    weight = jnp.ones_like(level)
    if share:
        chance = exceeds[0]
        is_rare = (first == 0) & (chance < share)
        is_above_zero = ~words < np.uint32(share * 2**32)
        ratio = jnp.where(is_above_zero, chance / share, (1 - chance) / (1 - share))
        weight = jnp.where(is_rare, ratio, 1)
        level_in_tail = jnp.minimum(level / share, _JUST_BELOW_ONE) * chance
        level = jnp.where(is_rare, jnp.where(is_above_zero, level_in_tail, 1), level)
    return first + searchsorted(-exceeds, -level, side="left"), weight
