"""Judges a fit by the gap between its bounds, and finds a better one where that is large."""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jaxos.aliases import KeyData
from jaxos.batching.runner import Runner
from jaxos.fitting.result import rule_inside
from jaxos.fitting.value_function import ValueTable
from jaxos.sampling import streams
from jaxos.sampling.estimate import Estimate
from jaxos.solver.budget import allowed_work
from jaxos.solver.candidates import Plan, Request
from jaxos.solver.confidence import Confidence
from jaxos.solver.driver import Driver
from jaxos.solver.solution import Solution
from jaxos.solver.solving import drive
from jaxos.tracing.checked import CheckedProblem

GOOD_GAP = 0.01
"""With a larger `gap_share`, a call on the host searches for a better fit."""

MOST_GAP = 0.04
"""With a larger one, no call reports the optimum."""

_SURE = 3  # The standard errors by which a small sample's gap is given the benefit of the doubt.


def gap_share(
    gap: ArrayLike, stderr: ArrayLike, value: ArrayLike, spread: ArrayLike
) -> Float[Array, ""]:
    """The gap as a share of the value or, where that is near 0, of half the rewards' `spread`."""
    scale = jnp.maximum(jnp.abs(value), spread / 2)
    sure = jnp.asarray(gap) - _SURE * stderr
    return jnp.where(sure > 0, sure / scale, 0)


def gap_of(solution: Solution) -> Estimate:
    lower, upper = solution.lower, solution.upper
    return Estimate(upper.mean - lower.mean, math.hypot(lower.stderr, upper.stderr))


def search(
    call: str,
    problem: CheckedProblem,
    key: KeyData,
    spread: float,
    runner: Runner,
    max_work: float,
    good_gap: float = GOOD_GAP,
    request: Request = Request(),  # noqa: B008
) -> Solution:
    """What `solve` finds with its usual work. It refuses `call` if the gap stays large."""
    goal = Confidence.of(problem, tol=None, rtol=good_gap / 4, confidence=0.95)
    work = min(allowed_work(runner, None, has_target=False), max_work)
    plan = Plan.of(problem, request, runner)
    driver = Driver(goal, plan, streams.derive(key, "search"), runner, work)
    driver.check(max_work)
    solution = drive(driver)
    gap = gap_of(solution)
    if gap_share(gap.mean, gap.stderr, solution.value, spread) > MOST_GAP:
        raise ValueError(
            f"{call} finds no fit that is close enough: its bounds are {solution.lower} and "
            f"{solution.upper}. Give the problem better features. jaxos.solve reports the interval "
            "as it is, and can spend more max_work on it."
        )
    return solution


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
    gap = pilot.bracket.gap.estimate()
    spread = pilot.bracket.diagnostics.rewards.deviation * math.sqrt(pilot.bounds_kernel.paths)
    given = Vetted(values, max(gap.mean, 0))
    if gap_share(gap.mean, gap.stderr, pilot.bracket.lower.mean, spread) <= good_gap:
        return given
    solution = search(call, problem, key, spread, runner, max_work, good_gap)
    found = Vetted(rule_inside(solution.fit).values, max(gap_of(solution).mean, 0))
    return min(given, found, key=lambda fit: fit.gap)
