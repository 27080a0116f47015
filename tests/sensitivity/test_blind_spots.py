"""Derivatives of which paths miss a part: jumps of a payment, and rare outcomes."""

import dataclasses
import functools

import grids
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from known import KEY, near, on_a_grid
from pure_solve import slopes
from scipy import stats

import jaxos
from jaxos import models
from jaxos.kinds.checking import check_problem
from jaxos.models import compose, payoffs, processes
from jaxos.sensitivity.blind_spots import find_blind_spots, lookout_for
from jaxos.sensitivity.closures import Lifter

slow = pytest.mark.slow


def walk(reward, level=0.5, **changes):
    problem = jaxos.Problem(0.0, lambda x, z, t, p: x + z, reward, 2, params=level, stop_at=[2])
    return dataclasses.replace(problem, **changes)


def is_blind(problem):
    lifter = Lifter(check_problem(problem))
    lookout = lookout_for(lifter, plain_paths=0, steps=2, mean_dates=3)
    return bool(find_blind_spots(lookout, (0,), lifter.inputs, np.zeros(2, np.uint32)).inputs)


def shocked(x, key, t, chance):
    return x + jax.random.bernoulli(key, chance)


def mixed(x, noise, t, level):
    """It jumps, but not with `level`."""
    return x + noise["z"] + (noise["u"] < 0.3)


def chances_by_state(x, level):
    chance = jax.nn.sigmoid(x - level)
    return jnp.stack([1 - chance, chance])


def kinked(x, t, level):
    return jnp.where(x > level, x - level, 0)


BLIND = {
    "a small bonus beside a slope": walk(lambda x, t, p: 10 * (x - p) + 0.1 * (x > p)),
    "whole cents": walk(lambda x, t, p: jnp.round(10 * (x + p), 2)),
    "a chance drawn from a key": walk(lambda x, t, p: x, 1e-5, step=shocked, noise=jaxos.Keys()),
}
SEEN = {
    "interpolation and a root": walk(
        lambda x, t, p: (
            jnp.interp(x + p, jnp.arange(3.0), jnp.array([0.0, 50, 1])) + jnp.sqrt(kinked(x, t, p))
        )
    ),
    "a kink beside other jumps": walk(
        kinked, step=mixed, noise={"z": jaxos.Normal(), "u": jaxos.Uniform()}
    ),
    "a switch on all paths": walk(lambda x, t, p: kinked(x, t, p) + (p > 0.52)),
    "chances that read the state": walk(lambda x, t, p: x, noise=jaxos.Choice(chances_by_state)),
}


@pytest.mark.parametrize("name", BLIND)
def test_a_jump_is_found(name):
    assert is_blind(BLIND[name])


@pytest.mark.parametrize("name", SEEN)
def test_a_comparison_that_moves_no_jump_is_passed(name):
    assert not is_blind(SEEN[name])


def digital(spot):
    return compose(processes.geometric_brownian(spot=spot, dates=4), payoffs.digital(110))


def digital_on_a_grid(spot):
    return on_a_grid(lambda s: 1.0 * (s > 110), spot, 0.05, 0.2, np.arange(1, 5) / 4, anchor=110)


def knock_out(spot):
    return models.barrier_option(spot=spot, dates=10, kind="down-and-out call", barrier=90)


def knock_out_on_a_grid(spot):
    times = np.arange(1, 11) / 20
    call = functools.partial(on_a_grid, lambda s: np.maximum(s - 100, 0))
    return call(spot, 0.08, 0.25, times, 0.04, alive=lambda s: s > 90, anchor=90)


@slow
@pytest.mark.parametrize(
    ("make", "exact", "spot"),
    [
        (digital, digital_on_a_grid, 100.0),
        (digital, digital_on_a_grid, 109.5),
        (knock_out, knock_out_on_a_grid, 100.0),
    ],
)
@pytest.mark.sampled
def test_the_delta_of_a_payoff_that_jumps(make, exact, spot):
    delta = jax.grad(lambda spot: jaxos.optimum(KEY, make(spot)).value)(spot)
    assert delta == pytest.approx(slopes(exact, [spot], 0.001)[0], rel=0.005)


@slow
def test_a_jump_of_the_value_within_the_step_is_refused():
    with pytest.raises(ValueError, match=r"params\['spot'\].*do not settle.*greeks"):
        jax.grad(lambda spot: jaxos.optimum(KEY, knock_out(spot)).value)(90.5)


@slow
def test_a_closed_over_jump_gets_differences_and_a_kink_needs_none():
    def worth(level, bonus):
        problem = walk(lambda x, t, p: kinked(x, t, level) + bonus * (x > level))
        return jaxos.optimum(KEY, problem, paths=2048).value

    found = jax.jit(jax.vmap(jax.grad(worth), (None, 0)))(0.5, jnp.array([0.0, 2.0]))
    end = stats.norm(0, 2**0.5)
    np.testing.assert_allclose(found, -end.sf(0.5) - np.array([0, 2]) * end.pdf(0.5), rtol=0.03)


def first_term(level, bonus):
    problem = walk(lambda x, t, p: kinked(x, t, p[0]) + p[1] * (x > p[0]), (level, bonus))
    return jaxos.terms(KEY, problem, depth=1, paths=2**14)[0]


@slow
def test_terms_refuse_a_jump_and_take_a_kink():
    with pytest.raises(ValueError, match=r"params\[0\].*jumps.*optimum"):
        jax.grad(first_term)(0.5, 1.0)
    assert jax.grad(first_term)(0.5, 0.0) == pytest.approx(
        -stats.norm.sf(0.5, 0, 2**0.5), abs=0.016
    )


@slow
def test_value_refuses_a_derivative_that_is_all_jumps():
    def paying_above(level):
        return walk(lambda x, t, p: 1.0 * (x > level))

    fit = jaxos.fit(KEY, paying_above(0.5))
    with pytest.raises(ValueError, match=r"closes over.*jumps"):
        jax.grad(lambda level: jaxos.value(KEY, paying_above(level), fit, paths=64))(0.5)


@slow
def test_under_jit_only_the_derivative_that_misses_a_jump_is_nan():
    in_level, in_bonus = jax.jit(jax.grad(first_term, (0, 1)))(0.5, 1.0)
    assert np.isnan(in_level)
    assert in_bonus == pytest.approx(stats.norm.sf(0.5, 0, 2**0.5), abs=0.016)


def merton(intensity):
    return models.merton_put(dates=5, intensity=intensity)


@slow
@pytest.mark.longest
def test_the_derivative_in_the_intensity_of_a_rare_jump():
    def exact(intensity):
        law = grids.lognormal(0.05, 0.15, 0.05, 0, intensity, jump_mean=-0.9, jump_vol=0.45)
        return grids.put_by_steps(100, 100, 5 * [law])

    right = (exact(1e-4) - exact(0)) / 1e-4
    slope = jax.grad(lambda intensity, key: jaxos.optimum(key, merton(intensity)).value)
    for intensity, key in zip([0.0, 1e-5, 1e-5], jax.random.split(KEY, 3), strict=True):
        assert slope(intensity, key) == pytest.approx(right, rel=0.04)  # Keys differ by 1%.

    fit = jaxos.optimum(KEY, merton(0.0)).fit
    with pytest.raises(ValueError, match=r"params\['intensity'\].*seldom or never"):
        jax.grad(lambda intensity: jaxos.value(KEY, merton(intensity), fit, paths=64))(0.0)


@slow
@pytest.mark.filterwarnings("ignore:(The reward can depend on the noise|About .* samples carry)")
def test_greeks_see_a_small_chance_that_a_comparison_draws():
    def step(x, u, t, chance):
        return x + u / 100 + (u < chance)

    problem = walk(lambda x, t, p: x, 0.0, step=step, noise=jaxos.Uniform())
    slope = jaxos.greeks(KEY, problem, paths=4096).first
    assert near(slope, 2) and slope.stderr < 0.1
