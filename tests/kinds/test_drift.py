"""The rounding errors that add up over the dates, against the same arithmetic in float64."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import workloads
from known import KEY, holds

import jaxos
from jaxos.tracing.drift import drift_after, errors_of

EPSILON = np.finfo(np.float32).eps
DATES = 400
NOISE = np.random.default_rng(0).normal(size=(DATES, 4096)).astype(np.float32)
LOG_20 = float(np.log(20))
OFF_THE_GRID = 1.4 * 2.0**-22  # Added to a number near 3, it loses 0.4 of the last place.

# Each step, and its largest drift, as a share of one epsilon of the state for each date.
STEPS = {
    "reverting to a mean": (lambda x, z, t: LOG_20 + 0.9973 * (x - LOG_20) + 0.026 * z, 0.03),
    "with an intercept": (lambda x, z, t: 0.9973 * x + 0.0081 + 0.026 * z, 0.5),
    "soon forgetting": (lambda x, z, t: 0.9 * x + 0.3 + 0.1 * z, 10 / DATES),
    "a trend that is cut short": (lambda x, z, t: x + OFF_THE_GRID + 0.001 * z, 0.6),
    "noise too small to help": (lambda x, z, t: x + (OFF_THE_GRID + 1e-9 * z), 0.6),
    "growth": (lambda x, z, t: x * 1.0001 * (1 + 0.001 * z), 1.1),
}


@pytest.mark.parametrize("name", STEPS)
def test_the_drift_covers_the_bias_of_a_state(name):
    step, most = STEPS[name]
    exact = functools.reduce(lambda x, z: step(x, z, 0), NOISE.astype(float), 3.0)
    rounded = functools.reduce(lambda x, z: step(x, z, 0), NOISE, np.float32(3))

    def one_date(carry, z):
        drift, x = carry
        return (drift_after(step, (True,), drift, x, z, jnp.int32(0)), step(x, z, 0)), None

    start = ([jnp.zeros(64)], jnp.full(64, 3.0))
    ((drift,), _), _ = jax.lax.scan(one_date, start, NOISE[:, :64])
    errors = (rounded - exact) / EPSILON
    assert abs(errors.mean()) < drift.mean() + 4 * errors.std() / errors.size**0.5
    assert drift.mean() < most * 3 * DATES


def test_a_constant_keeps_its_sign_and_the_entries_of_a_table_do_not():
    prices = jnp.array([100.1, 100.2])

    def payments(x, t):
        return jnp.array([1, -1]) * 0.9997 ** t.astype(float) + (prices[0] - prices[1])

    errors = errors_of(payments, [jnp.zeros(())], jnp.zeros(()), jnp.int32(300))
    (of_discount,) = errors.signed
    assert of_discount[0] == -of_discount[1]
    assert abs(np.float64(np.float32(0.9997)) ** 300 - 0.9997**300) < EPSILON * of_discount[0]
    assert (EPSILON * errors.rest > np.spacing(np.float32(100))).all()


@pytest.mark.slow
def test_a_year_of_daily_trades_reaches_the_default_width():
    solution = jaxos.solve(KEY, workloads.daily_store())
    assert solution.converged
    assert holds(solution, 64.2801)
