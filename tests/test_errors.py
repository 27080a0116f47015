import dataclasses
import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from known import KEY, compilations, solved_put

import jaxos
from jaxos import guarantee, models

WALK = jaxos.Problem(0.0, lambda s, z, t, p: s + z, lambda s, t, p: s, 3)


def walk(**changes):
    return dataclasses.replace(WALK, **changes)


def solving(**changes):
    return lambda: jaxos.solve(KEY, walk(**changes))


def calling(call, **options):
    return lambda: call(KEY, WALK, **options)


def certifying(**changes):
    return calling(
        jaxos.certify, **({"epsilon": 0.1, "delta": 0.1, "reward_range": (0, 1)} | changes)
    )


MISTAKES = {
    r"reward must return a scalar.*\(2,\)": solving(reward=lambda s, t, p: jnp.stack([s, s])),
    "reward must give real numbers": solving(reward=lambda s, t, p: None),
    "step must keep the shape": solving(step=lambda s, z, t, p: jnp.append(s, z)),
    "step must keep the structure": solving(step=lambda s, z, t, p: (s, z)),
    "step must take 4 arguments": solving(step=lambda s, z: s),
    "reward must take 3 arguments": solving(reward=lambda s: s),
    "features must return a 1-D": solving(features=lambda s, t, p: jnp.ones((2, 2))),
    "reward uses a Python `if`.*jnp.where": solving(reward=lambda s, t, p: s if s > 0 else 0),
    "step calls NumPy.*jax.numpy": solving(step=lambda s, z, t, p: np.exp(z)),
    "step needs a traced value as a Python number": solving(step=lambda s, z, t, p: math.exp(z)),
    "np.random": solving(step=lambda s, z, t, p: s + np.random.default_rng().normal()),
    "stop_at must be between 0 and 3": solving(stop_at=[4]),
    "steps must be at least 1": solving(steps=0),
    "steps must be an integer": solving(steps=2.5),
    "noise must be jaxos.Normal": solving(noise=jaxos.Normal),
    r"params\['a'\] holds NaN": solving(params={"a": np.nan}),
    r"params\['a'\] must be a real number": solving(params={"a": "put"}),
    "sum to 1": lambda: jaxos.Choice([0.5, 0.6]),
    "none negative": solving(noise=jaxos.Choice(lambda p: p), params=np.array([1.5, -0.5])),
    "first argument must be one random key": lambda: jaxos.solve(WALK, KEY),
    "one random key, such as": lambda: jaxos.solve(WALK),
    "random key.*got 0": lambda: jaxos.expand(0, WALK),
    "problem must be a jaxos.Problem": lambda: jaxos.solve(KEY, models.put),
    "tol must be positive": calling(jaxos.solve, tol=0),
    "rtol must be finite": calling(jaxos.solve, rtol=np.nan),
    "seconds must be positive": calling(jaxos.solve, seconds=-1),
    "confidence must lie strictly between": calling(jaxos.solve, confidence=95),
    "devices must be between": calling(jaxos.solve, devices=99),
    "fit must be a Fit": calling(jaxos.solve, fit="mine"),
    "paths must be at least 2": calling(jaxos.expand, paths=1),
    "inner must be one integer or 2": calling(jaxos.expand, depth=3, inner=[4]),
    "optimizer must be an optax": calling(jaxos.fit, optimizer="adam"),
    "policy must take 2 arguments": calling(jaxos.evaluate, policy=lambda s: True),
    "policy must return one bool": calling(jaxos.evaluate, policy=lambda s, t: s),
    "policy uses a Python `if`": calling(jaxos.evaluate, policy=lambda s, t: s > 0 and t > 1),
    "float leaves of params": calling(jaxos.greeks),
    r"second names \['sopt'\]": lambda: jaxos.greeks(KEY, models.put(), second=["sopt"]),
    "delta must lie strictly between": certifying(delta=0),
    "low < high": certifying(reward_range=(1, 0)),
    "Use jaxos.optimum": lambda: jax.eval_shape(lambda x: jaxos.solve(KEY, walk(init=x)), 0.0),
    "Use jaxos.terms": lambda: jax.eval_shape(
        lambda x: jaxos.expand(KEY, walk(reward=lambda s, t, p: s * x)), 0.0
    ),
    "not positive semidefinite": lambda: models.max_call(5, correlation=-0.5),
    "eigenvalue": lambda: models.basket_put(3, correlation=[[1, 1, -1], [1, 1, 1], [-1, 1, 1]]),
    "vol must be at least 0": lambda: models.put(vol=-0.2),
    "one for each of the 5 assets": lambda: models.max_call(spot=[1, 2]),
    "rising list": lambda: models.put(dates=[0.5, 0.2]),
    "is the maturity": lambda: models.put(dates=[0.5, 1.5], maturity=2),
    "pairs": lambda: models.call(cash_dividends=[0.5, 2]),
    "hurst must be above 0 and at most 1": lambda: models.fractional_brownian(1.5),
    "row of transition": lambda: models.markov_chain([[0.5, 0.4], [0, 1]], [0, 1], 3),
    "rewards must have shape": lambda: models.markov_chain([[0.5, 0.5], [0, 1]], [0, 1, 2], 3),
    "no probabilities": lambda: models.binomial_put(vol=0.001),
}
EXPENSES = {
    "depth 8 needs.*max_work": lambda: jaxos.expand(KEY, models.put(), depth=8),
    "Level 30": calling(jaxos.expand, depth=30, inner=1),
    "The fit needs.*(max_work|memory)": solving(steps=10**6),
    "first interval": lambda: jaxos.solve(KEY, models.put(), depth=8),
    "One block of paths needs.*memory": calling(jaxos.expand, inner=10**6, paths=2048, memory=1e6),
    "The simulation needs": lambda: jaxos.simulate(KEY, walk(steps=10**6)),
    "The evaluation needs": calling(jaxos.evaluate, policy=lambda s, t: s > 0, paths=10**14),
    "this rule needs": lambda: jaxos.threshold_policy(models.put(), depth=8),
    "oracle calls.*certify": calling(guarantee.value, epsilon=0.5, delta=0.1),
    "B\\^4 needs": calling(guarantee.level, k=4, epsilon=0.5, delta=0.1),
    "algorithm A' needs": lambda: guarantee.policy(WALK, epsilon=0.5),
}


@pytest.mark.parametrize("message", MISTAKES)
def test_a_mistake_is_named(message):
    with pytest.raises((ValueError, TypeError), match=message):
        MISTAKES[message]()


@pytest.mark.parametrize("message", EXPENSES)
def test_too_much_is_refused_before_anything_is_compiled(message):
    with compilations() as compiled, pytest.raises(jaxos.TooExpensive, match=message):
        EXPENSES[message]()
    assert not compiled


def test_a_fit_or_a_state_of_another_shape_is_refused():
    _, solution = solved_put()
    with pytest.raises(ValueError, match="its steps are 4, and this problem's are 5"):
        jaxos.solve(KEY, models.put(dates=5), fit=solution.fit)
    with pytest.raises(ValueError, match="state shapes"):
        jaxos.value(KEY, models.max_call(dates=4), solution.fit)
    for state, t, message in (
        (30.0, 5, "t must be between"),
        ([30.0, 1.0], [1, 2, 3], "agree"),
        (np.nan, 1, "NaN"),
    ):
        with pytest.raises(ValueError, match=message):
            solution.policy(state, t)


def test_a_fault_on_one_path_in_a_million_is_found():
    problem = walk(
        step=lambda s, u, t, p: jnp.where((u < 1e-6) & (t == 2), jnp.nan, u),
        # This hides the NaN, and the next step forgets it.
        reward=lambda s, t, p: jnp.where(s > 0.5, s, 0),
        noise=jaxos.Uniform(),
    )
    with pytest.raises(ValueError, match="step gave NaN or infinity at date 2"):
        jaxos.expand(KEY, problem, depth=1, paths=2**24)


def test_an_infinite_reward_is_found_though_no_maximum_would_show_it():
    """It comes of a division by 0, so it is not meant to forbid a stop."""
    problem = walk(reward=lambda s, t, p: s - 1 / jnp.where((t == 1) & (s > 2), 0.0, 1.0))
    with pytest.raises(ValueError, match="reward gave NaN or infinity at date 1"):
        jaxos.simulate(KEY, problem)
    with pytest.raises(ValueError, match="reward gave NaN or infinity at date 1"):
        jaxos.evaluate(KEY, problem, lambda s, t: t == 0)


ON_THE_HOST = {
    "solve": calling(jaxos.solve),
    "fit": calling(jaxos.fit),
    "greeks": calling(jaxos.greeks),
    "expand": calling(jaxos.expand, depth=1),
    "solve_paths": lambda: jaxos.solve_paths(KEY, np.ones((1000, 3)), np.ones((1000, 3))),
}


@pytest.mark.parametrize("name", ON_THE_HOST)
def test_a_loop_on_the_host_is_refused_under_jit_with_no_traced_argument(name):
    with pytest.raises(TypeError, match="loops on the host, so it cannot run under jit"):
        jax.jit(ON_THE_HOST[name])()


@pytest.mark.slow
def test_a_fault_too_rare_for_the_fit_is_found_by_the_bounds():
    def problem(rarity):
        return dataclasses.replace(healthy, params=rarity)

    healthy = walk(
        step=lambda s, u, t, p: u,
        reward=lambda s, t, p: jnp.log(s + 1e-6 * (t != 2) - p * (t == 2)),
        noise=jaxos.Uniform(),
    )
    with pytest.raises(ValueError, match="reward gave NaN or infinity at date 2"):
        jaxos.solve(KEY, problem(2e-6), fit=jaxos.fit(KEY, problem(0.0)), tol=2e-4)


@pytest.mark.slow
def test_a_fault_in_the_features_is_found_by_the_fit():
    with pytest.raises(ValueError, match="features gave NaN or infinity at date 2"):
        jaxos.fit(KEY, walk(features=lambda s, t, p: jnp.where(t == 2, jnp.log(s), s)), hidden=[8])
