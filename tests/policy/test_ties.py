"""Stops that only tie with going on, and fits that are too poor to report on."""

import dataclasses
import functools

import jax.numpy as jnp
import numpy as np
import pytest
from known import KEY, near, put_value, solved_put
from scipy import optimize, special

import jaxos
from jaxos import models
from jaxos.solver import duality
from jaxos.solver.fit import fit

pytestmark = pytest.mark.slow

NO_INTEREST = models.put(spot=100, strike=100, rate=0, dates=12)
EUROPEAN = 100 * (2 * special.ndtr(0.1) - 1)


@functools.cache
def fit_with_no_interest():
    return jaxos.fit(KEY, NO_INTEREST)


def lowered(learned, amount):
    """A fit whose continuation values are too low, so that its rule stops on every tie."""
    table = learned._values.table.copy()
    table[:-1, -1] -= amount
    return dataclasses.replace(learned, _values=dataclasses.replace(learned._values, table=table))


def test_a_rule_does_not_stop_on_a_tie():
    prices = np.linspace(60, 99, 200)[None]
    assert not fit_with_no_interest().policy(prices, np.arange(3, 12)[:, None]).any()


@pytest.mark.parametrize("error", [0, 0.02])
def test_a_put_with_no_interest_has_no_region_and_keeps_its_exposure(error):
    learned = lowered(fit_with_no_interest(), error)
    assert learned.policy(60.0, 11) == (error > 0)
    assert not any(jaxos.boundary(KEY, NO_INTEREST, learned)[:-1])
    profile = jaxos.exercise_profile(KEY, NO_INTEREST, learned, paths=2**16)
    assert near(profile.exposure[11], EUROPEAN) and profile.exposure.stderr[11] < 0.05


def last_boundary(vol, dt=0.25):
    """Where the default put's reward equals the Black-Scholes value of its last step."""

    def gain(price):
        d = np.log(price / 40) / (vol * dt**0.5) + (0.06 / vol + vol / 2) * dt**0.5
        onward = 40 * np.exp(-0.06 * dt) * special.ndtr(vol * dt**0.5 - d)
        return 40 - price - onward + price * special.ndtr(-d)

    return optimize.brentq(gain, 10, 40)


def test_a_fit_for_another_volatility_is_replaced():
    _, solution = solved_put()
    wilder = models.put(vol=0.4, dates=4)
    ((_, edge),) = jaxos.boundary(KEY, wilder, solution.fit)[3]
    assert edge == pytest.approx(last_boundary(0.4), rel=2e-3)
    profile = jaxos.exercise_profile(KEY, wilder, solution.fit, paths=2**18)
    assert near(profile.exposure[0], put_value(vol=0.4))


def test_a_problem_that_no_fit_serves_is_refused(monkeypatch):
    _, solution = solved_put()
    monkeypatch.setattr(duality, "MOST_GAP", -1)
    with pytest.raises(ValueError, match="exercise_profile finds no fit"):
        jaxos.exercise_profile(KEY, models.put(vol=0.4, dates=4), solution.fit)


def test_fit_replaces_a_grid_whose_nodes_lie_where_no_path_goes():
    """The second number is always sin(20 x), and the reward is steep off that curve."""

    def step(s, z, t, p):
        x = s[0] + z
        return jnp.stack([x, jnp.sin(20 * x) + s[1] - jnp.sin(20 * s[0])])

    def reward(s, t, p):
        return jnp.abs(s[0]) - 0.3 * t + 50 * (s[1] - jnp.sin(20 * s[0])) ** 2

    x = np.linspace(-12, 12, 2401)
    chances = np.exp(-(x**2) / 2)
    value = np.abs(x) - 0.9
    for t in (2, 1, 0):
        value = np.maximum(np.abs(x) - 0.3 * t, np.convolve(value, chances / chances.sum(), "same"))
    learned = fit(KEY, jaxos.Problem(np.zeros(2), step, reward, 3))
    assert learned.value(np.zeros(2), 0) == pytest.approx(value[1200], rel=0.01)
