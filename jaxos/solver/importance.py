"""Whether importance sampling pays, and the drift shift for it, by the cross-entropy method."""

import math

import numpy as np

from jaxos.solver import tuning
from jaxos.solver.budget import Budget
from jaxos.solver.fits import Fits
from jaxos.solver.forecast import Forecast
from jaxos.solver.pilots import Pilots
from jaxos.solver.trial import DriftShift, Goal, Trial
from jaxos.tracing.checked import CheckedProblem
from jaxos.tracing.importance import numbers


def with_importance_sampling(
    plain: Trial, problem: CheckedProblem, goal: Goal, pilots: Pilots, fits: Fits, budget: Budget
) -> Trial:
    """A pilot on paths shifted towards the large rewards, or `plain` if that does not pay."""
    applies = goal.allows_importance_sampling and numbers(problem).any()
    if not (applies and plain.setting.depth == 1 and _worth_trying(plain, budget.forecast())):
        return plain
    shifted = _cross_entropy_method(plain, problem, pilots)
    if shifted is None:
        return plain
    if fits.allowed and plain.setting.values.approximator.refits_on_shifted_paths:
        shifted = _refitted(shifted, pilots, fits, budget)
    if goal.growth(shifted):  # The payoff is still too rare.
        return plain
    if goal.growth(plain) or budget.forecast().better(shifted, plain):
        return shifted
    return plain


def _worth_trying(plain: Trial, forecast: Forecast) -> bool:
    """Whether the pilots are affordable, and the reward is rare or has a tail that costs much."""
    if tuning.PAYBACK * tuning.CROSS_ENTROPY_ROUNDS * plain.work >= forecast.left:
        return False
    if forecast.goal.growth(plain):
        return True
    trigger = plain.setting.values.approximator.importance_trigger
    rewards = plain.bracket.diagnostics.rewards
    long_tail = rewards.blocks > trigger.kurtosis * rewards.events
    return bool(long_tail and forecast.needed_for_aim(plain) > trigger.work)


def _cross_entropy_method(plain: Trial, problem: CheckedProblem, pilots: Pilots) -> Trial | None:
    """The last of a few pilots, each shifted to where the one before found the large rewards."""
    shiftable = numbers(problem)
    drift_shift = shiftable * tuning.FIRST_DRIFT_SHIFT / math.sqrt(problem.steps * shiftable.sum())
    for _ in range(tuning.CROSS_ENTROPY_ROUNDS):
        trial = pilots.pilot(plain.setting._replace(drift_shift=drift_shift))
        drift_shift = _towards_large_rewards(trial)
        if drift_shift is None:
            return None
    return trial


def _towards_large_rewards(trial: Trial) -> DriftShift | None:
    """The mean noise of the paths, weighted by their excess reward, or None if none will serve."""
    found = trial.bracket.cross_entropy
    if found is None or not found.mass.mean > 0:
        return None
    # Where the largest rewards lie past what can be drawn, a shift would only hide the tail.
    if found.edge.mean > tuning.MOST_MASS_AT_EDGE * found.mass.mean:
        return None
    noise = found.noise.estimate()
    significant = np.abs(noise.mean) > tuning.SIGNIFICANT_SHIFT * noise.stderr
    return np.where(significant, noise.mean / found.mass.mean, 0)


def _refitted(shifted: Trial, pilots: Pilots, fits: Fits, budget: Budget) -> Trial:
    """A pilot of a new fit that has seen the shifted paths, if there is work enough for one."""
    drift_shift = shifted.setting.drift_shift
    if fits.next_training(drift_shift).work >= tuning.MOST_FOR_REFIT * budget.left():
        return shifted
    return pilots.pilot(shifted.setting._replace(values=fits.run_next(drift_shift)))
