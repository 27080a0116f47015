"""The table, against recursions over every state."""

import dataclasses
import functools
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import workloads
from known import KEY, SURE, holds
from scipy import stats

import jaxos
from jaxos import limits
from jaxos.kinds.checking import check_problem
from jaxos.methods import Grid, Spline, Table, Unsuitable
from jaxos.solver.candidates import usual_fits

PAIRS = 12
COST = 3.0
TRIAL = workloads.ab_test(PAIRS, cost=COST)
# Every state of date 8.
WINS = dict(zip("ab", np.indices((9, 9)).reshape(2, -1), strict=True), n=8)


@functools.cache
def trial_value(a, b, t, cost=COST):
    """The value of a state, and whether it is best to stop there."""
    p, q = (1 + a) / (2 + t), (1 + b) / (2 + t)
    now = 1000 * (max(p, q) - 0.5) - cost * t
    if t == PAIRS:
        return now, True
    onward = sum(
        (p if i else 1 - p) * (q if j else 1 - q) * trial_value(a + i, b + j, t + 1, cost)[0]
        for i in (0, 1)
        for j in (0, 1)
    )
    return max(now, onward), now >= onward


def check_rule(learned):
    values, stops = zip(*map(trial_value, WINS["a"], WINS["b"], [8] * 81), strict=True)
    np.testing.assert_allclose(learned.value(WINS, 8), values, atol=1e-3)
    np.testing.assert_array_equal(learned.policy(WINS, 8), stops)
    assert 10 < sum(stops) < 71


@functools.cache
def solved():
    return jaxos.solve(KEY, TRIAL)


def first_method(problem):
    return usual_fits(check_problem(problem), limits.MEMORY)[0]


@pytest.mark.slow
def test_counters_get_a_table_that_is_exact_in_every_state():
    assert isinstance(solved().method, Table) and holds(solved(), trial_value(0, 0, 0)[0])
    assert np.ptp(solved().interval) < 1e-5 * solved().value
    check_rule(solved().fit)


def test_a_saved_table_of_version_4_makes_the_same_decisions():
    check_rule(jaxos.load(Path(__file__).parents[1] / "data" / "version-4" / "table.npz", TRIAL))


@pytest.mark.slow
def test_a_table_serves_a_derivative_under_jit():
    def value(cost):
        return jaxos.optimum(KEY, workloads.ab_test(PAIRS, cost=cost)).value

    found, slope = jax.jit(jax.value_and_grad(value))(COST)
    exact, dearer = (trial_value(0, 0, 0, cost)[0] for cost in (COST, COST + 1e-4))
    assert found == pytest.approx(exact, rel=1e-5)
    assert slope == pytest.approx((dearer - exact) / 1e-4, rel=0.02)


CHANCES = (0.5, 0.5 - 1e-7, 1e-7)


def walk_step(state, outcome, t, p):
    """Steps of 100 each way, the ups and the downs of which sum to the date, and a rare win."""
    up = (outcome > 0).astype(int)
    counts = state["counts"] + jnp.stack([up, 1 - up])
    return {"place": state["place"] + 200 * up - 100, "counts": counts, "won": outcome == 2}


def walk_reward(state, t, p):
    lead = state["counts"][0] - state["counts"][1]
    return jnp.abs(state["place"] + 100) / 100 + lead / 4 - 0.3 * t + p["prize"] * state["won"]


@functools.cache
def walk_value(ups, won, t, prize):
    now = abs(2 * ups - t) + (2 * ups - t) / 4 - 0.3 * t + prize * won
    if t == 10:
        return now
    later = [walk_value(ups + (outcome > 0), outcome == 2, t + 1, prize) for outcome in range(3)]
    return max(now, np.dot(CHANCES, later))


@pytest.mark.slow
def test_a_prize_that_no_sample_meets_is_counted_by_its_own_table_alone():
    first = {"place": -100, "counts": np.zeros(2, int), "won": False}
    walk = jaxos.Problem(first, walk_step, walk_reward, 10, jaxos.Choice(CHANCES), {"prize": 1e5})
    solution = jaxos.solve(KEY, walk)
    assert solution.converged and holds(solution, walk_value(0, False, 0, 1e5))
    assert np.ptp(solution.interval) < 1e-5 * solution.value
    assert solution.method.cells == 16  # The place, in steps of 200, tells both counts.
    # Another prize changes the value of every state, and the table is no longer taken as exact.
    richer = dataclasses.replace(walk, params={"prize": 2e5})
    stale = jaxos.solve(KEY, richer, fit=solution.fit, rtol=0.05, confidence=SURE)
    assert holds(stale, walk_value(0, False, 0, 2e5)) and np.ptp(stale.interval) > 1e-4


def by_iteration(transition, bellman, passes):
    values = np.zeros_like(transition[0])
    for _ in range(passes):
        values = bellman(transition @ values)
    return values


@pytest.mark.slow
def test_a_game_with_no_last_date_and_poisson_noise():
    """A queue of up to 12 loses one each date, and gains a Poisson count."""
    lengths = np.arange(13)
    passes = stats.poisson.sf(lengths[None] - np.maximum(lengths[:, None] - 1, 0) - 1, 1.2)
    transition = -np.diff(passes, append=0)
    exact = by_iteration(transition, lambda later: np.clip(0.9 * later, lengths, lengths + 1), 300)
    queue = jaxos.Problem(
        1,
        lambda length, count, t, p: jnp.minimum(jnp.maximum(length - 1, 0) + count, 12),
        lambda length, t, p: length,
        None,
        jaxos.Poisson(1.2),
        discount=0.9,
        cancel=lambda length, t, p: length + 1.0,
    )
    solution = jaxos.solve(KEY, queue, confidence=SURE)
    assert isinstance(solution.method, Table) and solution.converged and holds(solution, exact[1])
    assert 1 < exact[1] < 2  # Neither side stops at once.


@pytest.mark.slow
def test_modes_and_normal_noise():
    """A price in whole ticks is sold twice, with a date between the sales."""
    ticks = np.arange(-60, 61)
    transition = np.diff(stats.norm.cdf(np.arange(-60.5, 61) - ticks[:, None] // 2, scale=2))
    one_left = two_left = np.zeros(len(ticks))
    for _ in range(7):
        one_left, two_left = (
            np.maximum(ticks, transition @ one_left),
            np.maximum(ticks + transition @ one_left, transition @ two_left),
        )
    price = jaxos.Problem(
        0, lambda x, z, t, p: x // 2 + jnp.round(2 * z).astype(int), lambda x, t, p: x, 6
    )
    solution = jaxos.solve(KEY, jaxos.multiple(price, 2), rtol=0.003, confidence=SURE)
    assert isinstance(solution.method, Table) and solution.converged
    assert holds(solution, two_left[60])


def test_a_box_that_is_too_large_is_refused_by_name_and_passed_over():
    counters = jaxos.Problem(
        np.zeros(6, int),
        lambda counts, new, t, p: counts + new,
        lambda counts, t, p: counts.max(),
        20,
        jaxos.Poisson(5.0, (6,)),
    )
    with pytest.raises(Unsuitable, match=r"Table does not suit this problem: a date needs 10\^"):
        jaxos.solve(KEY, counters, method=Table())
    assert not isinstance(first_method(counters), Table)
    with pytest.raises(Unsuitable, match=r"Table .* has 1 floats"):
        jaxos.solve(KEY, workloads.parisian(), method=Table())


def test_a_counter_beside_a_float_has_a_grid_for_each_value():
    method = first_method(workloads.parisian(days=30))
    assert isinstance(method, Grid) and method.label_sizes == (31,)


def test_an_entry_that_the_step_does_not_read_needs_no_axis():
    assert isinstance(first_method(workloads.job_search()), Spline)
