"""With no last date: which problems are refused as infinite, and which must not be."""

import dataclasses

import grids
import jax.numpy as jnp
import numpy as np
import pytest
from known import KEY, SURE, holds

import jaxos
from jaxos import models
from jaxos.kinds.checking import check_problem


def lognormal_step(price, z, t, p):
    return price * jnp.exp(p["drift"] + p["vol"] * z)


def capped_call(price, t, p):
    return jnp.clip(price - p["strike"], 0, p["cap"])


def call(growth, vol=0.2, strike=60.0, cap=np.inf, **options):
    """The mean price grows at the rate `growth`, and the discount's rate is 0.1."""
    params = {"drift": growth - vol**2 / 2, "vol": vol, "strike": strike, "cap": cap}
    return jaxos.Problem(
        1.0, lognormal_step, capped_call, None, params=params, discount=np.exp(-0.1), **options
    )


def for_ever(step, reward, init=0.0, discount=0.9, **options):
    return jaxos.Problem(init, step, reward, None, discount=discount, **options)


def count_up(age, z, t, p):
    return age + 1


def prize_at(age, prize):
    return for_ever(count_up, lambda n, t, p: jnp.where(n >= age, prize, 1.0), init=0)


def random_drift(state, z, t, p):
    price, drift = state
    return price * jnp.exp(drift + 0.1 * z[0]), 0.5 * drift + 0.05 * z[1]


def pareto(index):
    return for_ever(lambda x, u, t, p: u ** (-1 / index), lambda x, t, p: x, noise=jaxos.Uniform())


def obstacle(problem):
    return check_problem(problem).horizon.obstacle()


@pytest.mark.parametrize(
    "problem",
    [call(0.11), call(0.11, strike=1e4), call(0.12, vol=0.8), call(0.102, vol=0.0), call(1.0)],
)
def test_a_call_on_a_price_that_outgrows_the_discount_is_infinite(problem):
    assert obstacle(problem).value == np.inf


@pytest.mark.parametrize(
    "problem",
    [call(0.09), call(0.09, vol=0.8), call(-0.05), call(0.0, vol=0.02), call(0.3, cap=1e6)],
)
def test_a_call_that_grows_more_slowly_or_is_capped_is_not(problem):
    assert obstacle(problem) is None


FINITE = {
    "a rare arm": lambda: models.bernoulli_arm(1, 500, 0.9),
    "a put far out of the money": lambda: models.perpetual_put(strike=9),
    "a power of the age": lambda: for_ever(count_up, lambda n, t, p: n**4, discount=0.99),
    "a drift that reverts": lambda: for_ever(
        random_drift, lambda x, t, p: x[0], (1.0, 0.0), 0.97, noise=jaxos.Normal(2)
    ),
    "a tail with a mean": lambda: pareto(1.6),
    "carry that costs more than the growth": lambda: call(0.11, running=lambda x, t, p: -0.05 * x),
    "a late prize that is worth nothing": lambda: prize_at(300, 1e5),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", FINITE)
def test_a_finite_problem_is_not_refused(name):
    assert obstacle(FINITE[name]()) is None


@pytest.mark.slow
def test_a_growing_running_reward_and_a_tail_with_no_mean_are_named():
    income = dataclasses.replace(call(0.11, cap=0.0), running=lambda x, t, p: x)
    assert "running outgrows" in obstacle(income).reason
    assert "tail of index" in obstacle(pareto(0.8)).reason


def test_every_call_that_estimates_refuses_an_infinite_value():
    problem = call(0.11)
    solution = jaxos.solve(KEY, problem)
    assert solution.value == np.inf and not solution.reliable and "assume_finite" in solution.note
    for refused in (jaxos.fit, jaxos.greeks):
        with pytest.raises(ValueError, match="outgrows the discount"):
            refused(KEY, problem)
    with pytest.raises(ValueError, match=r"evaluate cannot .* outgrows the discount"):
        jaxos.evaluate(KEY, problem, lambda price, t: price > 100)


@pytest.mark.slow
def test_a_user_can_overrule_the_test():
    problem = call(0.11, strike=0.5, assume_finite=True)
    assert jaxos.evaluate(KEY, problem, lambda price, t: price > 0, paths=64).mean == 0.5


@pytest.mark.slow
def test_bounded_problems_with_rare_rewards_get_their_values():
    index = jaxos.gittins(KEY, models.bernoulli_arm(1, 500, 0.9), confidence=SURE)
    assert holds(index, grids.bernoulli_index(1, 500, 0.9))
    put = jaxos.solve(KEY, models.perpetual_put(strike=9), rtol=0.02, confidence=SURE)
    assert holds(put, 0.1436)


@pytest.mark.slow
@pytest.mark.parametrize(("age", "prize"), [(130, 1e7), (95, 1e6)])
def test_a_prize_at_an_age_that_few_reach_is_found_or_doubted(age, prize):
    solution = jaxos.solve(KEY, prize_at(age, prize), confidence=SURE, max_work=2e10)
    assert holds(solution, prize * 0.9**age) or not solution.reliable
