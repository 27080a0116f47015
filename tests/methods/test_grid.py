"""The grid, mostly on exchange options, whose values are those of calls in one dimension."""

import dataclasses
import functools
from pathlib import Path

import factors
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from known import KEY, SURE, holds, near, on_a_grid
from scipy import integrate, stats

import jaxos
from jaxos import models
from jaxos.methods.grid import Grid

DATES = 4
OTHERS_VOL = 0.2


def exchange_step(prices, z, t, p):
    vols = jnp.stack([p["vol"], OTHERS_VOL])
    return prices * jnp.exp((0.05 - np.array([0.08, 0.02]) - vols**2 / 2) / 2 + vols * z / 2**0.5)


EXCHANGE = jaxos.Problem(
    init=np.array([100.0, 95.0]),
    step=exchange_step,
    reward=factors.spread,
    steps=DATES,
    noise=jaxos.Normal(2),
    params={"vol": 0.3},
    discount=np.exp(-0.05 / 2),
)


def exchange_value(vol=0.3):
    """In units of the second asset, it is a call with the strike 1."""
    times = np.arange(1, DATES + 1) / 2
    ratio_vol = np.hypot(vol, OTHERS_VOL)
    return 95 * on_a_grid(lambda x: np.maximum(x - 1, 0), 100 / 95, 0.02, ratio_vol, times, 0.08)


@functools.cache
def solved():
    return jaxos.solve(KEY, EXCHANGE, confidence=SURE)


@pytest.mark.slow
def test_two_numbers_get_a_grid_and_a_tight_interval():
    assert repr(solved().fit) == "Fit(steps=4, grid, nodes=64)"
    assert solved().converged and holds(solved(), exchange_value())


def test_a_grids_policy_can_be_saved_and_exported():
    prices = np.random.default_rng(0).uniform(50, 200, (200, 2)).astype(np.float32)
    stops = solved().policy(prices, 2)
    assert 20 < stops.sum() < 180
    jaxos.save("grid.npz", solved())
    policy = jaxos.load("grid.npz", EXCHANGE).policy
    exported = jax.export.export(jax.jit(policy), platforms=["cpu", "cuda", "tpu"])(prices, 2)
    np.testing.assert_array_equal(exported.call(prices, 2), stops)


def test_a_saved_grid_of_version_3_makes_the_same_decisions():
    folder = Path(__file__).parents[1] / "data" / "version-3"
    answers = np.load(folder / "grid-answers.npz")
    learned = jaxos.load(folder / "grid.npz", factors.regimes(dates=3))
    state = (answers["prices"], answers["regimes"])
    np.testing.assert_array_equal(learned.policy(state, 2), answers["stops"])
    np.testing.assert_allclose(learned.value(state, 2), answers["values"], atol=2e-4)


@pytest.mark.slow
def test_greeks_cases_and_checkpoints_work_with_a_grid():
    vega = jaxos.greeks(KEY, EXCHANGE, fit=solved().fit, paths=2**16).first["vol"]
    assert near(vega, (exchange_value(0.301) - exchange_value(0.299)) / 0.002)
    book = jaxos.solve_many(KEY, EXCHANGE, {"vol": [0.2, 0.4]}, confidence=SURE)
    assert all(holds(*pair) for pair in zip(book, map(exchange_value, [0.2, 0.4]), strict=True))
    first, resumed = (jaxos.solve(KEY, EXCHANGE, checkpoint="run.npz") for _ in range(2))
    assert first.interval == resumed.interval


@pytest.mark.slow
def test_a_nan_at_a_node_that_no_path_reaches_is_no_fault():
    def step(state, u, t, p):
        return jnp.stack(
            [u[0], jnp.sqrt(1 - u[1] * state[0])]
        )  # It is NaN for a first draw past 1.

    def reward(state, t, p):
        return state[0] + 0 * jnp.sqrt(1 - state[0]) + 1e-9 * state[1]

    draws = jaxos.Problem(np.zeros(2), step, reward, 3, jaxos.Uniform(2))
    solution = jaxos.solve(KEY, draws, confidence=SURE)
    assert "grid" in repr(solution.fit) and holds(solution, 89 / 128)


@pytest.mark.slow
def test_a_nan_that_paths_do_reach_is_named_by_the_fit():
    broken = dataclasses.replace(EXCHANGE, reward=lambda x, t, p: jnp.log(x[0] - 80))
    with pytest.raises(ValueError, match="reward gave NaN or infinity at date 1"):
        jaxos.fit(KEY, broken)


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", ["put with three regimes, 50 dates", "investment in two factors, no last date"]
)
def test_a_regime_and_an_infinite_horizon(name):
    make, exact = factors.CASES[name]
    solution = jaxos.solve(KEY, make(), rtol=4e-3, confidence=SURE)
    assert "grid" in repr(solution.fit) and solution.converged and holds(solution, exact)


@pytest.mark.slow
def test_three_numbers():
    three = dataclasses.replace(models.geometric_put(3, correlation=0, dates=4), features=None)
    vol = 0.2 / 3**0.5
    times = np.arange(1, 5) / 4
    exact = on_a_grid(lambda s: np.maximum(100 - s, 0), 100, 0.05, vol, times, 0.02 - vol**2 / 2)
    solution = jaxos.solve(KEY, three, confidence=SURE)
    assert "grid" in repr(solution.fit) and solution.converged and holds(solution, exact)


@pytest.mark.slow
def test_the_driver_gives_up_a_grid_that_cannot_follow_a_thin_curve():
    def step(state, z, t, p):
        walk = state[0] + z
        return jnp.stack([walk, jnp.sin(20 * walk)])

    def reward(state, t, p):
        off_the_curve = state[1] - jnp.sin(20 * state[0])
        return jnp.abs(state[0]) - 0.3 * t + 50 * off_the_curve**2

    def remembering(state, z, t, p):
        """What lies off the curve stays off it, and so spoils the nodes."""
        return step(state, z, t, p).at[1].add(state[1] - jnp.sin(20 * state[0]))

    thin = jaxos.solve(KEY, jaxos.Problem(np.zeros(2), remembering, reward, 3), rtol=0.01)
    plain = jaxos.Problem(0.0, lambda x, z, t, p: x + z, lambda x, t, p: jnp.abs(x) - 0.3 * t, 3)
    assert "hidden" in repr(thin.fit) and thin.converged
    assert thin.value == pytest.approx(jaxos.solve(KEY, plain).value, rel=0.01)


@pytest.mark.slow
def test_value_iteration_is_stable_whatever_radii_are_drawn():
    """With random radii, this key's fit overflowed."""
    make, exact = factors.CASES["investment in two factors, no last date"]
    solution = jaxos.solve(jax.random.key(2), make(), rtol=4e-3, confidence=SURE)
    assert "grid" in repr(solution.fit) and solution.converged and holds(solution, exact)


@pytest.mark.slow
def test_the_search_gives_up_a_grid_that_overflows(monkeypatch):
    monkeypatch.setattr(Grid, "_usable", lambda self, y: jnp.full((1, 1, 64, 64), jnp.inf))
    afresh = dataclasses.replace(EXCHANGE, step=lambda *arguments: exchange_step(*arguments))
    solution = jaxos.solve(KEY, afresh, rtol=0.01, confidence=SURE)
    assert "hidden" in repr(solution.fit) and holds(solution, exchange_value())


@pytest.mark.slow
@pytest.mark.longest
def test_a_grid_covers_the_paths_of_importance_sampling():
    """With no dividend the call is held to the end, where the best price has a known law."""
    call = models.max_call(dim=2, strike=400, dividend=0, dates=3)
    price = stats.lognorm(0.2 * 3**0.5, scale=100 * np.exp(0.03 * 3))
    mean_excess, _ = integrate.quad(lambda x: 1 - price.cdf(x) ** 2, 400, 5000)
    featureless = dataclasses.replace(call, features=None)
    solution = jaxos.solve(KEY, featureless, rtol=0.01, confidence=SURE)
    assert "grid" in repr(solution.fit) and solution.converged
    assert holds(solution, np.exp(-0.15) * mean_excess)
    assert solution.paths < 2**21  # With nodes that cover only plain paths, 4 million are too few.


def storm_chances(state, p):
    """A calm walk turns stormy with the chance `onset`, and then stays so."""
    _, stormy = state
    return jnp.where(stormy == 1, jnp.array([0.0, 1.0]), jnp.stack([1 - p["onset"], p["onset"]]))


def shock_chances(p):
    return jnp.stack([1 - p["onset"], p["onset"]])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("chances", "mean_storms"),
    [
        (storm_chances, lambda onset: sum(1 - (1 - onset) ** t for t in range(1, 5))),
        (shock_chances, lambda onset: 4 * onset),
    ],
)
def test_the_derivative_in_the_chance_of_a_regime(chances, mean_storms):
    """The square of the walk is held to the end, and a storm adds 8 to the variance of a step."""

    def step(state, noise, t, p):
        z, stormy = noise
        return state[0] + (1 + 2 * stormy) * z, stormy

    noise = (jaxos.Normal(), jaxos.Choice(chances))
    walk = jaxos.Problem(
        (0.0, 0), step, lambda state, t, p: state[0] ** 2, 4, noise, {"onset": 0.1}
    )
    solution = jaxos.solve(KEY, walk, method=Grid(), rtol=0.01, confidence=SURE)
    assert holds(solution, 4 + 8 * mean_storms(0.1))
    slope = jaxos.greeks(KEY, walk, fit=solution.fit, paths=2**16).first["onset"]
    assert near(slope, 8 * (mean_storms(0.1001) - mean_storms(0.0999)) / 0.0002)
    assert slope.stderr < 0.05 * slope.mean
