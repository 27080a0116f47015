"""The coordinates of a grid, on samples whose shape is known."""

import jax
import numpy as np
import pytest

from jaxos.methods.frame import frame_of, positions
from jaxos.methods.grid import _filled_along

SAMPLES = 200
PATHS = 512
CORNERS = np.array([[0.0, 1.0], [0.0, 1.0]], np.float32)


def normals(*shape):
    return np.random.default_rng(0).normal(size=shape).astype(np.float32)


def test_no_node_lies_past_a_bound():
    """A node at a variance just below 0 would give NaN, and take a neighbour's value."""
    z = normals(SAMPLES, 2, PATHS)
    prices = 100 * np.exp(0.2 * z[:, 0])
    variances = np.clip(0.05 + 0.04 * z[:, 1], 0, 0.1)
    ends = jax.vmap(lambda x: frame_of(x).numbers(CORNERS))(np.stack([prices, variances], axis=1))
    lowest, highest = np.asarray(ends)[:, 1].T
    assert lowest.min() >= 0 and highest.max() <= 0.1
    assert lowest.max() < 1e-4 and highest.min() > 0.1 - 1e-4


def test_strongly_correlated_numbers_lose_their_common_part():
    z = normals(3, 16 * PATHS)
    second = 50 * z[0] + 10 * z[1]
    third = 0.02 * z[0] + 0.004 * z[1] + 0.001 * z[2]
    frame = frame_of(np.stack([z[0], second, third]))
    slopes = [[0, 0, 0], [50, 0, 0], [0.02, 0.0004, 0]]
    np.testing.assert_allclose(frame.shear, slopes, rtol=0.02)


def test_a_skewed_positive_number_is_replaced_by_its_logarithm():
    z = normals(2, PATHS)
    frame = frame_of(np.stack([np.exp(z[0]), 100 + z[1] - 0.1 * z[1] ** 2]))
    assert frame.logarithmic.tolist() == [1, 0]


def test_positions_undo_numbers():
    z = normals(2, PATHS)
    frame = frame_of(np.stack([np.exp(z[0]), z[0] + 0.2 * z[1]]))
    wanted = np.random.default_rng(1).random((2, 50), np.float32)
    np.testing.assert_allclose(
        positions(frame.inverted(), frame.numbers(wanted)), wanted, atol=1e-4
    )


@pytest.mark.parametrize("axis", [0, 1])
def test_a_missing_target_takes_the_nearest_before_it_or_else_after_it(axis):
    line = np.full(28, np.nan, np.float32)
    line[[9, 11]] = [1, 2]
    filled = _filled_along(np.expand_dims(line, 1 - axis), axis)
    assert filled.ravel().tolist() == [1] * 11 + [2] * 17
