"""The method whose basis all modes share."""

import functools
from pathlib import Path

import grids
import jax.numpy as jnp
import numpy as np
import pytest
import workloads
from known import KEY, SURE, holds

import jaxos
from jaxos import methods, models
from jaxos.kinds.checking import check_problem
from jaxos.solver.candidates import usual_fits

SAVED = Path(__file__).parents[1] / "data" / "version-4"
MOVES = [(a, b) for a in range(5) for b in range(5) if abs(a - b) <= 1]


def trade(price, held, kept):
    return (held - kept) * price - 0.2 * abs(held - kept)


def two_factor_store():
    """The price is a product of correlated factors that revert alike, so its log is one factor."""

    def step(state, z, t, params):
        spot = state["spot"] ** 0.8 * jnp.exp(0.2 * z[0])
        return {
            "spot": spot,
            "basis": 0.8 * state["basis"] + 0.1 * z[0] + 0.4 * z[1],
            "fixed": 10.0,
        }

    def reward(state, held, kept, t, params):
        return trade(state["fixed"] * state["spot"] * jnp.exp(state["basis"]), held, kept)

    init = {"spot": 1.0, "basis": 0.0, "fixed": 10.0}
    return jaxos.Switching(init, step, reward, 12, jaxos.Normal(2), moves=MOVES, end=[0])


@functools.cache
def right_value():
    grid = grids.reverting(0, 0.8, 0.5, size=801)
    return grids.switching(grid, lambda x, a, b: trade(10 * np.exp(x), a, b), MOVES, 12, end=[0])


@pytest.mark.slow
def test_a_store_on_two_factors_holds_the_value_of_a_grid():
    method = methods.Chebyshev(terms=96)
    solution = jaxos.solve(KEY, two_factor_store(), method=method, rtol=0.01, confidence=SURE)
    assert solution.converged
    assert holds(solution, right_value())
    start = {"spot": 1.0, "basis": 0.0, "fixed": 10.0}
    assert solution.fit.value(start, 0, 0) == pytest.approx(right_value(), rel=0.01)


def test_a_saved_fit_decides_as_it_did():
    answers = np.load(SAVED / "two-factor-store-answers.npz")
    fit = jaxos.load(SAVED / "two-factor-store.npz", two_factor_store())
    states = {name: answers[name] for name in ("spot", "basis", "fixed")}
    np.testing.assert_array_equal(fit.policy(states, 5, 2), answers["modes"])
    np.testing.assert_allclose(fit.value(states, 5, 2), answers["values"], rtol=1e-4)


@pytest.mark.parametrize(
    ("make", "first"),
    [
        (workloads.gas_store, methods.Chebyshev),
        (workloads.daily_store, methods.Chebyshev),
        (models.storage, methods.Spline),
        (lambda: jaxos.multiple(models.merton_put(dates=200), 20), methods.Spline),
    ],
)
def test_it_comes_first_only_for_many_smooth_values(make, first):
    assert type(usual_fits(check_problem(make()), 2e9)[0]) is first


@pytest.mark.parametrize(
    ("make", "message"),
    [(models.put, "modes"), (lambda: jaxos.multiple(models.max_call(6), 2), "one to five floats")],
)
def test_a_problem_that_it_does_not_suit_is_refused(make, message):
    with pytest.raises(methods.Unsuitable, match=message):
        jaxos.solve(KEY, make(), method=methods.Chebyshev())
