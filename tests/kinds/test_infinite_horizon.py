import dataclasses
import functools

import grids
import jax.numpy as jnp
import numpy as np
import pytest
from known import KEY, SURE, holds, near, spoiled

import jaxos
from jaxos import models

slow = pytest.mark.slow
PARTS = {
    "step": lambda state, following, t, p: following,
    "reward": lambda state, t, p: p["rewards"][state],
    "running": lambda state, t, p: p["running"][state],
    "noise": jaxos.Choice(lambda state, p: p["chances"][state]),
    "discount": lambda p: p["discount"],
}
OFFERS = jaxos.Problem(
    0.0,
    lambda x, u, t, p: u,
    lambda x, t, p: x,
    None,
    jaxos.Uniform(),
    discount=lambda p: p,
    params=0.95,
)


def chain(seed, steps=None, **options):
    rng = np.random.default_rng(seed)
    params = {
        "chances": rng.dirichlet(np.ones(5), 5),
        "rewards": rng.normal(size=5),
        "running": 0.3 * rng.normal(size=5),
    }
    params["rewards"][0] = 3 if options.get("minimize") else -3
    return jaxos.Problem(
        0, steps=steps, params=params | {"discount": rng.uniform(0.6, 0.95)}, **PARTS, **options
    )


@slow
@pytest.mark.parametrize("seed", [0, 1, 3])
def test_chains_agree_with_policy_iteration_and_are_bracketed_with_spoiled_weights(seed):
    problem, sign = chain(seed, minimize=seed == 3), -1 if seed == 3 else 1
    p = problem.params
    best = (
        sign
        * grids.for_ever(p["chances"], sign * p["rewards"], sign * p["running"], p["discount"])[0]
    )
    solution = jaxos.solve(KEY, problem, tol=0.002, method=jaxos.methods.Spline(), confidence=SURE)
    assert solution.converged and holds(solution, best)
    loose = jaxos.solve(KEY, problem, fit=spoiled(solution.fit), max_work=5e9, confidence=SURE)
    assert holds(loose, best) and loose.upper.mean - loose.lower.mean > 1e-3


@pytest.mark.sampled
@slow
@pytest.mark.parametrize("seed", range(3))
def test_the_index_of_a_chain(seed):
    arm = chain(seed)
    index = jaxos.gittins(KEY, arm, confidence=SURE)
    assert index.converged and holds(
        index, grids.chain_index(*(arm.params[n] for n in ("chances", "running", "discount")))
    )
    jaxos.save("index.npz", index)
    assert jaxos.load("index.npz", arm) == index


@slow
@pytest.mark.parametrize("arm", [(1, 1, 0.9), (0.5, 4, 0.8)])
def test_the_index_of_a_bernoulli_arm(arm):
    index = jaxos.gittins(KEY, models.bernoulli_arm(*arm), confidence=SURE)
    assert index.converged and holds(index, grids.bernoulli_index(*arm))


@slow
def test_running_rewards_and_a_discount_with_a_last_date():
    problem = chain(0, steps=5)
    value = (p := problem.params)["rewards"]
    for _ in range(5):
        value = np.maximum(p["rewards"], p["running"] + p["discount"] * p["chances"] @ value)
    assert holds(jaxos.solve(KEY, problem, tol=0.002, confidence=SURE), value[0])
    coin = jaxos.Problem(
        0.0,
        lambda x, up, t, p: x + 2 * up - 1,
        lambda x, t, p: x,
        2,
        jaxos.Choice([0.5, 0.5]),
        discount=0.5,
        running=lambda x, t, p: 0.4,
    )
    assert jaxos.exact.expand(coin, depth=1).optimum == pytest.approx(
        0.4 + 0.5 * (1 + (0.4 - 0.5)) / 2
    )


def offers_value(discount):
    return (1 - (1 - discount**2) ** 0.5) / discount


@functools.cache
def solved_offers():
    return jaxos.solve(KEY, OFFERS, confidence=SURE)


@slow
def test_one_rule_serves_all_dates():
    solution, best = solved_offers(), offers_value(0.95)
    assert solution.converged and holds(solution, best)
    jaxos.save("offers.npz", solution)
    policy = jaxos.load("offers.npz", OFFERS).policy
    assert [policy(0.75), policy(0.75, 10**6), policy(0.7, 0)] == [True, True, False]
    assert jaxos.boundary(KEY, OFFERS, solution.fit)[0][0][0] == pytest.approx(best, abs=1e-3)
    assert near(jaxos.evaluate(KEY, OFFERS, policy, paths=2**14), best)
    assert near(jaxos.evaluate(KEY, OFFERS, lambda x, t: t == 3, paths=2**14), 0.95**3 / 2)
    assert jaxos.simulate(KEY, OFFERS, paths=3, steps=7).rewards.shape == (3, 8)


@slow
def test_the_derivative_in_the_discount():
    found = jaxos.greeks(
        KEY, OFFERS, fit=solved_offers().fit, bump={"params": 0.002}, paths=2**13
    ).first
    assert near(found, (offers_value(0.951) - offers_value(0.949)) / 0.002)


@slow
def test_abandoning_with_one_number_and_with_two():
    points, chances = grids.reverting(0, 0.9, 1)
    best = grids.for_ever(chances, np.full(len(points), -1.0), points, 0.95)[len(points) // 2]
    one = jaxos.Problem(
        0.0,
        lambda x, z, t, p: 0.9 * x + z,
        lambda x, t, p: -1.0,
        None,
        discount=0.95,
        running=lambda x, t, p: x,
    )
    two = dataclasses.replace(
        one, init=np.zeros(2), noise=jaxos.Normal(2), running=lambda x, t, p: x.sum() / 2**0.5
    )
    for problem in (one, two):
        solution = jaxos.solve(KEY, problem, rtol=0.004, confidence=SURE)
        assert solution.converged and holds(solution, best)


@slow
@pytest.mark.parametrize("growth", [1.02, 1.5])
def test_rewards_that_outgrow_the_discount_get_no_interval(growth):
    problem = dataclasses.replace(
        OFFERS, init=1.0, step=lambda x, u, t, p: x * (growth / 0.95 + 0.1 * (u - 0.5))
    )
    solution = jaxos.solve(KEY, problem)
    assert (
        not solution.reliable
        and solution.interval[1] == np.inf
        and "outgrows the discount" in solution.note
    )


MISTAKES = {
    "strictly between 0 and 1": lambda: dataclasses.replace(OFFERS, discount=1),
    "but got 1.5": lambda: jaxos.solve(KEY, dataclasses.replace(OFFERS, params=1.5)),
    "reward reads t.* to discount=": lambda: jaxos.solve(
        KEY, dataclasses.replace(OFFERS, reward=lambda x, t, p: x * 0.9**t)
    ),
    "expand needs a last date": lambda: jaxos.expand(KEY, OFFERS),
    "multiple needs a last date": lambda: jaxos.multiple(OFFERS, 2),
    "number of dates": lambda: jaxos.simulate(KEY, OFFERS),
    "An arm needs": lambda: jaxos.gittins(KEY, OFFERS),
    "running gave NaN": lambda: jaxos.solve(
        KEY, dataclasses.replace(OFFERS, running=lambda x, t, p: jnp.log(0.9 - x))
    ),
}


@slow
@pytest.mark.parametrize("message", MISTAKES)
def test_mistakes_with_no_last_date_are_named(message):
    with pytest.raises(ValueError, match=message):
        MISTAKES[message]()


@slow
def test_the_interval_covers_the_rounding_of_a_discount_near_1():
    steady = jaxos.Problem(
        0.0,
        lambda x, z, t, p: x,
        lambda x, t, p: 0.0,
        None,
        discount=0.998,
        running=lambda x, t, p: 1.0,
    )
    assert holds(jaxos.solve(KEY, steady), 500)
