"""The units in which a network sees its data."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

_MOST_DEVIATIONS = 16  # A few outliers must not become inputs in the hundreds.


class Units(NamedTuple):
    centre: Float[Array, "*rows"]
    deviation: Float[Array, "*rows"]

    @property
    def gain(self) -> Float[Array, "*rows"]:
        """The factor that standardises a row. It is 0 for a constant one."""
        return jnp.where(self.deviation > 0, 1 / self.deviation, 0)


def units(x: Float[Array, "*rows paths"]) -> Units:
    """The mean and the standard deviation of each row. Mere rounding counts as no deviation."""
    offsets = x - x[..., :1]
    span = jnp.abs(offsets).max(axis=-1)
    span = jnp.where(span > 0, span, 1)
    relative = offsets / span[..., None]  # Squares of the raw values could overflow or vanish.
    centre = x[..., 0] + span * relative.mean(axis=-1)
    deviation = span * relative.std(axis=-1)
    deviation = jnp.where(deviation > 0, jnp.maximum(deviation, span / _MOST_DEVIATIONS), deviation)
    rounding = jnp.finfo(x.dtype).eps * jnp.abs(centre) / 4
    return Units(centre, jnp.where(deviation <= rounding, 0, deviation))
