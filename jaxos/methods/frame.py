"""The coordinates of a grid at one date, chosen from a sample of the states there.

A number is replaced by its logarithm if that is less skewed, is centred, and loses its part along
any earlier number that it is strongly correlated with. The result `y` is scaled and warped to
`y / sqrt(1 + y^2)`, in which the nodes are evenly spaced: dense in the middle, and sparse in the
tails.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

_STRONG_CORRELATION = 0.8  # Below it, axes that follow the user's own numbers do better.
_PILE = 0.005  # A number has a bound where this share of the sample lies exactly at its extreme.
# Elsewhere, the grid reaches past the sample by the larger of these two.
_MARGIN_IN_DEVIATIONS = 1.5
_MARGIN_IN_EXTENTS = 0.3
# The nodes go this share of the way to a bound. Rounding could take a node on the bound past it, as
# to a negative variance, where the user's step gives NaN.
_JUST_INSIDE = 1 - 1e-4
_REACH = 2.5  # The farther end of an axis, in the units in which it is warped.

_Numbers = Float[Array, "dimension paths"]
_Matrix = Float[Array, "dimension dimension"]


def _warp(y: Array) -> Array:
    return y * lax.rsqrt(1 + y * y)


def _safe_log(x: Array) -> Array:
    return jnp.log(jnp.maximum(x, jnp.finfo(x.dtype).tiny))


def _inverse(x: Array) -> Array:
    """1 / x, or 0 for an axis with no extent."""
    return jnp.where(x > 0, 1 / jnp.where(x > 0, x, 1), 0)


class Frame(NamedTuple):
    """Each field has an entry for each number. They give a saved grid its meaning."""

    logarithmic: Float[Array, " dimension"]  # 1 or 0.
    mean: Float[Array, " dimension"]
    scale: Float[Array, " dimension"]
    low: Float[Array, " dimension"]  # The first node, once warped,
    span: Float[Array, " dimension"]  # and how far the last lies beyond it.
    shear: _Matrix  # What each number has of each earlier residual.

    @staticmethod
    def size(dimension: int) -> int:
        return dimension * (len(Frame._fields) - 1 + dimension)

    @staticmethod
    def unpack(flat: Float[Array, " size"], dimension: int) -> "Frame":
        rows = flat.reshape(-1, dimension)
        logarithmic, mean, scale, low, span = rows[:-dimension]
        return Frame(logarithmic, mean, scale, low, span, shear=rows[-dimension:])

    def pack(self) -> Float[Array, " size"]:
        return jnp.concatenate([field.reshape(-1) for field in self])

    def inverted(self) -> "Frame":
        """The form that `positions` takes, with the reciprocals of `scale` and `span`."""
        return self._replace(scale=_inverse(self.scale), span=_inverse(self.span))

    def numbers(self, positions: _Numbers) -> _Numbers:
        """The states at these `positions`."""
        warped = self.low[:, None] + self.span[:, None] * positions
        residuals = self.scale[:, None] * warped * lax.rsqrt(1 - warped * warped)
        x = self.mean[:, None] + residuals
        for j in range(len(x) - 1):
            x += self.shear[:, j, None] * residuals[j, None]
        return jnp.where(self.logarithmic[:, None] > 0, jnp.exp(x), x)

    @property
    def middle(self) -> Float[Array, " dimension"]:
        """The position of the sample's mean."""
        return jnp.clip(-self.low * _inverse(self.span), 0, 1)


def positions(inverted: Frame, numbers: _Numbers) -> _Numbers:
    """Where the states lie on each axis: 0 at its first node, and 1 at its last."""
    x = jnp.where(inverted.logarithmic[:, None] > 0, _safe_log(numbers), numbers)
    residuals = _sheared(lax.optimization_barrier(x - inverted.mean[:, None]), inverted.shear)
    y = jnp.clip(residuals * inverted.scale[:, None], -_REACH, _REACH)
    return jnp.clip((_warp(y) - inverted.low[:, None]) * inverted.span[:, None], 0, 1)


def _sheared(offsets: Float[Array, "dimension n"], shear: _Matrix) -> Float[Array, "dimension n"]:
    """Each row, less its multiples of the earlier rows' residuals."""
    for j in range(len(shear) - 1):
        offsets -= shear[:, j, None] * offsets[j, None]
    return offsets


class _Summary(NamedTuple):
    """Of each row of a sample."""

    least: Array
    mean: Array
    extent: Array  # The largest distance from the first path.
    skewness: Array  # Its absolute value.
    bounded_below: Array
    bounded_above: Array


def _summary(x: Float[Array, "*rows paths"]) -> _Summary:
    first = x[..., 0]  # Offsets from it are exactly 0 where all the numbers are equal.
    least = x.min(axis=-1)
    most = x.max(axis=-1)
    extent = jnp.maximum(most - first, first - least)
    # Powers of the raw numbers could overflow or vanish.
    unit = (x - first[..., None]) / jnp.where(extent > 0, extent, 1)[..., None]
    mean, square, cube = ((unit**power).mean(axis=-1) for power in (1, 2, 3))
    at_least, at_most = (x[None] == jnp.stack([least, most])[..., None]).mean(-1, dtype=float)
    variance = square - mean**2
    third_moment = cube - mean * (3 * variance + mean**2)
    return _Summary(
        least=least,
        mean=first + extent * mean,
        extent=extent,
        skewness=jnp.abs(third_moment) * _inverse(variance * jnp.sqrt(variance)),
        bounded_below=at_least > _PILE,
        bounded_above=at_most > _PILE,
    )


def _shear(unit: _Numbers, bounded: Bool[Array, " dimension"]) -> _Matrix:
    """By Gram-Schmidt on the covariances. A bounded number keeps its own axis, to end there."""
    covariance = (unit[:, None] * unit[None]).sum(axis=-1)
    shear = jnp.zeros_like(covariance)
    number = np.arange(len(unit))
    for j in range(len(unit) - 1):
        with_earlier = covariance[:, j]
        variances = jnp.where(number[:, None] == number[None], covariance, 0).sum(axis=1)
        is_strong = with_earlier**2 > _STRONG_CORRELATION**2 * variances * variances[j]
        slopes = with_earlier * _inverse(variances[j])
        slopes = jnp.where(is_strong & ~bounded & (number > j), slopes, 0)
        shear = jnp.where(number[None] == j, slopes[:, None], shear)
        # The later numbers are replaced by their residuals, in the rows and then in the columns.
        covariance -= slopes[:, None] * covariance[j, None]
        covariance -= slopes[None] * covariance[:, j, None]
    return shear


def frame_of(sample: _Numbers) -> Frame:
    """A frame whose nodes cover `sample`, and the states that a much larger one would reach."""
    both = lax.optimization_barrier(jnp.stack([sample, _safe_log(sample)]))
    summaries = _summary(both)
    raw = _Summary(*(field[0] for field in summaries))
    of_logs = _Summary(*(field[1] for field in summaries))
    logarithmic = (raw.least > 0) & (of_logs.skewness < raw.skewness)
    mean = jnp.where(logarithmic, of_logs.mean, raw.mean)
    extent = jnp.where(logarithmic, of_logs.extent, raw.extent)
    extent = jnp.where(extent > 0, extent, 1)

    # Each number is in units of its extent, until the frame is put together.
    unit = (jnp.where(logarithmic[:, None], both[1], sample) - mean[:, None]) / extent[:, None]
    shear = _shear(unit, raw.bounded_below | raw.bounded_above)
    residuals = lax.optimization_barrier(_sheared(unit, shear))
    deviation = jnp.sqrt((residuals**2).mean(axis=1))

    def widened(end: Array, bounded: Array) -> Array:
        margin = jnp.maximum(_MARGIN_IN_DEVIATIONS * deviation, _MARGIN_IN_EXTENTS * end)
        return extent * jnp.where(bounded, _JUST_INSIDE * end, end + margin)

    below = widened(-residuals.min(axis=1), raw.bounded_below)
    above = widened(residuals.max(axis=1), raw.bounded_above)
    # A number that is never negative, such as a variance, may have no meaning below 0.
    stays_positive = (raw.least >= 0) & ~logarithmic & (shear == 0).all(axis=1)
    below = jnp.where(stays_positive, jnp.minimum(below, _JUST_INSIDE * mean), below)
    scale = jnp.maximum(below, above) / _REACH
    low = _warp(-below * _inverse(scale))
    span = _warp(above * _inverse(scale)) - low
    shear = shear * extent[:, None] / extent[None]
    return Frame(logarithmic.astype(float), mean, scale, low, span, shear)
