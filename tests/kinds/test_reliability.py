"""What a sample cannot show: rounding, and whether a constant reward really is constant."""

import jax.numpy as jnp
import numpy as np
import pytest
from known import KEY, SURE, holds, near

import jaxos
from jaxos import models
from jaxos.kinds.certainty import is_certain
from jaxos.kinds.checking import check_problem

# Its value is 0.01 * (0 + 1 + ... + 19). In float32, adding 0.01 to 1e5 adds 0.0078.
OFFSET = jaxos.Problem(
    init=1e5,
    step=lambda x, z, t, p: x + 0.1 * z + 0.01,
    reward=lambda x, t, p: 0.0,
    running=lambda x, t, p: x - 1e5,
    steps=20,
    stop_at=[20],
)


@pytest.mark.slow
def test_the_rounding_margin_covers_a_running_reward():
    solution = jaxos.solve(KEY, OFFSET)
    assert holds(solution, 1.9) and "Rounding" in solution.note


def test_a_standard_error_includes_large_rounding():
    with pytest.warns(RuntimeWarning, match="Rounding may move"):
        earned = jaxos.evaluate(KEY, OFFSET, lambda x, t: False, paths=2**15)
    assert near(earned, 1.9)


def test_a_sample_with_few_events_gives_no_standard_error():
    rare = walk(lambda x, t, p: jnp.maximum(x - 3, 0), steps=1)
    with pytest.warns(RuntimeWarning, match="rare or heavy-tailed"):
        assert jaxos.evaluate(KEY, rare, lambda x, t: False, paths=4096).stderr == np.inf


def walk(reward, steps=3, **options):
    return jaxos.Problem(0.0, lambda x, z, t, p: x + z, reward, steps, **options)


CERTAIN = {
    "a clip with no room": lambda: walk(lambda x, t, p: jnp.clip(x, 2, 2)),
    "a cap below all": lambda: walk(lambda x, t, p: jnp.minimum(jnp.exp(x) + 5, 3)),
    "out of reach": lambda: walk(lambda x, t, p: jnp.maximum(x - 4, 0), noise=jaxos.Uniform()),
    "a notional of 0": lambda: walk(lambda x, t, p: p * x + t, params=0.0),
    "with no last date": lambda: walk(lambda x, t, p: jnp.minimum(x * x, 0), None, discount=0.9),
}
UNCERTAIN = {
    "a far strike": lambda: models.put(spot=100, strike=20, dates=4),
    "just in reach": lambda: walk(lambda x, t, p: jnp.maximum(x - 2.99, 0), noise=jaxos.Uniform()),
    "a rare outcome": lambda: walk(lambda x, t, p: x > 2, noise=jaxos.Choice([1 - 1e-7, 1e-7])),
    "an operation with no rule": lambda: walk(lambda x, t, p: jnp.sin(x) > 0.999999),
    "a sure prize at a random age": lambda: jaxos.Problem(
        0, lambda n, z, t, p: n + 1, lambda n, t, p: n > 1000, None, discount=0.9
    ),
}


@pytest.mark.parametrize("name", CERTAIN | UNCERTAIN)
def test_only_a_reward_that_cannot_vary_is_proved_certain(name):
    problem = (CERTAIN | UNCERTAIN)[name]()
    assert bool(is_certain(check_problem(problem))) == (name in CERTAIN)


@pytest.mark.slow
def test_an_option_that_is_knocked_out_from_the_start_is_worth_its_rebate():
    option = models.barrier_option(94, 100, 95, dates=10, kind="down-and-out call", rebate=3)
    solution = jaxos.solve(KEY, option)
    assert solution.converged and holds(solution, 3) and solution.paths < 10**5


@pytest.mark.slow
def test_costs_that_must_all_be_paid_get_an_interval_although_staying_is_free():
    draws = jaxos.Problem(
        0.0,
        lambda x, u, t, p: u,
        lambda x, t, p: x,
        steps=4,
        noise=jaxos.Uniform(),
        stop_at=range(1, 5),
        minimize=True,
    )
    # With `left` rights, a draw is taken if it is below what that right would cost later.
    cost = np.array([0, 0.5, np.inf])
    for _ in range(3):
        threshold = np.minimum(np.diff(cost), 1)
        cost[1:] = cost[:-1] + threshold - threshold**2 / 2
    solution = jaxos.solve(KEY, jaxos.multiple(draws, 2, at_least=2), confidence=SURE)
    assert solution.converged and holds(solution, cost[2])


@pytest.mark.slow
def test_a_count_that_is_never_drawn_is_not_taken_for_certain():
    arrivals = walk(lambda n, t, p: 1e9 * n, noise=jaxos.Poisson(1e-9))
    with pytest.warns(RuntimeWarning, match="never seen"):
        assert jaxos.evaluate(KEY, arrivals, lambda n, t: False, paths=256).stderr == np.inf
