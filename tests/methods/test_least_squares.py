"""`LeastSquares`: its bounds, its own basis, its files, and where the driver takes it."""

import dataclasses
import math
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest
import workloads
from known import KEY, SURE, holds, put_value

import jaxos
from jaxos import models
from jaxos.kinds.checking import check_problem
from jaxos.methods import LeastSquares, Unsuitable
from jaxos.methods.least_squares import Sums, ridge_regression, sums
from jaxos.solver.candidates import usual_fits

PUT = models.put(dates=4)
SAVED = Path(__file__).parents[1] / "data" / "version-4"


def test_the_regression_finds_a_continuation_and_a_hedge():
    rng = np.random.default_rng(0)
    x, move, noise = rng.normal(size=(3, 4096))
    targets = 3 + 2 * x + (1 - x) * move + 0.01 * noise
    gram, moments, squares = sums(jnp.array([x**0, x]), 2, jnp.array([move]), jnp.array([targets]))
    mean, coefficients = ridge_regression(Sums(gram, moments[0], squares[0]))
    np.testing.assert_allclose(coefficients.at[0].add(mean), [3, 2, 1, -1], atol=2e-3)


def least_cost_of_offers(steps, wait, discount):
    """The cheapest of uniform offers, where each wait costs `wait`."""
    cost = 0.5
    for _ in range(steps - 1):
        onward = wait + discount * cost
        cost = onward - onward**2 / 2
    return wait + discount * cost


@pytest.mark.slow
def test_its_hedge_bounds_a_cost_with_a_discount_and_a_running_cost():
    offers = jaxos.Problem(
        1.0,
        lambda x, u, t, p: u,
        lambda x, t, p: x,
        12,
        jaxos.Uniform(),
        running=lambda x, t, p: 0.03,
        discount=0.95,
        minimize=True,
    )
    method = LeastSquares(bounds_inner=1)
    solution = jaxos.solve(KEY, offers, method=method, depth=1, max_work=2e9, confidence=SURE)
    exact = least_cost_of_offers(12, 0.03, 0.95)
    assert holds(solution, exact)
    assert abs(solution.upper.mean - exact) < 4 * solution.upper.stderr + 1e-3
    foresight = np.random.default_rng(0).uniform(size=(2**16, 12)) * 0.95 ** np.arange(1, 13)
    foresight = (foresight + 0.03 * np.cumsum(0.95 ** np.arange(12))[None]).min(axis=1).mean()
    assert exact - solution.lower.mean < (exact - foresight) / 2


def powers(spot, t, params):
    return (spot / params["strike"]) ** jnp.arange(1, 5)


@pytest.mark.slow
def test_a_users_basis_gives_a_close_interval_and_is_loaded_only_with_the_same_code():
    method = LeastSquares(powers)
    solution = jaxos.solve(KEY, PUT, method=method, rtol=0.01, confidence=SURE)
    assert solution.converged and holds(solution, put_value())
    jaxos.save("put.npz", solution.fit)
    spots = np.linspace(25, 45, 41)
    loaded = jaxos.load("put.npz", models.put(dates=4, vol=0.21), method=method)
    np.testing.assert_array_equal(loaded.policy(spots, 2), solution.policy(spots, 2))
    with pytest.raises(ValueError, match="Give the same method"):
        jaxos.load("put.npz", PUT)
    with pytest.raises(ValueError, match="another method"):
        jaxos.load("put.npz", PUT, method=LeastSquares(lambda *given: jnp.sqrt(powers(*given))))


def test_a_saved_fit_decides_as_it_did():
    answers = np.load(SAVED / "least-squares-answers.npz")
    problem = dataclasses.replace(models.max_call(3, dates=3), features=None)
    learned = jaxos.load(SAVED / "least-squares.npz", problem)
    assert 0 < answers["stops"].mean() < 1
    np.testing.assert_array_equal(learned.policy(answers["spots"], 2), answers["stops"])
    np.testing.assert_allclose(learned.value(answers["spots"], 2), answers["values"], atol=2e-3)


@pytest.mark.parametrize(
    ("problem", "method", "error", "message"),
    [
        (models.swing, LeastSquares(), Unsuitable, "LeastSquares .* several decisions"),
        (models.perpetual_put, LeastSquares(), Unsuitable, "no last date"),
        (models.put, LeastSquares(lambda s, t, p: s * jnp.ones(300)), Unsuitable, "301 inputs"),
        (models.put, LeastSquares(lambda s, t, p: jnp.eye(2)), ValueError, "basis must give a 1-D"),
    ],
)
def test_what_it_cannot_fit_is_refused_by_name(problem, method, error, message):
    with pytest.raises(error, match=message):
        jaxos.fit(KEY, problem(), method=method)


def test_it_goes_first_only_where_a_dear_step_makes_the_usual_fit_too_long():
    def first(problem, affordable):
        return usual_fits(check_problem(problem), math.inf, affordable)[0]

    assert isinstance(first(workloads.recurrent(), 2e10), LeastSquares)
    assert not isinstance(first(workloads.recurrent(), math.inf), LeastSquares)
    assert not isinstance(first(models.max_call(500), 0), LeastSquares)
