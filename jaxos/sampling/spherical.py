"""Means over two to four normal numbers, unbiased for any function and exact for cubics.

This is the stochastic spherical-radial rule of Genz and Monahan. For `d` numbers, draw a radius `r`
from the chi law with `d + 2` degrees of freedom, and let S be the mean of `f` over a randomly
rotated, symmetric set of points at that distance from 0. Then

    f(0) + d / r^2 * (S - f(0))

has the mean E f(z), since `d / r^2` turns that chi density into the one with `d` degrees. Over a
short step a value function is nearly a cubic in the noise, and so this has nearly no variance.
"""

import dataclasses
import functools
import itertools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float, UInt32
from scipy import special

from jaxos.sampling import quantiles, sobol

DIMENSIONS = range(2, 5)
FINITE_VARIANCE_FROM = 3  # In fewer dimensions, the weight d / r^2 has an infinite variance.
DIRECTIONS = 8  # The points on each sphere.
_WIDEST_SCORE = 6.4  # No word gives a normal number beyond this, even with x64.
_DEGREE = 12  # Of the polynomial for the log radius. Its error is below 5e-5, and spares cubics.
# Taylor's series for sin(x) / x in x^2, highest power first. Up to pi / 8 it is exact in float64.
_SINE_SERIES = np.array([(-1) ** k / math.factorial(2 * k + 1) for k in reversed(range(7))])

_Points = Float[Array, "dimension blocks spheres directions"]
_RadiusWords = UInt32[Array, "blocks spheres"]


def _octagon(words: UInt32[Array, "4 blocks spheres"]) -> _Points:
    """The corners of an octagon, turned by up to half the angle between two of them, either way."""
    between_corners = 2 * math.pi / DIRECTIONS
    angle = (quantiles.unit(words[0]) - 0.5) * between_corners
    # JAX's own sine and cosine, which take any angle, are ten times the code to compile.
    sine = angle * quantiles.polynomial(_SINE_SERIES, angle**2)
    turn = jnp.stack([jnp.sqrt(1 - sine**2), sine])[..., None]
    corners = (np.arange(DIRECTIONS) + 0.5) * between_corners
    along = jnp.asarray([np.cos(corners), np.sin(corners)], float)[:, None, None]
    across = jnp.asarray([-np.sin(corners), np.cos(corners)], float)[:, None, None]
    return turn[:1] * along + turn[1:] * across


def _unit_quaternion(
    words: UInt32[Array, "4 blocks spheres"],
) -> Float[Array, "4 blocks spheres 1"]:
    normals = quantiles.normal(words)[..., None]
    return normals / jnp.sqrt((normals**2).sum(axis=0, keepdims=True))


def _cube(words: UInt32[Array, "4 blocks spheres"]) -> _Points:
    """The corners of a cube, under the rotation that a uniform unit quaternion stands for."""
    w, *axis = _unit_quaternion(words)
    corners = np.array(list(itertools.product((-1, 1), repeat=3))).T / math.sqrt(3)
    point = jnp.asarray(corners, float)[:, None, None]
    twice = 2 * jnp.cross(jnp.stack(axis), point, axis=0)
    return point + w[None] * twice + jnp.cross(jnp.stack(axis), twice, axis=0)


def _cross(words: UInt32[Array, "4 blocks spheres"]) -> _Points:
    """A quaternion q, and iq, jq and kq, are at right angles. The points are those, either way."""
    w, x, y, z = _unit_quaternion(words)
    rows = [(w, -x, -y, -z), (x, w, z, -y), (y, -z, w, x), (z, y, -x, w)]
    frame = jnp.stack([jnp.concatenate(row, axis=-1) for row in rows])
    return jnp.concatenate([frame, -frame], axis=-1)


_ON_UNIT_SPHERE = {2: _octagon, 3: _cube, 4: _cross}


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Spherical:
    """A design with the methods of `sobol.Design`. Its shares weight differences from f(0).

    Attributes:
        spheres: Sobol points, one for each sphere. The first word gives its radius, so that the
            radii are stratified, and the other four its rotation.
    """

    spheres: sobol.Design
    dimension: int = dataclasses.field(metadata={"static": True})

    @property
    def size(self) -> int:
        return self.spheres.size * DIRECTIONS

    @property
    def shifts(self) -> int:
        return self.spheres.shifts

    def round(
        self, r: ArrayLike, rounds: ArrayLike, shift: UInt32[Array, "5 blocks 1"]
    ) -> tuple[UInt32[Array, "dimension blocks size"], Float[Array, "blocks size"]]:
        """The words of round `r`, and their shares of a mean over all `rounds`."""
        dimension = self.dimension
        words, share = self.spheres.round(r, rounds, shift)
        score = quantiles.normal(self._radius_words(words[0], rounds)) / _WIDEST_SCORE
        radius = jnp.exp(quantiles.polynomial(_log_radius(dimension), score))
        points = radius[None, ..., None] * _ON_UNIT_SPHERE[dimension](words[1:])
        normals = points.reshape(dimension, -1, self.size)
        shares = jnp.repeat(share * dimension / (DIRECTIONS * radius**2), DIRECTIONS, axis=-1)
        fine_bits = jnp.broadcast_to(shift[:dimension], normals.shape)
        return quantiles.rewritten(fine_bits, normals), shares

    def _radius_words(self, words: _RadiusWords, rounds: ArrayLike) -> _RadiusWords:
        return words


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Centred(Spherical):
    """The same with each radius in the middle of its stratum, which is slightly biased.

    A random radius can be so small that f(0) gets a negative weight. All the nodes of a grid share
    their samples, so that would spoil a whole date, and value iteration would amplify it without
    bound. Here no weight is negative.
    """

    def _radius_words(self, words: _RadiusWords, rounds: ArrayLike) -> _RadiusWords:
        strata = jnp.asarray(rounds, float) * self.spheres.size
        middles = (jnp.floor(quantiles.unit(words) * strata) + 0.5) / strata
        return (middles * 2.0**32).astype(jnp.uint32)


@functools.cache
def _log_radius(dimension: int) -> Float[np.ndarray, " coefficients"]:
    """The log of a radius as a polynomial in its normal score over `_WIDEST_SCORE`."""

    def exactly(scaled_scores: np.ndarray) -> np.ndarray:
        chances_above = special.ndtr(-scaled_scores * _WIDEST_SCORE)
        return np.log(special.chdtri(dimension + 2, chances_above)) / 2

    polynomial = np.polynomial.Chebyshev.interpolate(exactly, _DEGREE)
    return np.polynomial.chebyshev.cheb2poly(polynomial.coef)[::-1]


def spherical(dimension: int, size: int) -> Spherical:
    """`size` points in each round: a power of two, and at least `DIRECTIONS`."""
    return Spherical(sobol.design(5, size // DIRECTIONS), dimension)
