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
# minimax fit over all that a word can draw, with a relative error of 1e-8 before rounding.
_NUMERATOR = np.array(
    [1.9161608e-07, 5.937819e-05, 0.0011383778, 0.012525211, 0.091010846, 0.4474535, 1.2533141],
    np.float32,
)
_DENOMINATOR = np.array(
    [3.744087e-06, 0.0002485934, 0.0023120693, 0.034657776, 0.095216565, 1.0], np.float32
)

_FINE_BITS = 2**9 - 1
"""The mask of a word's last bits, which are too fine for float32, except near an end."""

_NEAR_END = 2**16
"""Up to this distance from an end, a normal number in float32 tells one word from the next."""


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


def _both_tails(words: _Words) -> _Numbers:
    """The chance of a word that is as near to either end of the range. It uses all 32 bits."""
    distance = jnp.minimum(words, ~words).astype(np.int32)  # A CPU converts signed words sooner.
    return (distance.astype(float) + 0.5) * 2.0**-31


@jax.jit
def normal(words: _Words) -> _Numbers:
    """The normal quantiles of the words' centres, which end at 6.3 in any precision."""
    x = 2 * unit(words) - 1
    if x.dtype != np.float32:
        return lax.optimization_barrier(math.sqrt(2) * lax.erf_inv(x))
    # `erf_inv` compiles to several kernels, and XLA repeats the last in every consumer. It never
    # repeats a division, so this ends in one.
    tails = _both_tails(words)  # That is 1 - |x|, with the digits that x has lost.
    w = -lax.log(tails * (2 - tails))
    return lax.optimization_barrier(x * polynomial(_NUMERATOR, w) / polynomial(_DENOMINATOR, w))


def _from_end(words: _Words, is_low: Bool[Array, "*shape"], distance: _Words) -> _Words:
    """Words at `distance` from the low or the high end of their range.

    Where a float32 distance cannot decide the fine bits, those of `words` stay.
    """
    moved = jnp.where(is_low, distance, ~distance)
    with_fine_bits = (moved & ~np.uint32(_FINE_BITS)) | (words & _FINE_BITS)
    return jnp.where(distance < _NEAR_END, moved, with_fine_bits)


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
    distance = _both_tails(words)
    cubed = (distance**3 * 2.0**31).astype(np.uint32)
    return _from_end(words, is_low, cubed), 3 * distance**2
