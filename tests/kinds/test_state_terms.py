"""A discount that reads the state, forced and forbidden stops, and costs with no discount."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import workloads
from known import KEY, SURE, holds, near

import jaxos

DRAWS = (np.arange(2**16) + 0.5) / 2**16
START = 0.2
STEPS = 3


def discount(x, t, p):
    return 0.6 + p["slope"] * x  # It passes 1.


def running(x, t, p, xp=jnp):
    return xp.where(x < 0.1, -np.inf, 0.05 * x)


def reward(x, t, p, xp=jnp):
    return xp.where((x > 0.9) & (t != STEPS), -np.inf, x)


def offers(steps, **changes):
    """Uniform offers. The lowest must be taken, and the highest cannot be before the last date."""
    problem = jaxos.Problem(
        init=START,
        step=lambda x, u, t, p: u,
        reward=reward if steps else lambda x, t, p: reward(x, 0, p),
        steps=steps,
        noise=jaxos.Uniform(),
        params={"slope": 0.5},
        running=running,
        discount=discount,
    )
    return dataclasses.replace(problem, **changes)


def right_value(steps, slope=0.5, choose=np.maximum):
    params = {"slope": slope}

    def value(x, mean):
        going_on = running(x, 0, params, np) + discount(x, 0, params) * mean
        return choose(reward(x, 0, params, np), going_on)

    mean = 0.5
    for _ in range((steps or 200) - 1):
        mean = value(DRAWS, mean).mean()
    return float(value(np.float64(START), mean))


def never(stop, going_on):
    return np.where(going_on > -np.inf, going_on, stop)


@pytest.mark.slow
@pytest.mark.parametrize("steps", [STEPS, None])
def test_the_state_decides_the_discount_and_whether_there_is_a_choice(steps, tmp_path):
    problem = offers(steps)
    solution = jaxos.solve(KEY, problem, rtol=0.003, confidence=SURE)
    assert holds(solution, right_value(steps)) and solution.converged
    jaxos.save(tmp_path / "offers.npz", solution)
    policy = jaxos.load(tmp_path / "offers.npz", problem).policy
    assert policy(np.array([0.05, 0.15, 0.85, 0.95]), 1).tolist() == [True, False, True, False]


@pytest.mark.slow
def test_a_users_rule_is_held_to_forced_and_forbidden_stops():
    problem = offers(None, init=0.95)
    simulation = jaxos.simulate(KEY, problem, policy=lambda x, t: t >= 0, paths=4096, steps=12)
    assert not simulation.decisions[:, 0].any() and np.isneginf(simulation.rewards[:, 0]).all()
    mean = 0.405 / 0.9  # Of an offer that can be taken.
    later = (0.9 * mean + 0.1 * 0.05 * 0.95) / (1 - 0.1 * discount(0.95, 0, problem.params))
    total = jaxos.Estimate(simulation.total.mean(), simulation.total.std() / 64)
    assert near(total, 0.05 * 0.95 + discount(0.95, 0, problem.params) * later)
    earned = jaxos.evaluate(KEY, offers(STEPS), lambda x, t: t < 0, paths=2**15)
    assert near(earned, right_value(STEPS, choose=never))


@pytest.mark.slow
def test_the_derivative_in_a_discount_that_reads_the_state():
    slope = (right_value(STEPS, 0.501) - right_value(STEPS, 0.499)) / 0.002
    assert near(jaxos.greeks(KEY, offers(STEPS), paths=2**15).first["slope"], slope)


@pytest.mark.slow
def test_optimum_sees_a_forced_stop_move_though_no_amount_jumps():
    def problem(least):
        def forced(x, t, p):
            return jnp.where(x < p, -jnp.inf, 0.0)

        return offers(2, reward=lambda x, t, p: x, running=forced, discount=1, params=least)

    # At date 1, an offer of 0.1 comes to be taken in place of one that is worth 0.5.
    slope = jax.grad(lambda least: jaxos.optimum(KEY, problem(least)).value)(0.1)
    assert slope == pytest.approx(0.1 - 0.5, rel=0.1)


@pytest.mark.slow
def test_walds_test_needs_no_last_date():
    """7.6435 is from value iteration on a grid of beliefs."""
    solution = jaxos.solve(KEY, workloads.wald(steps=None), confidence=SURE)
    assert holds(solution, 7.6435) and solution.converged


def search(**changes):
    """Each uniform price that is turned down costs 0.02, so the best limit, and value, is 0.2."""
    problem = jaxos.Problem(
        init=1.0,
        step=lambda x, u, t, p: u,
        reward=lambda x, t, p: x,
        steps=None,
        noise=jaxos.Uniform(),
        minimize=True,
        running=lambda x, t, p: 0.02,
    )
    return dataclasses.replace(problem, **changes)


@pytest.mark.slow
def test_with_no_discount_a_poor_fit_widens_the_interval_and_a_rule_must_stop():
    poor = jaxos.fit(KEY, search(running=lambda x, t, p: 0.3))
    solution = jaxos.solve(KEY, search(), fit=poor, tol=1, confidence=SURE)
    assert holds(solution, 0.2) and np.ptp(solution.interval) > 0.1
    with pytest.raises(ValueError, match="policy had not stopped after"):
        jaxos.evaluate(KEY, search(), lambda x, t: x < 0, paths=64)


REFUSALS = {
    "Only a Problem with minimize=True": lambda: search(minimize=False),
    "running must add up": lambda: jaxos.fit(KEY, search(running=None, step=lambda x, *_: x)),
    "running gave a negative number": lambda: jaxos.fit(
        KEY, search(running=lambda x, t, p: x - 0.1)
    ),
    "optimum needs a discount below 1": lambda: jaxos.optimum(KEY, search()),
    "the product of discount must fall": lambda: jaxos.fit(
        KEY, offers(None, params={"slope": 0.8})
    ),
    "expand needs a discount that is the same": lambda: jaxos.expand(KEY, offers(STEPS)),
    "multiple needs a discount that is the same": lambda: jaxos.multiple(offers(STEPS), 2),
    "reward gave NaN or infinity at date 2.*the last date": lambda: jaxos.simulate(KEY, offers(2)),
    "running gave NaN or infinity.*the expansion takes none": lambda: jaxos.expand(
        KEY, offers(STEPS, discount=1, reward=lambda x, t, p: x), depth=1, paths=256
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("message", REFUSALS)
def test_what_cannot_be_done_is_refused_by_name(message):
    with pytest.raises(ValueError, match=message):
        REFUSALS[message]()
