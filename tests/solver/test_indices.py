"""The charges that `gittins` moves by itself."""

import grids
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from known import KEY, SURE, holds

import jaxos


def pay(offer, t, p):
    return p["base"] + offer


def draw(offer, u, t, p):
    return u


def fresh_offers(base):
    """An arm that shows what its next pull pays: `base` now, and then `base` plus a uniform."""
    return jaxos.Problem(
        0.0, draw, pay, None, jaxos.Uniform(), {"base": base}, discount=0.5, running=pay
    )


def index_above_base():
    """The best ratio, over the thresholds below which the arm is given up."""
    threshold = np.linspace(0, 1, 100_001)
    later_pulls = 0.5 * (1 - threshold) / (1 - 0.5 * (1 - threshold))
    return (later_pulls * (1 + threshold) / 2 / (1 + later_pulls)).max()


@pytest.mark.slow
@pytest.mark.parametrize("base", [-3.0, 1e6])
def test_the_interval_allows_for_the_rounding_of_a_large_charge(base):
    index = jaxos.gittins(KEY, fresh_offers(base), tol=0.002, confidence=SURE, max_work=1e10)
    assert holds(index, base + index_above_base())
    assert index.converged == (abs(base) < 1e3)
    assert ("Rounding" in index.note) == (abs(base) > 1e3)


@pytest.mark.slow
def test_a_first_pull_that_is_not_finite_is_named():
    def log_offer(offer, t, p):
        return jnp.log(offer)

    arm = jaxos.Problem(
        0.0, draw, log_offer, None, jaxos.Uniform(), discount=0.5, running=log_offer
    )
    with pytest.raises(ValueError, match="running"):
        jaxos.gittins(KEY, arm)


@pytest.mark.slow
@pytest.mark.longest
def test_a_patient_arm_reaches_its_target():
    """The shallow network leaves too large a gap here, so the search must reach the deep one."""
    index = jaxos.gittins(jax.random.key(1), jaxos.models.bernoulli_arm(1, 1, 0.99))
    assert index.converged
    low, high = index.interval
    # The full width of a 95% interval is at least four standard errors.
    assert abs(index.value - grids.bernoulli_index(1, 1, 0.99)) < high - low
