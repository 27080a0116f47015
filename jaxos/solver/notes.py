"""Why a solve missed its target: the cause that its rounds measured, and what would help."""

import math

from jaxos.expansion.bounds import rounding
from jaxos.solver import tuning
from jaxos.solver.confidence import Confidence
from jaxos.solver.driver import Driver
from jaxos.solver.trial import Trial

_LONG_TAIL_KURTOSIS = 10  # From this kurtosis of a block on, a note blames the tail.
_FLOOR_LIMITS = 6  # A note blames a floor of the margins if the width is within this many of it.


def missed_target(width: float, target: float) -> str:
    return f"The width is {width:.3g}, and the target {target:.3g}."


def cause_of_miss(goal: Confidence, driver: Driver, trial: Trial, low: float, high: float) -> str:
    """What keeps the interval from `low` to `high` wide, and the way out."""
    width = high - low
    if _FLOOR_LIMITS * goal.truncation(trial) >= width:
        return "The reward has a tail beyond the rarest noise that can be drawn, which limits it."
    if _FLOOR_LIMITS * rounding(goal.problem, trial.bracket) >= width:
        on_tpu = goal.problem.platform == "tpu"
        remedy = "run on a CPU or GPU" if on_tpu else "switch on jax_enable_x64"
        return f"Rounding limits it: {remedy}, or take large constants out of the reward."
    if not goal.tol and low <= 0 <= high:
        return "The value may be 0, where no relative width can be met: give tol."
    needed = driver.forecast().needed(trial, goal.target(trial))
    if needed == math.inf:
        cause = _cause_of_gap(driver, trial) + goal.problem.decisions.advice_on_gap
        return f"The gap between the bounds is {trial.gap:.3g}. {cause}"
    rewards = trial.bracket.diagnostics.rewards
    has_long_tail = rewards.blocks > _LONG_TAIL_KURTOSIS * rewards.events > 0
    noise = "Sampling noise from a long tail" if has_long_tail else "Sampling noise"
    gap = max(trial.gap, 0)
    return f"{noise} limits it, beside a gap of {gap:.3g}: it needs {_allowing(driver, needed)}."


def _allowing(driver: Driver, work: float) -> str:
    """The argument that allows `work` beyond all that was spent."""
    if driver.runner.timed:
        return f"about seconds={_rounded_up(driver.budget.seconds_for(work)):g}"
    return f"about max_work={_rounded_up(driver.budget.spent + work):.0e}".replace("e+", "e")


def _rounded_up(number: float) -> float:
    unit = 10.0 ** math.floor(math.log10(number))
    return math.ceil(number / unit) * unit


def _inner_share(driver: Driver, trial: Trial) -> float | None:
    """Of the gap, if this fit was run with other inner samples. That part falls as they grow."""
    inner = trial.setting.method.bounds_inner or 1
    for other in driver.pilots.of_fit(trial.setting):
        ratio = inner / (other.setting.method.bounds_inner or 1)
        if ratio != 1 and min(trial.gap, other.gap) > 0:
            return min(max((other.gap / trial.gap - 1) / (ratio - 1), 0), 1)
    return None


def _cause_of_gap(driver: Driver, trial: Trial) -> str:
    request = driver.plan.request
    more = trial.with_more_inner()
    share = _inner_share(driver, trial) if more else 0
    if more and share is not None and share > 0.5:
        cause = f"The error of the inner means is {share:.0%} of it"
        if not request.leaves_open("bounds_inner"):
            return f"{cause}: raise bounds_inner."
        work = tuning.PAYBACK * driver.pilots.work(more) + tuning.GROWTH * trial.work
        return f"{cause}: more of them need {_allowing(driver, work)}."
    cause = "No round was left to show its cause" if share is None else "It comes from the fit"
    if request.fit is not None:
        return f"{cause}: give that fit as start, so that it is trained on."
    if driver.later_fits:
        fit = driver.next_fit(driver.forecast())
        work = tuning.PAYBACK * driver.cost(fit)
        return f"{cause}: the next fit, {fit.setting.method}, needs {_allowing(driver, work)}."
    if request.method is not None:
        return f"{cause}: raise the sizes of {trial.setting.method}, or leave method out."
    return f"{cause}, and every usual one was tried: give better features, or a method."
