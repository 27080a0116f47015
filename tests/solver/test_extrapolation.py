"""Extrapolation of sequences whose limits are known by construction."""

import numpy as np
import pytest
from scipy import signal, special

from jaxos.solver.extrapolation import Readings, extrapolate

STEP = 1 / 2.0 ** np.arange(4, 10)

# A barrier's error of order 1 is against that of order 1/2, so its first differences shrink slowly.
LIKE_A_BARRIER = 0.2 * (STEP**0.5 - STEP)


def limit_of(values, stderr=1e-9, gap=0.0):
    ones = np.ones(len(values))
    noises = 1.96 * stderr * ones
    return extrapolate(Readings(values, gap / 2 * ones, noises, noises), negligible=0)


def covers(found, limit):
    low, high = found.interval
    return low <= limit <= high


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize(
    ("order", "error"),
    [
        (1, STEP + 0.5 * STEP**1.5),
        (0.5, STEP**0.5 - STEP + STEP**1.5),
        (2, STEP**2 + STEP**3),
    ],
)
def test_the_order_is_found_and_its_error_removed(order, error, sign):
    found = limit_of(1 + sign * error[:5])
    assert found.order == order and found.settles and covers(found, 1)
    assert np.ptp(found.interval) < error[4] / 4


@pytest.mark.parametrize("count", [3, 4, 5, 6])
@pytest.mark.parametrize(
    "error",
    [
        *(STEP**power for power in (0.25, 0.4, 0.6, 0.7, 0.8, 1.25, 1.5, 3)),
        STEP + 0.05 * STEP**0.5,
        STEP - 0.05 * STEP**0.5,
        STEP * np.log(STEP),
        STEP - 12 * STEP**2,
    ],
)
def test_an_unusual_order_is_still_covered(error, count):
    assert covers(limit_of(1 + error[:count]), 1)


@pytest.mark.parametrize("values", [np.log(1 / STEP), STEP**-0.5, 1 / STEP])
def test_values_that_grow_without_end_have_no_upper_end(values):
    found = limit_of(values)
    assert not found.settles and found.order is None and found.interval[1] == np.inf


def test_values_that_swing_do_not_settle():
    found = limit_of(1 + STEP * (-1) ** np.arange(6))
    assert not found.settles and covers(found, 1)


def test_a_gap_between_the_bounds_counts_at_its_worst():
    # Each true value is at the end of its gap that moves the extrapolation most.
    found = limit_of(1 + STEP[:3] + 1e-4 * np.array([0, -1, 1]), gap=2e-4)
    assert found.sampling_error >= 3e-4 and covers(found, 1)


@pytest.mark.parametrize("count", [3, 4])
@pytest.mark.parametrize("stderr", [1e-5, 1e-4, 1e-3, 1e-2, 1e-1])
@pytest.mark.parametrize(
    "error", [0 * STEP, STEP + STEP**1.5, 0.2 * STEP**0.5 + 0.1 * STEP, LIKE_A_BARRIER]
)
def test_noisy_values_are_covered_as_often_as_claimed(error, stderr, count):
    noise = np.random.default_rng(0).normal(0, stderr, (200, count))
    covered = sum(covers(limit_of(values, stderr), 1) for values in 1 + error[:count] + noise)
    assert covered >= 200 * 0.95 - 3 * (200 * 0.95 * 0.05) ** 0.5


def test_wide_floors_are_magnified_less_by_the_mean_of_two_extrapolations():
    floors = np.full(5, 1e-4)
    values = 1 + (LIKE_A_BARRIER + 0.01 * STEP**1.5)[:5]
    found = extrapolate(Readings(values, 0 * floors, floors, floors / 100), negligible=0)
    assert found.order == 0.5 and covers(found, 1)
    assert found.sampling_error < 5 * floors[0]  # The last extrapolation alone would give 11 times.


def test_an_order_is_not_read_from_noise():
    found = limit_of(1 + STEP[:3], stderr=0.02)
    assert found.order is None and found.settles
    assert found.interval[0] < 1 + STEP[2] - STEP[0]


def knock_out_call(barrier, steps=None, rate=0.05, vol=0.3):
    """Spot and strike 100, for a year. On a grid or, with no `steps`, by reflection."""
    if steps is None:
        spots = np.array([100, barrier**2 / 100])
        d = (np.log(spots / 100) + rate) / vol + vol / 2
        calls = spots * special.ndtr(d) - 100 * np.exp(-rate) * special.ndtr(d - vol)
        return calls[0] - (barrier / 100) ** (2 * rate / vol**2 - 1) * calls[1]
    cell = 1e-3
    prices = barrier * np.exp((np.arange(-2000, 2000) + 0.5) * cell)
    edges = (np.arange(-600, 602) - 0.5) * cell - (rate - vol**2 / 2) / steps
    weights = np.diff(special.ndtr(edges / (vol**2 / steps - cell**2 / 12) ** 0.5))[::-1]
    value = np.maximum(prices - 100, 0)
    for _ in range(steps):
        value = signal.fftconvolve(value * (prices > barrier), weights, mode="same")
    return np.exp(-rate) * np.interp(100, prices, value)


@pytest.mark.parametrize("barrier", [90, 94, 96, 97.5, 98.7, 99.3, 99.8])
def test_a_barrier_near_the_spot_is_covered(barrier):
    values = np.array([knock_out_call(barrier, round(1 / step)) for step in STEP])
    for count in range(3, 7):
        assert covers(limit_of(values[:count], stderr=2e-4), knock_out_call(barrier))
