"""What the models keep only for checkpoints of format 1.

Such a checkpoint knows its problem by the text of the traced program. The code here must trace to
just what it did in that release, and goes when that format does.
"""

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxos.problem.mistakes import FIRST_FORMAT


def is_active() -> bool:
    return FIRST_FORMAT.get()


def soft_maxima(x: Float[Array, " dim"]) -> Float[Array, " 5"]:
    """The numbers of `maxima.soft_maxima`, stacked one by one, which is slower to compile."""
    largest = x.max()
    positive = jnp.maximum(largest, 0)
    unit = jnp.maximum(jnp.abs(largest), 1e-15)
    powers = jnp.square(jnp.maximum(x * (1 / unit), 0))
    norms = [largest]
    for squarings in range(2, 6):
        powers = jnp.square(powers)
        norm = jnp.maximum(powers.sum(), 0.5)
        for _ in range(squarings):
            norm = jnp.sqrt(norm)
        norms.append(positive * norm)
    return jnp.stack(norms)
