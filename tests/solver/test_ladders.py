"""Books whose cases follow the same paths, and differ only in their pay."""

import dataclasses

import jax.numpy as jnp
import numpy as np
import pytest
from known import KEY, SURE, holds, put_value

import jaxos
from jaxos import models
from jaxos.kinds.checking import check_problem
from jaxos.methods.spline import Spline
from jaxos.solver import groups
from jaxos.solver.groups import grouped

PUT = models.put(dates=4)
TWO_LADDERS = {"strike": [36, 40, 44, 36, 40, 44], "vol": [0.2, 0.3, 0.2, 0.3, 0.2, 0.3]}


def grouping(problem, name, values, most=8, platform="cpu"):
    changed = [dataclasses.replace(problem, params=problem.params | {name: x}) for x in values]
    checked = [check_problem(case).on(platform) for case in changed]
    return grouped(dict(enumerate(checked)), Spline().for_problem(checked[0]), most)


def test_strikes_are_a_ladder_on_a_cpu_and_what_moves_the_paths_is_not():
    assert grouping(PUT, "strike", [36.0, 40.0, 44.0]) == ([[0, 1, 2]], 3, True)
    assert not grouping(PUT, "strike", [36.0, 40.0], platform="gpu").ladders
    for name in ("spot", "vol", "rate"):
        assert not grouping(PUT, name, [0.1, 0.2, 0.3]).ladders


def test_a_parameter_of_the_noise_moves_the_paths():
    problem = jaxos.Problem(
        init=0.0,
        step=lambda x, move, t, p: x + move,
        reward=lambda x, t, p: x,
        steps=2,
        noise=jaxos.Choice(lambda p: jnp.stack([p["up"], 1 - p["up"]])),
        params={"up": 0.5},
    )
    assert not grouping(problem, "up", [0.4, 0.6]).ladders


def test_a_ladder_is_split_evenly_and_cases_keep_to_their_own():
    assert grouping(PUT, "strike", np.arange(30.0, 40.0)).size == 5
    assert grouping(PUT, "vol", [0.2, 0.3, 0.2, 0.3]).groups == [[0, 2], [1, 3]]


@pytest.mark.slow
def test_each_case_of_a_ladder_has_its_own_interval_and_policy():
    book = jaxos.solve_many(KEY, PUT, TWO_LADDERS, confidence=SURE)
    for solution, strike, vol in zip(book, *TWO_LADDERS.values(), strict=True):
        assert solution.converged and holds(solution, put_value(strike=strike, vol=vol))
        assert solution.policy(0.5 * strike, 3) and not solution.policy(1.1 * strike, 3)


@pytest.mark.slow
def test_a_ladder_gives_what_its_cases_give_in_turn(monkeypatch):
    together = jaxos.solve_many(KEY, PUT, TWO_LADDERS, rtol=0.1)
    monkeypatch.setattr(groups, "_COMMON_WORK", 0)  # Then no ladder pays.
    in_turn = jaxos.solve_many(KEY, PUT, TWO_LADDERS, rtol=0.1)
    for ours, theirs in zip(together, in_turn, strict=True):
        assert ours.interval == pytest.approx(theirs.interval, rel=1e-5)


@pytest.mark.slow
def test_a_case_that_is_not_finite_far_out_spoils_no_other():
    """Only the widened training paths get so far. Its fit leaves them out, and others keep them."""
    problem = jaxos.Problem(
        init=0.0,
        step=lambda x, z, t, p: x + z,
        reward=lambda x, t, p: jnp.where(x < p["edge"], jnp.maximum(x, 0), jnp.nan),
        steps=9,
        params={"edge": 100.0},
    )
    edges = [100, 101, 102, 22]
    for solution in jaxos.solve_many(KEY, problem, {"edge": edges}, confidence=SURE):
        # The reward is convex, so it is best to wait for the last date.
        assert solution.converged and holds(solution, 3 / np.sqrt(2 * np.pi))
