"""The drift shift for importance sampling, by the cross-entropy method."""

import math
from collections.abc import Callable

import numpy as np

from jaxos.expansion.bounds import BoundStatistics, CrossEntropy
from jaxos.tracing.checked import CheckedProblem
from jaxos.tracing.importance import Directions
from jaxos.tracing.source import numbers

ROUNDS = 3
_FIRST_SHIFT = 2.0  # In standard deviations of a whole path.
_MOST_AXES = 6  # With no more normal numbers in a step, each starts a direction of its own.
_LEAST_MASS = 0.05  # A direction is dropped below this share of the mean direction's large rewards.
_SIGNIFICANT = 2  # The standard errors by which a shift, or the mass at the edge, must show.
_MOST_MASS_AT_EDGE = 0.01  # The share of the large rewards that may lie at the end of the noise.


def drift_shift(
    problem: CheckedProblem, run: Callable[[Directions], BoundStatistics]
) -> Directions | None:
    """From a few runs, each shifted to where the one before found the large rewards."""
    shift = _first_shift(problem)
    for _ in range(ROUNDS):
        better = _towards_large_rewards(run(shift).cross_entropy)
        if better is None:
            return None
        shift = better
    return shift


def _first_shift(problem: CheckedProblem) -> Directions:
    """Both ways along all the normal numbers together, and along each of a few."""
    shiftable = numbers(problem)
    directions = [shiftable / math.sqrt(shiftable.sum())]
    if 1 < shiftable.sum() <= _MOST_AXES:
        directions += list(np.eye(len(shiftable))[shiftable])
    both_ways = np.concatenate([directions, np.negative(directions)])
    return both_ways * _FIRST_SHIFT / math.sqrt(problem.steps)


def _towards_large_rewards(found: CrossEntropy | None) -> Directions | None:
    """For each direction, the mean noise of its paths, weighted by their excess reward.

    A direction that found nearly no reward gives its place to one that did. It returns None if no
    shift will serve.
    """
    if found is None or not found.mass.mean.sum() > 0:
        return None
    mass = found.mass.mean
    # Where the largest rewards lie past what can be drawn, a shift would only hide the tail.
    edge = found.edge.estimate()
    if (edge.mean - _SIGNIFICANT * edge.stderr).sum() > _MOST_MASS_AT_EDGE * mass.sum():
        return None
    noise = found.noise.estimate()
    significant = np.abs(noise.mean) > _SIGNIFICANT * noise.stderr
    useful = (mass > _LEAST_MASS * mass.mean()) & significant.any(axis=1)
    if not useful.any():
        return np.zeros_like(noise.mean)
    heaviest_first = [direction for direction in np.argsort(-mass) if useful[direction]]
    kept = np.resize(heaviest_first, len(mass))
    return np.where(significant, noise.mean, 0)[kept] / mass[kept, None]
