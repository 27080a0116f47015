"""Every kind of problem, with every hazard: none may give a wrong number in silence.

To add a hazard, write a function that checks a `Kind` which suffers from it, under `@hazard`.
"""

import dataclasses
import warnings
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import pytest
from crossing import UNIFORM, Kind, Oracle, by_simple_rule, kinds_of, midpoints
from known import KEY, SURE, holds, near

import jaxos
from jaxos.solver.tuning import MOST_PILOT_BLOCKS

MOST_PATHS_IN_A_BLOCK = 32
SOME_WORK = 1e10  # About a second. A hazard that more work cannot cure would use all that it got.


class Pair(NamedTuple):
    kind: Kind
    check: Callable[[Kind], None]


PAIRS = {}


def hazard(applies=lambda kind: True, **changes):
    """Crosses a check with each kind that it `applies` to, on uniform draws with `changes`."""

    def register(check):
        for name, kind in kinds_of(dataclasses.replace(UNIFORM, **changes)).items():
            if applies(kind):
                PAIRS[name, check.__name__] = Pair(kind, check)
        return check

    return register


def has_running(kind):
    return kind.has_running


def has_noise(kind):
    return not isinstance(kind, Oracle)


def solve(kind):
    return jaxos.solve(KEY, kind.problem, confidence=SURE, max_work=SOME_WORK)


def evaluate(kind):
    return jaxos.evaluate(KEY, kind.problem, kind.simple_rule, **kind.other_rules, paths=4096)


def refused(kind, message):
    for call in (solve, evaluate):
        with pytest.raises(ValueError, match=message):
            call(kind)


# Near 1e5, float32 numbers lie 0.0078 apart. So most of these draws round to nothing.
# The fee keeps a game from ending at date 0, where nothing has been rounded.
OFFSET = 1e5
SPREAD = 0.0035
WITH_AN_OFFSET = {"start": OFFSET, "state": lambda u: OFFSET + 2 * SPREAD * u**4, "fee": 1.0}


def without_the_offset(state):
    return (state - OFFSET) / SPREAD


@hazard(**WITH_AN_OFFSET, reward=without_the_offset, running=lambda state: 0.0)
def offset_in_the_reward(kind):
    solution = solve(kind)
    assert holds(solution, kind.right_value())
    assert "round" in solution.note.lower()


@hazard(has_running, **WITH_AN_OFFSET, reward=lambda state: 0.0, running=without_the_offset)
def offset_in_running(kind):
    offset_in_the_reward(kind)


RARE = 2**-20


def one_or_a_rare_prize(u):
    return 1 + (u > 1 - RARE) / RARE


def right_or_in_doubt(kind):
    solution = solve(kind)
    assert holds(solution, kind.right_value()) or not solution.reliable
    with warnings.catch_warnings(record=True) as doubts:
        warnings.simplefilter("always", RuntimeWarning)
        earned = evaluate(kind)
    assert near(earned, kind.right_value(choose=by_simple_rule)) or doubts


@hazard(outcomes=midpoints(2**20), reward=one_or_a_rare_prize, running=lambda u: 0.2)
def rare_reward(kind):
    right_or_in_doubt(kind)


@hazard(has_running, outcomes=midpoints(2**20), reward=lambda u: 1.0, running=one_or_a_rare_prize)
def rare_running(kind):
    right_or_in_doubt(kind)


@hazard(reward=lambda u: 3.0, running=lambda u: 1.0)
def constant_reward(kind):
    """It is answered at once, and not after all the work that is allowed."""
    solution = jaxos.solve(KEY, kind.problem, confidence=SURE)
    assert solution.converged
    assert solution.interval == pytest.approx((kind.right_value(),) * 2, rel=1e-4)
    assert holds(solution, kind.right_value())
    assert solution.paths <= MOST_PILOT_BLOCKS * MOST_PATHS_IN_A_BLOCK  # No more than a pilot.


def nan_now_and_then(u):
    return jnp.sqrt(0.99 - u)


@hazard(reward=nan_now_and_then)
def nan_in_the_reward(kind):
    refused(kind, "reward gave NaN")


@hazard(has_running, running=nan_now_and_then)
def nan_in_running(kind):
    refused(kind, "running gave NaN")


@hazard(state=nan_now_and_then, reward=lambda state: state > 0.5, running=lambda state: 0.1)
def nan_behind_a_comparison(kind):
    refused(kind, "(step|sample) gave NaN")


def beside_a_normal(chances):
    """Draws from a `Choice` whose chances read the state, in a pytree of noise."""
    choice = jaxos.Choice(lambda state, params: jnp.array(chances) + 0 * state)
    return {
        "noise": {"outcome": choice, "z": jaxos.Normal()},
        "state": lambda noise: 0.4 * noise["outcome"] + 0.01 * noise["z"],
    }


@hazard(has_noise, **beside_a_normal([0.3, 0.3, 0.3]))
def chances_that_do_not_sum_to_one(kind):
    refused(kind, "chances|probabilities")


@hazard(has_noise, **beside_a_normal([0.6, 0.6, -0.2]))
def a_negative_chance(kind):
    refused(kind, "chances|probabilities")


@hazard(lambda kind: not has_noise(kind))
def a_sampler_that_forgets_the_path(kind):
    """An oracle has no chances to get wrong. This is how it breaks the law of its draws."""

    def sample(key, path, t, params):
        return jax.random.uniform(key, path.shape).cumsum()  # Each row depends on those before.

    with pytest.raises(ValueError, match="sample"):
        problem = jaxos.from_paths(sample, kind.reward, 3, init=0.3, params={"scale": 1.0})
        jaxos.solve(KEY, problem, max_work=SOME_WORK)


@pytest.mark.slow
@pytest.mark.sampled(by="hazard_name")
@pytest.mark.parametrize(("kind_name", "hazard_name"), PAIRS)
def test_a_hazard_gives_no_wrong_number_in_silence(kind_name, hazard_name):
    kind, check = PAIRS[kind_name, hazard_name]
    check(kind)
