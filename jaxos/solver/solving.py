"""`solve`: the optimum inside a confidence interval."""

import dataclasses
import math
import time
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxos import checks, limits
from jaxos.batching import support
from jaxos.batching.archive import FilePath
from jaxos.batching.checkpoint import Checkpoint
from jaxos.batching.runner import Devices, Interrupted, Runner
from jaxos.expansion.bounds import Bounds, rounding
from jaxos.expansion.expanding import summed
from jaxos.expansion.term import check_depth
from jaxos.problem.problem import Problem
from jaxos.sampling import sobol, streams
from jaxos.sampling.estimate import Estimate, partial_sums, scaled, stacked
from jaxos.solver.search import TARGET_WORK, USUAL_WORK, Search
from jaxos.solver.solution import Solution
from jaxos.solver.trial import Trial
from jaxos.tracing.admitted import Admitted, admit_concrete
from jaxos.warm_start.learned import Fit, admit_fit
from jaxos.warm_start.martingale import WarmStart
from jaxos.warm_start.values import Values


def _terms(trial: Trial) -> list[Estimate]:
    return [moments.estimate() for moments in trial.terms]


@dataclasses.dataclass(frozen=True)
class _Confidence:
    """The goal of `solve`: Student intervals, with floors for what a sample cannot show."""

    problem: Admitted
    tol: float
    rtol: float
    level: float

    @property
    def rounds(self) -> int:
        return 4 if self.problem.steps <= 128 else 1

    def kernel(self, values: Values, rounds: int, design: Callable[[int, int], sobol.Design]) -> Bounds:
        warm_start = WarmStart.of(self.problem, values, rounds, design=design)
        return Bounds(self.problem, warm_start, warm_start.block(self.problem))

    def target(self, trial: Trial) -> float:
        return max(self.tol, self.rtol * abs(trial.bracket.lower.mean + trial.gap / 2))

    def margins(self, trial: Trial, blocks: np.ndarray, attempt: int) -> tuple[float, float]:
        first, growth = trial.bracket, blocks / trial.blocks

        def resized(estimate: Estimate, factor: float) -> Estimate:
            return Estimate(0.0, estimate.stderr / math.sqrt(factor), max(estimate.dof * factor, 1))

        lower = resized(first.lower.estimate(), growth[0])
        upper = partial_sums(stacked([resized(*pair) for pair in zip(_terms(trial), growth, strict=True)]))[-1]
        # A good fit leaves almost no variance. States too rare to be in the sample, where the fit may be wrong by
        # as much as rewards differ, can then outweigh it. Where rewards have long tails, they differ by more.
        events = first.witness.rewards.events
        tails = max(first.lower.blocks / events - 3, 0) / 4 if events else 0
        spread = first.witness.rewards.deviation * math.sqrt(1 / trial.kernels[0].block + tails)
        unseen = -math.log(1 - self.level) * spread / blocks[0]
        below, above = (
            max(side.interval(self.level)[1], unseen) + rounding(self.problem, first) for side in (lower, upper)
        )
        return float(below), float(above)

    def growth(self, trial: Trial) -> float:
        doubt = support.doubt(self.problem, trial.bracket.witness)
        return doubt.growth if doubt else 0


def _limit(goal: _Confidence, trial: Trial, width: float, out_of_time: bool) -> str:
    """A sentence on why the target was missed."""
    missed = f"The width is {width:.3g}, and the target {goal.target(trial):.3g}."
    more = "seconds" if out_of_time else "max_work"
    if 6 * rounding(goal.problem, trial.bracket) >= width:
        return f"{missed} Rounding limits it: switch on jax_enable_x64, or take large constants out of the reward."
    if not goal.tol and abs(trial.bracket.lower.mean) < width:
        return f"{missed} The value may be 0, where no relative width can be met: give tol."
    if trial.gap > width / 2:
        return f"{missed} The gap between the bounds limits it: give better features, or more {more}."
    return f"{missed} Sampling noise limits it: allow more {more}."


def _solution(goal: _Confidence, trial: Trial, runner: Runner, timed: bool, interrupted: bool = False) -> Solution:
    problem, first = goal.problem, trial.bracket
    expansion = summed(problem, _terms(trial))
    earned, bound = scaled(first.lower.estimate(), problem.sign), expansion.bounds[-1]
    below, above = goal.margins(trial, trial.blocks, 0)
    low, high = sorted((earned.mean - problem.sign * below, bound.mean + problem.sign * above))
    doubt = support.doubt(problem, first.witness)
    if doubt and doubt.unseen:
        low, high = -math.inf, math.inf
    if doubt:
        note = doubt.reason
    elif interrupted:
        note = "The run was interrupted."
    else:
        note = "" if high - low <= goal.target(trial) else _limit(goal, trial, high - low, timed)
    lower, upper = (bound, earned) if problem.minimize else (earned, bound)
    return Solution(
        value=(lower.mean + upper.mean) / 2,
        interval=(low, high),
        lower=lower,
        upper=upper,
        expansion=expansion,
        fit=Fit(problem, trial.setting.values),
        converged=not note,
        reliable=doubt is None,
        note=note,
        confidence=goal.level,
        paths=int(first.lower.blocks) * trial.kernels[0].block,
        seconds=time.monotonic() - runner.started,
    )


@streams.key_first
def solve(
    key: Any,
    problem: Problem,
    *,
    tol: float | None = None,
    rtol: float | None = None,
    seconds: float | None = None,
    confidence: float = 0.95,
    depth: int | None = None,
    fit: Fit | None = None,
    checkpoint: FilePath | None = None,
    devices: Devices = None,
    memory: float | None = None,
    max_work: float | None = None,
    progress: bool = False,
) -> Solution:
    """The optimal value inside an interval, and a stopping rule.

    It fits a value function. The fit's rule gives one bound, and the expansion around its martingale the other.
    A bad fit widens the interval, and cannot make it wrong. On Ctrl-C, the `KeyboardInterrupt` has the solution
    so far, or None, as its `partial`.

    Args:
        tol, rtol: The full width to reach, absolutely or relative to the value. Either one met is enough. With
            neither, the aim is `rtol=1e-3`.
        seconds: A cap on the time. Compilation and a first small sample cannot be cut short.
        confidence: The probability that the interval holds the optimum.
        depth: The terms of the expansion. By default it goes deeper when that narrows the interval.
        fit: A `Fit` to use as it is.
        checkpoint: A file that keeps the finished work. The same call resumes from it.
        devices: A count or a list of devices. By default all, in every process.
        memory: A cap on the working bytes for each device.
        max_work: The operations to spend; two CPU cores do about 1e10 in a second. By default 3e11 with no
            target, 2e12 with one, and no limit with `seconds`.
        progress: Whether to show progress bars on stderr.

    >>> solution = jaxos.solve(jax.random.key(0), jaxos.models.iid_uniform(4), tol=0.002)
    >>> round(solution.value, 2), solution.converged
    (0.74, True)
    """
    admitted = admit_concrete("solve", "jaxos.value", problem, key, fit)
    runner, words = Runner(devices, memory, progress, seconds), streams.words(key)
    aimless, timed = tol is None and rtol is None, runner.seconds_left() < math.inf
    goal = _Confidence(
        admitted,
        0.0 if tol is None else checks.positive("tol", tol),
        1e-3 * aimless if rtol is None else checks.positive("rtol", rtol),
        checks.probability("confidence", confidence),
    )
    if depth is not None:
        check_depth(depth := checks.integer("depth", depth))
    values = None if fit is None else admit_fit("fit", fit, admitted)
    if max_work is None:
        budget = math.inf if timed else USUAL_WORK if aimless else TARGET_WORK
    else:
        budget = checks.limit("max_work", max_work)
    search = Search(admitted, streams.derive(words, "solve"), goal, runner, budget, values, depth)
    search.check(limits.MAX_WORK if max_work is None else budget)
    if checkpoint is not None:
        runner.checkpoint = Checkpoint(checkpoint, "solve", words, admitted, values)
    try:
        return _solution(goal, search.run(), runner, timed)
    except KeyboardInterrupt:
        raise Interrupted(search.latest and _solution(goal, search.latest, runner, timed, interrupted=True)) from None
