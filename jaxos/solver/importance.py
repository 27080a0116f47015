"""The drift shift for importance sampling, by the cross-entropy method."""

import math

import numpy as np

from jaxos.problem.laws import COUNT
from jaxos.solver import tuning
from jaxos.solver.pilots import Pilots
from jaxos.solver.trial import Goal, Setting, Trial
from jaxos.tracing.checked import CheckedProblem
from jaxos.tracing.importance import Directions
from jaxos.tracing.source import numbers

ROUNDS = 3
_FIRST_SHIFT = 2.0  # In standard deviations of a whole path.
_MOST_AXES = 6  # With no more normal numbers in a step, each starts a direction of its own.
_LEAST_MASS = 0.05  # A direction is dropped below this share of the mean direction's large rewards.
_SIGNIFICANT = 2  # A number is shifted only if its weighted mean is so many standard errors from 0.
_MOST_MASS_AT_EDGE = 0.01  # The share of the large rewards that may lie at the end of the noise.
# Jumps make a tail that no shift reaches. With them, a sample that need grow by less is just grown.
_LEAST_GROWTH_WITH_JUMPS = 16


def applies(goal: Goal, plain: Trial) -> bool:
    """Whether the noise can be shifted, and the reward is rare or has a long tail."""
    problem = goal.problem
    if not (
        goal.allows_importance_sampling and numbers(problem).any() and plain.setting.depth == 1
    ):
        return False
    if COUNT in problem.facts.roles:
        return goal.growth(plain) >= _LEAST_GROWTH_WITH_JUMPS
    rewards = plain.bracket.diagnostics.rewards
    return bool(goal.growth(plain) or rewards.blocks > tuning.LONG_TAIL * rewards.events)


def drift_shift(plain: Setting, pilots: Pilots) -> Directions | None:
    """From a few pilots, each shifted to where the one before found the large rewards."""
    problem = pilots.goal.problem
    shift: Directions | None = _first_directions(problem) * _FIRST_SHIFT / math.sqrt(problem.steps)
    for _ in range(ROUNDS):
        shift = _towards_large_rewards(pilots.pilot(plain._replace(shift=shift)))
        if shift is None:
            break
    return shift


def _first_directions(problem: CheckedProblem) -> Directions:
    """Unit vectors, each both ways: for all the normal numbers together, and for each of a few."""
    shiftable = numbers(problem)
    directions = [shiftable / math.sqrt(shiftable.sum())]
    if 1 < shiftable.sum() <= _MOST_AXES:
        directions += list(np.eye(len(shiftable))[shiftable])
    return np.concatenate([directions, np.negative(directions)])


def _towards_large_rewards(trial: Trial) -> Directions | None:
    """For each direction, the mean noise of its paths, weighted by their excess reward.

    A direction that found nearly no reward gives its place to one that did. It returns None if no
    shift will serve.
    """
    found = trial.bracket.cross_entropy
    if found is None or not found.mass.mean.sum() > 0:
        return None
    mass = found.mass.mean
    # Where the largest rewards lie past what can be drawn, a shift would only hide the tail.
    if found.edge.mean.sum() > _MOST_MASS_AT_EDGE * mass.sum():
        return None
    noise = found.noise.estimate()
    significant = np.abs(noise.mean) > _SIGNIFICANT * noise.stderr
    useful = (mass > _LEAST_MASS * mass.mean()) & significant.any(axis=1)
    if not useful.any():
        return np.zeros_like(noise.mean)
    heaviest_first = [direction for direction in np.argsort(-mass) if useful[direction]]
    kept = np.resize(heaviest_first, len(mass))
    return np.where(significant, noise.mean, 0)[kept] / mass[kept, None]
