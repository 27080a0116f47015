"""Uniform and normal numbers from 32-bit words. The complement of a word gives the mirror image."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

# sqrt(2) erfinv(x) / x as a ratio of polynomials in -log(1 - x^2), highest power first. It is a minimax fit over all
# that float32 can draw, with a relative error of 1e-8 before rounding.
_NUMERATOR = np.array(
    [3.517288e-05, 0.00090804155, 0.010935469, 0.08390741, 0.43206346, 1.2533141], np.float32
)
_DENOMINATOR = np.array(
    [1.3328358e-06, 0.0001817297, 0.0018507018, 0.03220223, 0.08293762, 1.0], np.float32
)


def unit(words: Array) -> Array:
    """The centres of equal cells of (0, 1), so never 0 or 1."""
    dtype = jnp.result_type(float)
    kept = min(32, jnp.finfo(dtype).nmant)
    return ((words >> (32 - kept)).astype(dtype) + 0.5) * 2.0**-kept


@jax.jit
def normal(words: Array) -> Array:
    """The normal quantiles of `unit(words)`."""
    x = 2 * unit(words) - 1
    if x.dtype != np.float32:
        return lax.optimization_barrier(math.sqrt(2) * lax.erf_inv(x))
    # `erf_inv` compiles to several kernels, and XLA repeats the last in every consumer. It never repeats a division.
    w = -lax.log((1 - x) * (1 + x))
    return lax.optimization_barrier(x * jnp.polyval(_NUMERATOR, w) / jnp.polyval(_DENOMINATOR, w))


def rewritten(words: Array, z: Array) -> Array:
    """Words whose normal quantile is `z`, as nearly as can be drawn. The last bits, too fine for that, stay."""
    tail = (lax.erfc(jnp.abs(z) * math.sqrt(0.5)) * 2.0**31).astype(np.uint32)
    return (jnp.where(z < 0, tail, ~tail) & ~np.uint32(511)) | (words & 511)


def sharpened(words: Array) -> tuple[Array, Array]:
    """`words` drawn towards both ends of their range, and the weight of each."""
    low = words < np.uint32(2**31)
    distance = (jnp.where(low, words, ~words).astype(float) + 0.5) * 2.0**-31
    tail = (distance**3 * 2.0**31).astype(np.uint32)
    return (jnp.where(low, tail, ~tail) & ~np.uint32(511)) | (words & 511), 3 * distance**2
