"""A reward of minus infinity forbids a move."""

import dataclasses

import jax.numpy as jnp
import numpy as np
import pytest
from known import KEY, SURE, holds

import jaxos

STEPS = 5
LEVELS = range(4)
MOVES = [(a, b) for a in LEVELS for b in LEVELS if abs(a - b) <= 1]


def trade(price, level, next_level, t, p):
    """Buying is dear, but the store must hold `least` after each date's move."""
    cash = (level - next_level) * (10 + price) - 0.3 * abs(level - next_level)
    return jnp.where(next_level < p["least"][t], -jnp.inf, cash)


def trade_with_outages(price, level, next_level, t, p):
    """Nothing can be sold at the highest prices."""
    outage = (price > 1) & (next_level < level)
    return trade(price, level, next_level, t, p) + jnp.where(outage, -jnp.inf, 0)


def store(reward, least):
    return jaxos.Switching(
        init=0,
        step=lambda price, up, t, p: price + 2 * up - 1,
        reward=reward,
        steps=STEPS,
        noise=jaxos.Choice([0.5, 0.5]),
        params={"least": np.array(least)},
        moves=MOVES,
    )


def by_recursion(problem, price=0, level=0, t=0, known=None):
    known = {} if known is None else known
    if t > STEPS:
        return 0.0
    if (price, level, t) not in known:
        known[price, level, t] = max(
            float(problem.reward(price, level, b, t, problem.params))
            + np.mean([by_recursion(problem, price + move, b, t + 1, known) for move in (-1, 1)])
            for a, b in MOVES
            if a == level
        )
    return known[price, level, t]


SEASONAL = store(trade, [0, 0, 0, 3, 0, 0])


@pytest.mark.slow
def test_a_seasonal_least_inventory_is_planned_for():
    solution = jaxos.solve(KEY, SEASONAL, confidence=SURE)
    assert solution.converged and holds(solution, by_recursion(SEASONAL))
    assert solution.policy(1, 1, 0) == 1  # It is the last chance to start filling.
    with pytest.raises(ValueError, match="No plan can reach"):
        solution.policy(0, 2, 0)


@pytest.mark.slow
@pytest.mark.parametrize("sign", [1, -1])
def test_a_move_can_be_forbidden_in_some_states(sign):
    problem = store(trade_with_outages, [0, 0, 0, 2, 0, 0])
    signed = dataclasses.replace(
        problem, reward=lambda *arguments: sign * problem.reward(*arguments), minimize=sign < 0
    )
    solution = jaxos.solve(KEY, signed, confidence=SURE)
    assert solution.converged and holds(solution, sign * by_recursion(problem))


@pytest.mark.slow
def test_a_policy_that_makes_a_forbidden_move_is_refused():
    with pytest.raises(ValueError, match="policy chose a next mode"):
        jaxos.evaluate(KEY, SEASONAL, lambda price, t, level: level, paths=64)


def test_limits_that_leave_no_plan_are_named():
    with pytest.raises(ValueError, match="No plan is left"):
        jaxos.solve(KEY, dataclasses.replace(SEASONAL, params={"least": np.array([0, 3] * 3)}))


@pytest.mark.slow
def test_a_state_that_leaves_no_move_is_named():
    problem = dataclasses.replace(store(trade_with_outages, [0] * 6), start=3, end=[0])
    with pytest.raises(ValueError, match=r"at date \d.*forbid every move"):
        jaxos.solve(KEY, problem)
