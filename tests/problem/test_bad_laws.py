"""Chances and rates that are no law are named, although the draws from them look right."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from known import KEY

import jaxos
from jaxos.problem.laws import law_of

NO_LAW = "The noise has no law.*probabilities of a Choice"


def counting(chances, init=0):
    """The sum of 4 outcomes, whose `Choice` stands beside other noise. The state is an integer."""
    return jaxos.Problem(
        init=init,
        step=lambda total, noise, t, p: total + noise["outcome"],
        reward=lambda total, t, p: total,
        steps=4,
        noise={"outcome": jaxos.Choice(chances), "z": jaxos.Normal()},
        stop_at=[4],
    )


def spoiled_at_three(total, params):
    return jnp.where(total == 3, 0.333, 1 / 3) * jnp.ones(3)


LATE = counting(spoiled_at_three)
PERPETUAL = dataclasses.replace(
    LATE, steps=None, stop_at=None, discount=0.8, reward=lambda n, t, p: jnp.minimum(n, 5)
)


def never(state, t):
    return t < 0


@pytest.mark.parametrize("chances", [[0.333] * 3, [1.5, -0.5, 0], [np.nan, 0.5, 0.5]])
def test_bad_chances_at_the_start_are_refused_at_once(chances):
    problem = counting(lambda total, p: jnp.array(chances))
    with pytest.raises(ValueError, match=r"sum to 1, but got \[.*\] at the state of date 0"):
        jaxos.solve(KEY, problem)


def slow(call, name):
    return pytest.param(call, id=name, marks=pytest.mark.slow)


@pytest.mark.parametrize(
    "call",
    [
        pytest.param(lambda: jaxos.simulate(KEY, LATE), id="simulate"),
        pytest.param(lambda: jaxos.evaluate(KEY, LATE, never, paths=256), id="evaluate"),
        slow(lambda: jaxos.solve(KEY, LATE), "solve"),
        slow(lambda: jaxos.solve(KEY, jaxos.multiple(LATE, 1)), "modes"),
        slow(lambda: jaxos.evaluate(KEY, PERPETUAL, lambda n, t: n > 4), "no last date"),
        slow(lambda: jaxos.expand(KEY, LATE, depth=1, method="fitted"), "fitted levels"),
    ],
)
def test_bad_chances_in_a_later_state_are_named(call):
    with pytest.raises(ValueError, match=NO_LAW):
        call()


def test_chances_may_fail_where_no_step_starts():
    """The urn is empty at the last date, where its chances are 0 / 0."""
    urn = jaxos.Problem(
        init=np.array([2, 1]),
        step=lambda balls, colour, t, p: balls.at[colour].add(-1),
        reward=lambda balls, t, p: balls[0],
        steps=3,
        noise=jaxos.Choice(lambda balls, p: balls / balls.sum()),
    )
    assert (jaxos.simulate(KEY, urn).states[:, -1] == 0).all()
    left = jaxos.evaluate(KEY, urn, lambda balls, t: t == 1, paths=4096)
    assert abs(left.mean - 4 / 3) < 4 * left.stderr


def test_a_fault_of_the_step_is_not_blamed_on_the_chances_that_it_spoils():
    problem = jaxos.Problem(
        init=1.0,
        step=lambda x, i, t, p: jnp.where(t == 2, jnp.nan, x + i),
        reward=lambda x, t, p: x,
        steps=4,
        noise=jaxos.Choice(lambda x, p: jnp.array([1, x - 1]) / x),
    )
    with pytest.raises(ValueError, match="step gave NaN or infinity at date 2"):
        jaxos.simulate(KEY, problem)


@pytest.mark.parametrize(
    ("noise", "values"),
    [
        (jaxos.Choice(lambda p: jnp.array([p, 1 - p])), [0.5, 1.5, np.nan]),
        (jaxos.Choice(lambda p: jnp.array([p, 0.5])), [0.5, 0.6, -0.5]),
        (jaxos.Poisson(lambda p: p), [2.0, -1.0, 1e4]),
    ],
)
def test_traced_params_that_give_no_law_give_nan(noise, values):
    def total_reward(params):
        problem = jaxos.Problem(0, lambda n, i, t, p: n + i, lambda n, t, p: n, 2, noise, params)
        return jaxos.simulate(KEY, problem, paths=4).rewards.sum()

    totals = jax.vmap(total_reward)(jnp.array(values))
    assert np.isnan(totals).tolist() == [False, True, True]


def test_the_edge_of_a_law_has_a_derivative_where_the_score_misses_one():
    noise = {
        "count": jaxos.Poisson(lambda p: p["rate"]),
        "coin": jaxos.Choice(lambda p: jnp.array([p["chance"], 1 - p["chance"]])),
    }

    def slopes(**params):
        return jax.grad(lambda params: law_of(noise).edge(params).sum())(params)

    assert slopes(rate=0.0, chance=0.5) == {"rate": 1, "chance": 0}
    assert slopes(rate=2.0, chance=0.0) == {"rate": 0, "chance": 1}
