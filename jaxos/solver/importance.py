"""Whether importance sampling pays, and the drift shift for it, by the cross-entropy method."""

import math

import numpy as np

from jaxos.problem.laws import COUNT
from jaxos.solver import tuning
from jaxos.solver.budget import Budget
from jaxos.solver.fits import Fits
from jaxos.solver.forecast import Forecast
from jaxos.solver.pilots import Pilots
from jaxos.solver.trial import Trial
from jaxos.tracing.checked import CheckedProblem
from jaxos.tracing.importance import Directions
from jaxos.tracing.source import numbers


def shifted_pilot(plain: Trial, pilots: Pilots, fits: Fits, budget: Budget) -> Trial | None:
    """A pilot on paths shifted towards the large rewards, or None if that does not pay."""
    shifted = _cross_entropy_method(plain, pilots)
    if shifted is None:
        return None
    if fits.allowed and plain.setting.values.approximator.refits_on_shifted_paths:
        shifted = _refitted(shifted, pilots, fits, budget)
    forecast = budget.forecast()
    if forecast.goal.growth(shifted):  # The payoff is still too rare.
        return None
    if forecast.goal.growth(plain) or forecast.better(shifted, plain):
        return shifted
    return None


def worth_trying(plain: Trial, forecast: Forecast) -> bool:
    """Whether the pilots are affordable, and the reward is rare or has a tail that costs much."""
    problem = plain.bounds_kernel.problem
    applies = forecast.goal.allows_importance_sampling and numbers(problem).any()
    if not applies or plain.setting.depth > 1:
        return False
    if tuning.PAYBACK * tuning.CROSS_ENTROPY_ROUNDS * plain.work >= forecast.left:
        return False
    growth = forecast.goal.growth(plain)
    if COUNT in problem.facts.roles:
        # Jumps make a tail that no shift reaches, so a larger pilot is the better way to see it.
        return growth >= tuning.MOST_PILOT_GROWTH
    if growth:
        return True
    trigger = plain.setting.values.approximator.importance_trigger
    rewards = plain.bracket.diagnostics.rewards
    long_tail = rewards.blocks > trigger.kurtosis * rewards.events
    # A shift does nothing for the gap, so the work that is due to that does not count.
    return bool(long_tail and forecast.needed_for_aim(plain.without_gap()) > trigger.work)


def _cross_entropy_method(plain: Trial, pilots: Pilots) -> Trial | None:
    """The last of a few pilots, each shifted to where the one before found the large rewards."""
    problem = plain.bounds_kernel.problem
    drift_shift = _first_directions(problem) * tuning.FIRST_DRIFT_SHIFT / math.sqrt(problem.steps)
    for _ in range(tuning.CROSS_ENTROPY_ROUNDS):
        trial = pilots.pilot(plain.setting._replace(drift_shift=drift_shift))
        better = _towards_large_rewards(trial)
        if better is None:
            return None
        drift_shift = better
    return trial


def _first_directions(problem: CheckedProblem) -> Directions:
    """Unit vectors, each both ways: for all the normal numbers together, and for each of a few."""
    shiftable = numbers(problem)
    directions = [shiftable / math.sqrt(shiftable.sum())]
    if 1 < shiftable.sum() <= tuning.MOST_AXES:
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
    if found.edge.mean.sum() > tuning.MOST_MASS_AT_EDGE * mass.sum():
        return None
    noise = found.noise.estimate()
    significant = np.abs(noise.mean) > tuning.SIGNIFICANT_SHIFT * noise.stderr
    useful = (mass > tuning.LEAST_MASS * mass.mean()) & significant.any(axis=1)
    if not useful.any():
        return np.zeros_like(noise.mean)
    heaviest_first = [direction for direction in np.argsort(-mass) if useful[direction]]
    kept = np.resize(heaviest_first, len(mass))
    return np.where(significant, noise.mean, 0)[kept] / mass[kept, None]


def _refitted(shifted: Trial, pilots: Pilots, fits: Fits, budget: Budget) -> Trial:
    """A pilot of a new fit that has seen the shifted paths, if there is work enough for one."""
    drift_shift = shifted.setting.drift_shift
    if fits.exhausted:
        return shifted
    if fits.next_training(drift_shift).work >= tuning.MOST_FOR_REFIT * budget.left():
        return shifted
    return pilots.pilot(shifted.setting._replace(values=fits.run_next(drift_shift)))
