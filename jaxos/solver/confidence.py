"""The goal of `solve`: a Student interval, and the `Solution` that a run gives."""

import dataclasses
import math
import time

import numpy as np

from jaxos import checks
from jaxos.batching.runner import Runner
from jaxos.expansion.bounds import BoundsKernel, rounding
from jaxos.expansion.expanding import Expansion, summed
from jaxos.fitting.control_variate import ControlVariate
from jaxos.fitting.effort import default_approximator, points_for
from jaxos.fitting.network import Network
from jaxos.fitting.result import Fit
from jaxos.fitting.value_function import ValueTable
from jaxos.kinds import reliability
from jaxos.sampling.estimate import Estimate, partial_sums, scaled, stacked
from jaxos.solver.solution import Solution
from jaxos.solver.trial import Setting, Trial
from jaxos.tracing.checked import CheckedProblem

_TAILS = 10  # The kurtosis of a block from which a tail counts as long.


def _terms(trial: Trial) -> list[Estimate]:
    return [moments.estimate() for moments in trial.terms]


@dataclasses.dataclass(frozen=True)
class Confidence:
    """The goal of `solve`: Student intervals, with floors for what a sample cannot show."""

    problem: CheckedProblem
    tol: float
    rtol: float
    level: float

    @staticmethod
    def of(
        problem: CheckedProblem, tol: float | None, rtol: float | None, confidence: float
    ) -> "Confidence":
        """From a user's arguments."""
        relative = 1e-3 * (tol is None) if rtol is None else checks.positive("rtol", rtol)
        absolute = 0.0 if tol is None else checks.positive("tol", tol)
        return Confidence(problem, absolute, relative, checks.probability("confidence", confidence))

    @property
    def allows_importance_sampling(self) -> bool:
        return self.problem.moves is None and not self.problem.infinite_horizon

    def rounds(self, values: ValueTable) -> int:
        return 4 if self.problem.steps <= 128 and isinstance(values.approximator, Network) else 1

    def kernel(self, setting: Setting) -> BoundsKernel:
        control_variate = ControlVariate.of(
            self.problem,
            setting.values,
            setting.rounds,
            points_for(self.problem, setting.values.approximator),
        )
        block = min(
            control_variate.block(self.problem),
            4 if self.problem.infinite_horizon or self.problem.moves else math.inf,
        )
        return BoundsKernel(
            self.problem, control_variate, int(block), drift_shift=setting.drift_shift
        )

    def target(self, trial: Trial) -> float:
        return max(self.tol, self.rtol * abs(trial.bracket.lower.mean + trial.gap / 2))

    def margins(self, trial: Trial, blocks: np.ndarray, attempt: int) -> tuple[float, float]:
        first, growth = trial.bracket, blocks / trial.blocks

        def resized(estimate: Estimate, factor: float) -> Estimate:
            return Estimate(0.0, estimate.stderr / math.sqrt(factor), max(estimate.dof * factor, 1))

        lower = resized(first.lower.estimate(), growth[0])
        upper = partial_sums(
            stacked([resized(*pair) for pair in zip(_terms(trial), growth, strict=True)])
        )[-1]
        # A good fit leaves almost no variance. States too rare to be in the sample, where the fit may be wrong by
        # as much as rewards differ, can then outweigh it. Where rewards have long tails, they differ by more.
        events = first.diagnostics.rewards.events
        tails = max(first.lower.blocks / events - 3, 0) / 4 if events else 0
        spread = first.diagnostics.rewards.deviation * math.sqrt(1 / trial.kernels[0].paths + tails)
        unseen = -math.log(1 - self.level) * spread / blocks[0]
        below, above = (
            max(side.interval(self.level)[1], unseen) + rounding(self.problem, first)
            for side in (lower, upper)
        )
        return float(below), float(above)

    def growth(self, trial: Trial) -> float:
        doubt = reliability.doubt(self.problem, trial.bracket.diagnostics)
        return doubt.growth if doubt else 0


def _limit(
    goal: Confidence, trial: Trial, width: float, out_of_time: bool, sampled: float | None
) -> str:
    """A sentence on why the target was missed."""
    missed = f"The width is {width:.3g}, and the target {goal.target(trial):.3g}."
    more = "seconds" if out_of_time else "max_work"
    if 6 * rounding(goal.problem, trial.bracket) >= width:
        precise = (
            "run on a CPU or GPU" if goal.problem.platform == "tpu" else "switch on jax_enable_x64"
        )
        return f"{missed} Rounding limits it: {precise}, or take large constants out of the reward."
    if not goal.tol and abs(trial.bracket.lower.mean) < width:
        return f"{missed} The value may be 0, where no relative width can be met: give tol."
    if trial.gap > width / 2:
        missed += f" The gap between the bounds limits it, at {trial.gap:.3g}"
        if sampled is None:
            return f"{missed}: give better features, or more {more}."
        missed += f". A pilot with more one-step samples put their share at {sampled:.0%}, so the cause is"
        if sampled > 0.5:
            return f"{missed} the error of the one-step means: allow more {more}, or draw fewer numbers in a step."
        return f"{missed} the fit: give better features, or more {more}."
    diagnostics = trial.bracket.diagnostics.rewards
    if diagnostics.blocks > _TAILS * diagnostics.events > 0:
        return f"{missed} Sampling noise from a long tail limits it: allow more {more}."
    return f"{missed} Sampling noise limits it, with a gap of only {max(trial.gap, 0):.3g}: allow more {more}."


def solution_of(
    goal: Confidence,
    trial: Trial,
    runner: Runner,
    sampled: float | None = None,
    interrupted: bool = False,
) -> Solution:
    problem, first = goal.problem, trial.bracket
    expansion = summed(problem, _terms(trial))
    earned, bound = scaled(first.lower.estimate(), problem.sign), expansion.bounds[-1]
    below, above = goal.margins(trial, trial.blocks, 0)
    low, high = sorted((earned.mean - problem.sign * below, bound.mean + problem.sign * above))
    doubt = reliability.doubt(problem, first.diagnostics)
    if doubt and doubt.unseen:
        low, high = -math.inf, math.inf
    if doubt:
        note = doubt.reason
    elif interrupted:
        note = "The run was interrupted."
    else:
        note = (
            ""
            if high - low <= goal.target(trial)
            else _limit(goal, trial, high - low, runner.timed, sampled)
        )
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
        paths=int(first.lower.blocks) * trial.kernels[0].paths,
        seconds=time.monotonic() - runner.started,
    )


def unsolved(goal: Confidence, runner: Runner, value: float, note: str) -> Solution:
    """The result for a problem on which no sample can say anything."""
    problem, unknown = goal.problem, Estimate(value, math.inf)
    blank = Fit(problem, ValueTable.blank(default_approximator(problem), problem.steps))
    expansion = Expansion(stacked([unknown]), stacked([unknown]))
    seconds = time.monotonic() - runner.started
    return Solution(
        value,
        (-math.inf, math.inf),
        unknown,
        unknown,
        expansion,
        blank,
        False,
        False,
        note,
        goal.level,
        0,
        seconds,
    )
