"""The coordinates of a grid at one date, chosen from a sample of the states there.

A number is replaced by its logarithm if that is less skewed, is centred, and loses its part along
any earlier number that it is strongly correlated with. The result `y` is scaled and warped to
`y / sqrt(1 + y^2)`, in which the nodes are evenly spaced: dense in the middle, and sparse in the
tails.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

_STRONG_CORRELATION = 0.8  # Below it, axes that follow the user's own numbers do better.
_PILE = 0.005  # A number has a bound where this share of the sample lies exactly at its extreme.
# Elsewhere, the grid reaches past the sample by the larger of these two.
_MARGIN_IN_DEVIATIONS = 1.5
_MARGIN_IN_EXTENTS = 0.3
_REACH = 2.5  # The farther end of an axis, in the units in which it is warped.

_Numbers = Float[Array, "dimension paths"]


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
    shear: Float[Array, "dimension dimension"]  # What each number has of each earlier residual.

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

    def positions(self, numbers: _Numbers) -> list[Float[Array, " paths"]]:
        """Where the states lie on each axis: 0 at its first node, and 1 at its last."""
        residuals: list[Array] = []
        positions = []
        for i in range(len(self.mean)):
            x = jnp.where(self.logarithmic[i] > 0, _safe_log(numbers[i]), numbers[i])
            residual = x - self.mean[i]
            for j, earlier in enumerate(residuals):
                residual -= self.shear[i, j] * earlier
            residuals.append(residual)
            y = jnp.clip(residual * _inverse(self.scale[i]), -_REACH, _REACH)
            positions.append(jnp.clip((_warp(y) - self.low[i]) * _inverse(self.span[i]), 0, 1))
        return positions

    def numbers(self, positions: _Numbers) -> _Numbers:
        """The inverse of `positions`."""
        warped = self.low[:, None] + self.span[:, None] * positions
        residuals = self.scale[:, None] * warped * lax.rsqrt(1 - warped * warped)
        x = self.mean[:, None] + residuals + (self.shear[..., None] * residuals[None]).sum(axis=1)
        return jnp.where(self.logarithmic[:, None] > 0, jnp.exp(x), x)

    @property
    def middle(self) -> Float[Array, " dimension"]:
        """The position of the sample's mean."""
        return jnp.clip(-self.low * _inverse(self.span), 0, 1)


class _Centred(NamedTuple):
    mean: Float[Array, " dimension"]
    offsets: _Numbers


def _centred(x: _Numbers) -> _Centred:
    """By way of the first path, so that equal numbers give exactly 0."""
    offsets = x - x[:, :1]
    shift = offsets.mean(axis=1)
    return _Centred(x[:, 0] + shift, offsets - shift[:, None])


def _in_unit_range(offsets: Array) -> Array:
    """Powers of the raw numbers could overflow or vanish."""
    return offsets * _inverse(jnp.abs(offsets).max(axis=-1, keepdims=True))


def _skewness(x: _Numbers) -> Float[Array, " dimension"]:
    unit = _in_unit_range(_centred(x).offsets)
    return jnp.abs((unit**3).mean(axis=1)) * _inverse((unit**2).mean(axis=1)) ** 1.5


def _piles_at(x: _Numbers, extreme: Float[Array, " dimension"]) -> Bool[Array, " dimension"]:
    return (x == extreme[:, None]).mean(axis=1, dtype=float) > _PILE


def _decorrelated(offsets: _Numbers, bounded: Bool[Array, " dimension"]) -> tuple[_Numbers, Array]:
    """The residuals, and the shear. A bounded number keeps its own axis, to end at the bound."""
    residuals: list[Array] = []
    shear = jnp.zeros((len(offsets), len(offsets)))
    for i, residual in enumerate(offsets):
        for j, earlier in enumerate(residuals):
            a, b = _in_unit_range(jnp.stack([residual, earlier]))
            is_strong = (a * b).sum() ** 2 > _STRONG_CORRELATION**2 * (a * a).sum() * (b * b).sum()
            slope = (residual * b).sum() * _inverse((earlier * b).sum())
            slope = jnp.where(is_strong & ~bounded[i], slope, 0)
            shear = shear.at[i, j].set(slope)
            residual -= slope * earlier
        residuals.append(residual)
    return jnp.stack(residuals), shear


def frame_of(sample: _Numbers) -> Frame:
    """A frame whose nodes cover `sample`, and the states that a much larger one would reach."""
    least = sample.min(axis=1)
    logarithmic = (least > 0) & (_skewness(_safe_log(sample)) < _skewness(sample))
    bounded_below = _piles_at(sample, least)
    bounded_above = _piles_at(sample, sample.max(axis=1))
    mean, offsets = _centred(jnp.where(logarithmic[:, None], _safe_log(sample), sample))
    residuals, shear = _decorrelated(offsets, bounded_below | bounded_above)

    extent = jnp.abs(residuals).max(axis=1)
    deviation = extent * _in_unit_range(residuals).std(axis=1)

    def widened(end: Array, bounded: Array) -> Array:
        margin = jnp.maximum(_MARGIN_IN_DEVIATIONS * deviation, _MARGIN_IN_EXTENTS * end)
        return jnp.where(bounded, end, end + margin)

    below = widened(-residuals.min(axis=1), bounded_below)
    above = widened(residuals.max(axis=1), bounded_above)
    # A number that is never negative, such as a variance, may have no meaning below 0.
    stays_positive = (least >= 0) & ~logarithmic & (shear == 0).all(axis=1)
    below = jnp.where(stays_positive, jnp.minimum(below, mean), below)
    scale = jnp.maximum(below, above) / _REACH
    low = _warp(-below * _inverse(scale))
    span = _warp(above * _inverse(scale)) - low
    return Frame(logarithmic.astype(float), mean, scale, low, span, shear)
