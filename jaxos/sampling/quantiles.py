"""Uniform and normal numbers from 32-bit words. A word's complement gives the antithetic number."""

import math
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, UInt32

_Words: TypeAlias = UInt32[Array, "*shape"]
_Numbers: TypeAlias = Float[Array, "*shape"]

# sqrt(2) erfinv(x) / x as a ratio of polynomials in -log(1 - x^2), highest power first. It is a
# minimax fit over all that float32 can draw, with a relative error of 1e-8 before rounding.
_NUMERATOR = np.array(
    [3.517288e-05, 0.00090804155, 0.010935469, 0.08390741, 0.43206346, 1.2533141], np.float32
)
_DENOMINATOR = np.array(
    [1.3328358e-06, 0.0001817297, 0.0018507018, 0.03220223, 0.08293762, 1.0], np.float32
)

_FINE_BITS = 2**9 - 1
"""The mask of a word's last bits, which are too fine for float32."""


def polynomial(coefficients: Float[np.ndarray, " degree+1"], x: _Numbers) -> _Numbers:
    """By Horner's rule, highest power first. `jnp.polyval` is a loop, and slow to trace."""
    highest, *lower = coefficients.astype(x.dtype)
    total = highest
    for coefficient in lower:
        total = lax.add(lax.mul(total, x), coefficient)
    return total


def unit(words: _Words) -> _Numbers:
    """The centres of equal cells of (0, 1), so never 0 or 1."""
    dtype = jnp.result_type(float)
    kept = min(32, jnp.finfo(dtype).nmant)
    cell = (words >> (32 - kept)).astype(dtype)
    return (cell + 0.5) * 2.0**-kept


@jax.jit
def normal(words: _Words) -> _Numbers:
    """The normal quantiles of `unit(words)`."""
    x = 2 * unit(words) - 1
    if x.dtype != np.float32:
        return lax.optimization_barrier(math.sqrt(2) * lax.erf_inv(x))
    # `erf_inv` compiles to several kernels, and XLA repeats the last in every consumer. It never
    # repeats a division, so this ends in one.
    w = -lax.log((1 - x) * (1 + x))
    return lax.optimization_barrier(x * polynomial(_NUMERATOR, w) / polynomial(_DENOMINATOR, w))


def _from_end(words: _Words, is_low: Bool[Array, "*shape"], distance: _Words) -> _Words:
    """Words at `distance` from the low or the high end of their range.

    A float32 distance cannot decide the fine bits, so those of `words` stay.
    """
    moved = jnp.where(is_low, distance, ~distance)
    return (moved & ~np.uint32(_FINE_BITS)) | (words & _FINE_BITS)


def rewritten(words: _Words, z: _Numbers) -> _Words:
    """`words`, changed so that their normal quantile is `z`, as nearly as can be drawn."""
    both_tails = lax.erfc(jnp.abs(z) * math.sqrt(0.5))
    distance = (both_tails * 2.0**31).astype(np.uint32)
    return _from_end(words, z < 0, distance)


def sharpened(words: _Words) -> tuple[_Words, _Numbers]:
    """`words` drawn towards both ends of their range, and the likelihood ratio of each.

    A word's distance from the nearer end, on a scale from 0 to 1, is cubed.
    """
    is_low = words < np.uint32(2**31)
    distance = (jnp.where(is_low, words, ~words).astype(float) + 0.5) * 2.0**-31
    cubed = (distance**3 * 2.0**31).astype(np.uint32)
    return _from_end(words, is_low, cubed), 3 * distance**2
