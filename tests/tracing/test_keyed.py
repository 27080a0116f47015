"""Draws from keys on batches, against those of JAX and the laws in SciPy."""

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special, stats

from jaxos.tracing.batched import Batched

KEY = jax.random.key(0)
KEYS = jax.random.split(KEY, 20_000)
SHAPES = np.array([0.05, 1.0, 1.2, 400.0], np.float32)


def test_splits_and_bits_are_those_of_jax():
    def draw(key):
        return jax.vmap(lambda key: jax.random.bits(key, (2, 3)))(jax.random.split(key, 4))

    drawn = jax.jit(Batched(draw, KEY))(KEYS[:6].reshape(2, 3))
    np.testing.assert_array_equal(drawn.reshape(4, 2, 3, 6), jax.vmap(draw, out_axes=-1)(KEYS[:6]))


def test_gamma_draws_are_independent_and_have_their_law_and_its_derivative():
    def draws(shapes):
        return Batched(lambda key: jax.random.loggamma(key, shapes), KEY)(KEYS)

    logs, slopes = jax.jit(lambda shapes: jax.jvp(draws, (shapes,), (jnp.ones(4),)))(SHAPES)
    for shape, drawn, slope in zip(SHAPES, np.float64(logs), np.float64(slopes), strict=True):
        assert stats.kstest(drawn, stats.loggamma(float(shape)).cdf).pvalue > 1e-4
        if shape >= 1:  # Smaller draws underflow, and lose their slopes as they do in JAX.
            assert abs(slope.mean() - special.polygamma(1, shape)) < 4 * stats.sem(slope)
    assert np.abs(np.corrcoef(logs) - np.eye(4)).max() < 4 / len(KEYS) ** 0.5
