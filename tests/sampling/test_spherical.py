"""The spherical-radial rule, against means that are known in closed form."""

import functools

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from jaxos.sampling import quantiles, spherical, streams

BLOCKS = 20_000


@functools.cache
def points_and_shares(dimension):
    design = spherical.spherical(dimension, 32)
    keys = streams.block_keys(np.array([1, 2], np.uint32), jnp.arange(BLOCKS))
    words, shares = design.round(0, 1, streams.bits(keys, streams.SHIFTS, 0, design.shifts, 1))
    return np.asarray(quantiles.normal(words), float), np.asarray(shares, float)


def means(function, dimension):
    """One estimate from each block."""
    points, shares = points_and_shares(dimension)
    at_origin = function(np.zeros(dimension))
    return at_origin + (shares * (function(points) - at_origin)).sum(axis=-1)


ROUGH = {
    "a kink": (
        lambda z: np.maximum(z[-1] - 0.3, 0),
        stats.norm.pdf(0.3) - 0.3 * stats.norm.sf(0.3),
    ),
    "a jump": (lambda z: 1.0 * (0.6 * z[0] + 0.8 * z[1] > 0.5), stats.norm.sf(0.5)),
    "a jump in the tail": (lambda z: 1.0 * (z[0] > 2.5), stats.norm.sf(2.5)),
}


@pytest.mark.slow
@pytest.mark.parametrize("dimension", spherical.DIMENSIONS)
@pytest.mark.parametrize("name", ROUGH)
def test_it_is_unbiased_for_a_function_that_is_not_smooth(name, dimension):
    function, exact = ROUGH[name]
    estimates = means(function, dimension)
    assert abs(estimates.mean() - exact) < 4 * stats.sem(estimates)


@pytest.mark.parametrize("dimension", spherical.DIMENSIONS)
def test_it_is_exact_for_a_cubic(dimension):
    def cubic(z):
        return 1 + z[0] + 2 * z[0] ** 2 + z[0] * z[-1] + 3 * z[-1] ** 2 + z[0] ** 2 * z[1]

    # Far out, float32 has few normal numbers to choose from, and none beyond 5.3.
    assert np.quantile(np.abs(means(cubic, dimension) - 6), 0.99) < 1e-3


@pytest.mark.parametrize("dimension", spherical.DIMENSIONS)
def test_centred_radii_leave_the_middle_a_positive_weight(dimension):
    shifts = np.random.default_rng(0).integers(2**32, size=(5, 500, 1), dtype=np.uint32)
    plain = spherical.spherical(dimension, 32)
    _, shares = plain.round(0, 1, shifts)
    _, centred_shares = spherical.Centred(plain.spheres, dimension).round(0, 1, shifts)
    assert centred_shares.sum(axis=1).max() < 1 < shares.sum(axis=1).max()


@pytest.mark.parametrize("dimension", spherical.DIMENSIONS)
def test_the_radii_follow_the_chi_law(dimension):
    scores = np.linspace(-5.3, 5.3, 101)
    fitted = np.polyval(spherical._log_radius(dimension), scores / spherical._WIDEST_SCORE)
    exact = stats.chi(dimension + 2).isf(stats.norm.sf(scores))
    np.testing.assert_allclose(np.exp(fitted), exact, rtol=5e-5)
