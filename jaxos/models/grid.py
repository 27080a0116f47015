"""Times, as fractions of the maturity, and Brownian motion on them."""

import functools

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxos.aliases import AnyArray, Date
from jaxos.models import arguments
from jaxos.models.curve import Times, integral
from jaxos.models.parameters import Params


def rows_are_alike(table: np.ndarray) -> bool:
    return np.allclose(table, table[0], rtol=1e-12, atol=0)


def row(table: np.ndarray, index: Date) -> Array:
    """`table[index]` for a traced index. A table whose rows are all alike needs no look-up."""
    if rows_are_alike(table):
        return jnp.asarray(table[0])
    return jnp.asarray(table)[index]


def fraction_at(fractions: tuple[float, ...], t: Date) -> Float[Array, ""]:
    return jnp.asarray(np.array(fractions))[t]


def discount(fractions: tuple[float, ...], curve: Times, t: Date, p: Params) -> Float[Array, ""]:
    """Today's worth of 1 paid at date `t`."""
    if curve is None:
        return jnp.exp(-p["rate"] * p["maturity"] * fraction_at(fractions, t))
    return jnp.exp(-integral(curve, p["rate"], 0.0, p["maturity"] * fraction_at(fractions, t)))


def principal_factor(
    covariance: Float[np.ndarray, "*steps n n"],
) -> Float[np.ndarray, "*steps n n"]:
    """The matrix that takes independent normals to ones with `covariance`, widest moves first.

    Sobol points are most even in their first coordinates, so this order makes the means of inner
    samples more accurate.
    """
    variances, directions = np.linalg.eigh(covariance)
    # An eigenvector's sign depends on the platform, and the paths for a key must not.
    directions = directions * np.where(directions[..., -1:, :] < 0, -1, 1)
    return (directions * np.sqrt(np.maximum(variances, 0))[..., None, :])[..., ::-1]


def brownian_factor(times: Float[np.ndarray, "*steps n"]) -> Float[np.ndarray, "*steps n n"]:
    """The `principal_factor` of Brownian motion at `times`."""
    arguments.check_table("dates, monitoring and substeps", times.size, times.shape[-1])
    return principal_factor(np.minimum(times[..., None], times[..., None, :]))


@functools.cache
def rotation(size: int) -> Float[np.ndarray, "size size"]:
    """Takes independent normals to the increments of `brownian_factor`, which are so too."""
    return np.diff(brownian_factor(np.arange(1.0, size + 1)), axis=0, prepend=0)


def matmul(left: AnyArray, right: AnyArray) -> Array:
    """A product that keeps all its bits on an accelerator."""
    return jnp.matmul(left, right, precision="highest")


def safe_sqrt(x: Array) -> Array:
    """The square root, with the derivative 0 at 0 where the plain one would give NaN."""
    return jnp.where(x == 0, 0, jnp.sqrt(jnp.where(x == 0, 1, x)))
