"""Judges a fit by the gap between its bounds, and finds a better one where that is large."""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jaxos import limits
from jaxos.aliases import KeyData
from jaxos.batching.runner import Runner
from jaxos.fitting.control_variate import LEAST_INNER
from jaxos.fitting.training import Training
from jaxos.fitting.value_function import ValueTable
from jaxos.methods.method import having, shape_of
from jaxos.methods.needs import OWN_STEP
from jaxos.sampling import streams
from jaxos.solver import tuning
from jaxos.solver.candidates import Plan, Request
from jaxos.solver.confidence import Confidence
from jaxos.solver.driver import Driver
from jaxos.solver.solving import solution_of
from jaxos.solver.trial import Trial
from jaxos.tracing.checked import CheckedProblem

GOOD_GAP = 0.01
"""With a larger `gap_share`, a call on the host searches for a better fit."""

MOST_GAP = 0.04
"""With a larger one, no call reports the optimum."""

_SPARE_WORK = 5e9  # A fit of no more takes a fraction of the time that it compiles for.
_SURE = 3  # The standard errors by which a small sample's gap is given the benefit of the doubt.


def gap_share(
    gap: ArrayLike, stderr: ArrayLike, value: ArrayLike, spread: ArrayLike
) -> Float[Array, ""]:
    """The gap as a share of the value or, where that is near 0, of half the rewards' `spread`."""
    scale = jnp.maximum(jnp.abs(value), spread / 2)
    sure = jnp.asarray(gap) - _SURE * stderr
    return jnp.where(sure > 0, sure / scale, 0)


def share_of(trial: Trial) -> float:
    """The `gap_share` of a run."""
    gap = trial.bracket.gap.estimate()
    spread = trial.bracket.diagnostics.rewards.deviation * math.sqrt(trial.bounds_kernel.paths)
    return float(gap_share(trial.gap, gap.stderr, trial.bracket.lower.mean, spread))


def check_gap(call: str, driver: Driver) -> None:
    """Refuse `call` if the bounds of the driver's best run lie far apart."""
    if share_of(driver.best) > MOST_GAP:
        solution = solution_of(driver)
        raise ValueError(
            f"{call} finds no fit that is close enough: its bounds are {solution.lower} and "
            f"{solution.upper}. Give the problem better features. jaxos.solve reports the "
            "interval as it is, and can spend more max_work on it."
        )


def _driver(
    problem: CheckedProblem,
    plan: Plan,
    key: KeyData,
    runner: Runner,
    max_work: float,
    rtol: float | None = None,
) -> Driver:
    """With the usual work of `solve`."""
    goal = Confidence.of(problem, tol=None, rtol=rtol, confidence=0.95)
    work = min(limits.usual(tuning.USUAL_WORK, problem.platform), max_work)
    driver = Driver(goal, plan, key, runner, work)
    driver.check(max_work)
    return driver


def search(
    call: str,
    problem: CheckedProblem,
    key: KeyData,
    runner: Runner,
    max_work: float,
    good_gap: float = GOOD_GAP,
    request: Request = Request(),  # noqa: B008
) -> Driver:
    """A driver that has finished a rough solve. It refuses `call` if the gap stays large."""
    plan = Plan.of(problem, request, runner)
    driver = _driver(problem, plan, streams.derive(key, "search"), runner, max_work, good_gap / 4)
    driver.run()
    check_gap(call, driver)
    return driver


def settled(
    problem: CheckedProblem, request: Request, key: KeyData, runner: Runner, max_work: float
) -> Driver:
    """A driver that has played the rounds of `solve`, on plain paths. A poor `fit` is replaced."""
    plan = Plan.of(problem, request, runner)
    plan = plan._replace(first_values=request.fit, depth=1, may_shift=False)  # A start is trained.
    if not runner.timed:
        plan = _closer_if_cheap(problem, plan)
    first, *later = plan.fits
    if first.bounds_inner == OWN_STEP and request.leaves_open("bounds_inner"):
        plan = plan._replace(fits=[having(first, bounds_inner=LEAST_INNER), *later])
    driver = _driver(problem, plan, key, runner, max_work)
    driver.first_round()
    driver.improve()
    if request.fit is not None and share_of(driver.best) > GOOD_GAP:
        return settled(problem, request._replace(fit=None), key, runner, max_work)
    return driver


def _closer_if_cheap(problem: CheckedProblem, plan: Plan) -> Plan:
    """A derivative has the error of the rule to first order, and the gap shows only its square."""
    first, *later = plan.fits
    if not later or shape_of(later[0]) != shape_of(first):
        return plan
    second, *later = later
    if Training(problem, second).work > limits.usual(_SPARE_WORK, problem.platform):
        return plan
    if plan.request.leaves_open("bounds_inner"):
        second = having(second, bounds_inner=tuning.GROWTH * (second.bounds_inner or 1))
    return plan._replace(fits=[second, *later])


class Vetted(NamedTuple):
    """A fit that is close enough, and the gap between its bounds."""

    values: ValueTable
    gap: float


def vetted(
    call: str,
    problem: CheckedProblem,
    values: ValueTable,
    key: KeyData,
    runner: Runner,
    max_work: float,
    good_gap: float = GOOD_GAP,
) -> Vetted:
    """`values`, unless a pilot's `gap_share` passes `good_gap` and a search finds better ones."""
    goal = Confidence.of(problem, tol=None, rtol=None, confidence=0.95)
    plan = Plan.of(problem, Request(fit=values), runner)
    pilot = Driver(goal, plan, streams.derive(key, "pilot"), runner, work=0).first_round()
    if share_of(pilot) > good_gap:
        found = search(call, problem, key, runner, max_work, good_gap).best
        pilot = min(pilot, found, key=lambda trial: trial.gap)
    return Vetted(pilot.setting.values, max(pilot.gap, 0))
