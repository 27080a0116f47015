"""Times, as fractions of the maturity, and Brownian motion on them."""

import functools

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxos.models.curve import Times, integral
from jaxos.models.parts import Params


def at(table: np.ndarray, index: Array) -> Array:
    """`table[index]` for a traced index. A table whose rows are all alike needs no look-up."""
    return (
        jnp.asarray(table[0])
        if np.allclose(table, table[0], rtol=1e-12, atol=0)
        else jnp.asarray(table)[index]
    )


def discount(fractions: tuple[float, ...], times: Times, t: Array, params: Params) -> Array:
    if times is not None:
        return jnp.exp(
            -integral(
                times, params["rate"], 0.0, params["maturity"] * jnp.asarray(np.array(fractions))[t]
            )
        )
    return jnp.exp(-params["rate"] * params["maturity"] * jnp.asarray(np.array(fractions))[t])


def brownian_factor(times: np.ndarray) -> np.ndarray:
    """The matrix that takes independent normals to Brownian motion at `times`, with the widest moves first.

    Sobol points are most even in their first coordinates, so this order makes one-step means more accurate.
    """
    variances, directions = np.linalg.eigh(np.minimum.outer(times, times))
    directions = directions * np.where(directions[-1] < 0, -1, 1)
    return (directions * np.sqrt(np.maximum(variances, 0)))[:, ::-1]


@functools.cache
def rotation(size: int) -> np.ndarray:
    """Takes independent normals to others, ordered as by `brownian_factor`."""
    return np.diff(brownian_factor(np.arange(1.0, size + 1)), axis=0, prepend=0)


def apply(matrix: Array | np.ndarray, x: Array) -> Array:
    return jnp.matmul(matrix, x, precision="highest")
