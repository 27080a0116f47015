import dataclasses

import jax.numpy as jnp
import numpy as np
import pytest
from grids import moves_between
from known import KEY, near, solved_put
from scipy import stats

import jaxos
from jaxos import models
from jaxos.models import payoffs, processes

THREE_DRAWS = models.iid_uniform(3)


@pytest.fixture(scope="module")
def three_draws_fit():
    return jaxos.fit(KEY, THREE_DRAWS)


@pytest.mark.slow
def test_the_profile_of_three_draws(three_draws_fit):
    profile = jaxos.exercise_profile(KEY, THREE_DRAWS, three_draws_fit, paths=2**18)
    assert near(profile.stops, [0, 3 / 8, 5 / 16, 5 / 16])
    assert near(profile.exposure, [89 / 128, 25 / 64, 5 / 32, 0])
    assert len(jaxos.plot.exercise_profile(profile).lines) == 1


@pytest.mark.slow
def test_cash_that_has_been_paid_is_no_exposure():
    """Going on costs 1 at once and 2 more by a tab in the reward. The end costs a last draw."""
    problem = jaxos.Problem(
        init=0.0,
        step=lambda draw, u, t, params: u,
        reward=lambda draw, t, params: draw + 2 * t,
        steps=2,
        noise=jaxos.Uniform(),
        stop_at=[2],
        minimize=True,
        discount=0.5,
        running=lambda draw, t, params: 1,
        paid=lambda draw, t, params: 2 * t,
    )
    profile = jaxos.exercise_profile(KEY, problem, jaxos.fit(KEY, problem), paths=2**14)
    in_all = 1 + 0.5 + 0.25 * (0.5 + 4)
    assert near(profile.exposure, [in_all, in_all - 1 - 0.5 * 2, 0])


@pytest.mark.slow
def test_the_past_coupons_of_a_convertible_are_no_exposure():
    """With so small a coupon the issuer never redeems, and ends by paying min(100, the asset)."""
    asset = processes.geometric_brownian(
        1, spot=100, rate=0.05, dividend=0, vol=0.2, maturity=1, dates=4
    )
    problem = models.compose(asset, payoffs.convertible(barrier=1000, coupon=0.5))
    profile = jaxos.exercise_profile(KEY, problem, jaxos.fit(KEY, problem), paths=2**16)
    call = 100 * stats.norm.cdf(0.35) - 100 * np.exp(-0.05) * stats.norm.cdf(0.15)
    coupons = 0.5 * np.exp(-0.05 * np.arange(1, 5) / 4)
    assert near(profile.exposure, [100 - call + coupons[t:].sum() for t in range(4)] + [0])


@pytest.mark.slow
def test_the_past_delay_of_a_detection_is_no_exposure():
    detection = models.quickest_detection(steps=4, hazard=0.3, delay_cost=0.5)
    problem = dataclasses.replace(detection, stop_at=[4])
    profile = jaxos.exercise_profile(KEY, problem, jaxos.fit(KEY, problem), paths=2**16)
    changed = 1 - 0.7 ** np.arange(4)
    false_alarm = 0.7**4
    assert near(profile.exposure, [false_alarm + 0.5 * changed[t:].sum() for t in range(4)] + [0])


@pytest.mark.slow
def test_a_mistake_in_paid_is_named(three_draws_fit):
    mistakes = {
        "paid gave NaN or infinity at date 2": lambda draw, t, params: jnp.log(2.0 - t),
        "paid must return a scalar": lambda draw, t, params: jnp.zeros(2),
    }
    for message, paid in mistakes.items():
        problem = dataclasses.replace(THREE_DRAWS, paid=paid)
        with pytest.raises(ValueError, match=message):
            jaxos.exercise_profile(KEY, problem, three_draws_fit, paths=256)


def test_the_boundary_of_three_draws(three_draws_fit):
    found = jaxos.boundary(KEY, THREE_DRAWS, three_draws_fit)
    assert found[0] == []
    np.testing.assert_allclose(found[1] + found[2], [(0.625, np.inf), (0.5, np.inf)], atol=1e-3)
    assert found[3] == [(-np.inf, np.inf)]
    assert len(jaxos.plot.boundary(found).patches) == 3
    with pytest.raises(ValueError, match="one number"):
        jaxos.boundary(KEY, models.max_call(), three_draws_fit)


def interval_on_a_grid(rate, dividend, vol, dt, steps):
    """Where a put with strike 40 stops, `steps` dates before its end."""
    logs = np.linspace(np.log(4), np.log(120), 4001)
    chances = moves_between(logs, logs + (rate - dividend - vol**2 / 2) * dt, vol * dt**0.5)
    payoff = np.maximum(40 - np.exp(logs), 0)
    value = payoff
    for _ in range(steps):
        onward = np.exp(-rate * dt) * (chances @ value)
        value = np.maximum(onward, payoff)
    stops = np.exp(logs[(payoff > onward) & (logs > np.log(8))])
    return stops[0], stops[-1]


@pytest.mark.slow
def test_a_region_with_two_boundaries():
    problem = models.put(36, 40, -0.012, -0.04, 0.1, 5, 50)
    found = jaxos.boundary(KEY, problem, jaxos.solve(KEY, problem).fit)
    right = interval_on_a_grid(rate=-0.012, dividend=-0.04, vol=0.1, dt=0.1, steps=25)
    np.testing.assert_allclose(found[25], [right], rtol=0.01)


def test_a_fit_answers_for_arrays_of_states_and_dates():
    _, solution = solved_put()
    learned = solution.fit
    spots = np.linspace(25, 45, 6).reshape(2, 3)
    dates = np.array([1, 2, 4])
    for call in (learned.policy, learned.value, learned.continuation):
        one_by_one = [[call(spot, t) for spot, t in zip(row, dates, strict=True)] for row in spots]
        np.testing.assert_allclose(call(spots, dates), one_by_one, atol=1e-5)
    rewards = np.exp(-0.03) * np.maximum(40 - spots, 0)
    np.testing.assert_allclose(
        learned.value(spots, 2), np.maximum(rewards, learned.continuation(spots, 2)), atol=1e-5
    )
