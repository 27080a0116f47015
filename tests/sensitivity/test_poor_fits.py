"""No call reports a number from a fit whose bounds lie far apart."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from known import KEY, near, put_value, solved_put, spoiled
from pure_solve import slopes
from scipy import signal, special

import jaxos
from jaxos import models
from jaxos.solver import duality

slow = pytest.mark.slow

BARRIER = 95.0
DAYS = 10
VOL = 0.25
DATES = 50
DRIFT = (0.05 - VOL**2 / 2) / DATES


def step(state, z, t, params):
    price, below = state
    price *= jnp.exp(DRIFT + VOL * z / DATES**0.5)
    return price, jnp.where(below >= DAYS, DAYS, jnp.where(price < BARRIER, below + 1, 0))


def reward(state, t, params):
    price, below = state
    return jnp.exp(-0.05 * t / DATES) * jnp.maximum(100 - price, 0) * (below < DAYS)


PARISIAN = jaxos.Problem(lambda p: (p["spot"], 0), step, reward, DATES, params={"spot": 100.0})
"""A put that dies after `DAYS` dates in a row below the barrier. A grid has too few counts."""


def parisian_on_a_grid(spot, cell=5e-4):
    prices = BARRIER * np.exp((np.arange(-4000, 4000) + 0.5) * cell)
    edges = (np.arange(-600, 602) - 0.5) * cell
    chances = np.diff(special.ndtr((edges - DRIFT) / (VOL / DATES**0.5)))
    payoff = np.maximum(100 - prices, 0)
    values = np.tile(payoff, (DAYS, 1))  # By the count of dates below.
    for _ in range(DATES):
        counted_on = np.vstack([values[1:], np.zeros_like(payoff)])
        arriving = np.where(prices < BARRIER, counted_on, values[0])
        onward = signal.fftconvolve(arriving, chances[None, ::-1], mode="same", axes=1)
        values = np.maximum(np.exp(-0.05 / DATES) * onward, payoff)
    return np.interp(spot, prices, values[0])


@slow
def test_a_parisian_put_gets_the_fit_of_solve():
    right = parisian_on_a_grid(100)
    found = jaxos.optimum(KEY, PARISIAN)
    assert (
        found.lower.mean - 4 * found.lower.stderr
        < right
        < found.upper.mean + 4 * found.upper.stderr
    )
    assert found.value == pytest.approx(right, rel=duality.GOOD_GAP / 2)

    greeks = jaxos.greeks(KEY, PARISIAN, paths=2**15)
    (delta,) = slopes(parisian_on_a_grid, [100])
    assert near(greeks.value, right)
    assert near(greeks.first["spot"], delta) and greeks.first["spot"].stderr < 0.005


@slow
def test_under_jit_a_poor_fit_gives_nan():
    found = jax.jit(jaxos.optimum)(KEY, PARISIAN)
    assert np.isnan(found.value)
    assert found.lower.mean < parisian_on_a_grid(100) < found.upper.mean


@slow
@pytest.mark.parametrize("vol", [0.21, 0.4])
def test_greeks_do_not_use_a_fit_for_other_params(vol):
    _, solution = solved_put()
    found = jaxos.greeks(KEY, models.put(vol=vol, dates=4), fit=solution.fit, paths=2**16)
    delta, vega = slopes(lambda spot, vol: put_value(spot=spot, vol=vol), [36, vol])
    assert near(found.first["spot"], delta) and near(found.first["vol"], vega)
    assert found.first["vol"].stderr < 0.01 * vega


@slow
def test_greeks_replace_a_fit_whose_gap_is_large():
    problem, solution = solved_put()
    found = jaxos.greeks(KEY, problem, fit=spoiled(solution.fit), paths=2**16)
    assert near(found.value, put_value(), slack=1e-4) and found.value.stderr < 1e-3
    assert near(found.first["spot"], slopes(put_value, [36])[0])


@slow
def test_a_gap_that_no_fit_closes_is_refused():
    """The last date pays the sign of a wave that is far too fine for any fit."""

    def wave(x, t, params):
        return jnp.where(t < 2, 0, jnp.sign(jnp.sin(1e4 * x[0])))

    def step(x, z, t, params):
        return jnp.where(t == 1, z, x)

    problem = jaxos.Problem(np.zeros(1), step, wave, 2, jaxos.Normal(1), stop_at=[1, 2])
    with pytest.raises(ValueError, match=r"no fit that is close enough.*features"):
        jaxos.optimum(KEY, problem, paths=1024, max_work=1e10)
