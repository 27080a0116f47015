"""The shallow network, mostly on geometric means, whose values are those of one asset."""

import functools
from pathlib import Path

import factors
import jax.numpy as jnp
import numpy as np
import pytest
from known import KEY, SURE, holds, near, on_a_grid

import jaxos
from jaxos.kinds.checking import check_problem
from jaxos.methods.descent import Descent
from jaxos.tracing.moneyness import moneyness

ASSETS = 4
DATES = 4
BASKET = factors.geometric_mean(ASSETS, DATES)


def exact(assets, dates):
    vols = np.linspace(0.15, 0.45, assets)
    vol = (vols @ (0.3 + 0.7 * np.eye(assets)) @ vols) ** 0.5 / assets
    dividend = (np.mean(vols**2) - vol**2) / 2
    times = np.arange(1, dates + 1) / dates
    return on_a_grid(lambda s: np.maximum(100 - s, 0), 100, 0.05, vol, times, dividend)


@functools.cache
def solved():
    with pytest.MonkeyPatch.context() as patch:
        patch.delattr(Descent, "run")
        return jaxos.solve(KEY, BASKET, rtol=2e-3, confidence=SURE)


@pytest.mark.slow
def test_a_basket_needs_neither_features_nor_an_optimizer():
    assert solved().converged and holds(solved(), exact(ASSETS, DATES))


def test_a_saved_shallow_network_makes_the_same_decisions():
    folder = Path(__file__).parents[1] / "data" / "version-3"
    answers = np.load(folder / "shallow-answers.npz")
    learned = jaxos.load(folder / "shallow.npz", BASKET)
    np.testing.assert_array_equal(learned.policy(answers["prices"], 2), answers["stops"])
    np.testing.assert_allclose(learned.value(answers["prices"], 2), answers["values"], atol=1e-3)


@pytest.mark.parametrize(
    ("reward", "expected"),
    [
        (lambda x, t, p: jnp.maximum(x.mean() - 10, 0), -8),
        (lambda x, t, p: jnp.exp(-0.1 * t) * jnp.maximum(0, 1 - x[2]), -2),
        (lambda x, t, p: jnp.clip(x.sum(), min=50.0), 6),
        (lambda x, t, p: jnp.maximum(jnp.sqrt(jnp.maximum(x[0], 0)) - 5, t), -4),  # The last.
        (lambda x, t, p: jnp.maximum(x[0], x[1]) + jnp.minimum(t, 1), 0),  # Neither is a floor.
        (lambda x, t, p: jnp.maximum(jnp.log(x[0] - 1), 0), 0),  # It is not finite.
    ],
)
def test_the_moneyness_is_what_the_reward_floors(reward, expected):
    problem = jaxos.Problem(np.zeros(3), lambda x, z, t, p: x + z, reward, 3)
    found = moneyness(check_problem(problem).path(), jnp.array([1.0, 2.0, 3.0]), jnp.int32(2))
    assert found == expected


@pytest.mark.slow
def test_the_calls_that_take_a_fit_take_a_shallow_one():
    right = exact(ASSETS, DATES)
    start = solved().fit
    for options in ({}, {"hidden": (32, 32), "updates": 100}, {"updates": 100}):
        refit = jaxos.fit(KEY, BASKET, start=start, **options)
        assert refit.value(np.full(ASSETS, 100.0), 0) == pytest.approx(right, rel=0.01)
    found = jaxos.optimum(KEY, BASKET, start=start)
    assert (
        found.lower.mean - 4 * found.lower.stderr
        < right
        < found.upper.mean + 4 * found.upper.stderr
    )
    low, high = solved().interval
    assert near(jaxos.evaluate(KEY, BASKET, start.policy, warm_start=start), right, high - low)


@pytest.mark.slow
def test_many_assets_with_many_dates_are_narrow():
    solution = jaxos.solve(KEY, factors.geometric_mean(7, 50), rtol=2e-3, confidence=SURE)
    assert solution.converged and holds(solution, exact(7, 50))
