"""The goal of `solve`: a Student interval, and the `Solution` that a run gives."""

import dataclasses
import functools
import math
import time

from jaxos import checks
from jaxos.batching.runner import Runner
from jaxos.expansion.bounds import BoundsKernel, rounding
from jaxos.expansion.expanding import Expansion, summed
from jaxos.fitting.control_variate import ControlVariate
from jaxos.fitting.registry import default_approximator
from jaxos.fitting.result import Fit
from jaxos.fitting.value_function import ValueTable
from jaxos.kinds import reliability
from jaxos.kinds.registry import kind_of
from jaxos.kinds.tails import truncation_error
from jaxos.sampling.estimate import Estimate, Moments, partial_sums, scaled, stacked
from jaxos.solver.solution import Solution
from jaxos.solver.trial import PerTerm, Setting, Trial
from jaxos.tracing.checked import CheckedProblem
from jaxos.tracing.source import numbers

DEFAULT_RTOL = 1e-3
_NORMAL_KURTOSIS = 3
_LONG_TAIL_KURTOSIS = 10  # From this kurtosis of a block on, a note blames the tail.
# The end of the noise is probed only where it may count, since that takes a program: from this
# kurtosis of plain rewards on, or once shifted paths find this share of the target at the edge.
_FAR_TAIL_KURTOSIS = 100
_NEGLIGIBLE_TAIL = 0.01
_FLOOR_LIMITS = 6  # A note blames a floor of the margins if the width is within this many of it.


@dataclasses.dataclass(frozen=True)
class Confidence:
    """Student intervals at `level`, with floors for what a sample cannot show.

    The target is a width of `tol`, or of `rtol` times the value, whichever is larger.
    """

    problem: CheckedProblem
    tol: float
    rtol: float
    level: float

    @staticmethod
    def of(
        problem: CheckedProblem, tol: float | None, rtol: float | None, confidence: float
    ) -> "Confidence":
        """From a user's arguments."""
        if tol is None and rtol is None:
            rtol = DEFAULT_RTOL
        return Confidence(
            problem,
            rtol=0.0 if rtol is None else checks.positive("rtol", rtol),
            tol=0.0 if tol is None else checks.positive("tol", tol),
            level=checks.probability("confidence", confidence),
        )

    @property
    def allows_importance_sampling(self) -> bool:
        return kind_of(self.problem).expandable

    def rounds(self, values: ValueTable) -> int:
        return values.approximator.first_rounds(self.problem)

    def kernel(self, setting: Setting) -> BoundsKernel:
        problem = self.problem
        points = setting.values.approximator.inner_points(problem)
        control_variate = ControlVariate.of(problem, setting.values, setting.rounds, points)
        block = int(min(control_variate.block(problem), kind_of(problem).largest_block))
        return BoundsKernel(problem, control_variate, block, drift_shift=setting.drift_shift)

    def target(self, trial: Trial) -> float:
        return self._asked_width(trial)

    def _asked_width(self, trial: Trial) -> float:
        value = trial.bracket.lower.mean + trial.gap / 2
        return max(self.tol, self.rtol * abs(value))

    def margins(self, trial: Trial, blocks: PerTerm, attempt: int) -> tuple[float, float]:
        growth = blocks / trial.blocks
        lower = _error_after(trial.bracket.lower, growth[0])
        terms = [_error_after(*pair) for pair in zip(trial.terms, growth, strict=True)]
        upper = partial_sums(stacked(terms))[-1]
        least = self._unseen_error(trial, blocks[0])
        lower_tail, *upper_tails = map(
            self._long_tail_error, [trial.bracket.lower, *trial.terms], [blocks[0], *blocks]
        )
        unsampled = rounding(self.problem, trial.bracket) + self.truncation(trial)
        below = max(self._half_width(lower) + lower_tail, least) + unsampled
        above = max(self._half_width(upper) + math.hypot(*upper_tails), least) + unsampled
        return float(below), float(above)

    def _half_width(self, error: Estimate) -> float:
        _, high = error.interval(self.level)
        return high

    def _long_tail_error(self, moments: Moments, blocks: float) -> float:
        """What a few large blocks add to Student's margin, as the range does in Bernstein's bound.

        A sample with too few of them has both its mean and its variance off, so Student's interval
        misses most when it is narrowest. It is also just then that a run meets its target.
        """
        size = moments.deviation * math.sqrt(_excess_kurtosis(moments))  # Of such a block.
        return -math.log((1 - self.level) / 2) * size / blocks

    def truncation(self, trial: Trial) -> float:
        """What the end of the noise cuts off, if this run can have come near that end."""
        if shifted := trial.bracket.cross_entropy:
            # The large rewards at the edge outweigh those beyond it.
            is_near = shifted.edge.mean.sum() > _NEGLIGIBLE_TAIL * self._asked_width(trial)
        else:
            is_near = _excess_kurtosis(trial.bracket.diagnostics.rewards) > _FAR_TAIL_KURTOSIS
        return self._truncation_error if is_near and numbers(self.problem).any() else 0.0

    @functools.cached_property
    def _truncation_error(self) -> float:
        return float(truncation_error(self.problem))

    def _unseen_error(self, trial: Trial, blocks: float) -> float:
        """What states too rare to be in a sample of `blocks` could add to a bound.

        A good fit leaves almost no variance, so such states can outweigh it. The fit may be wrong
        there by as much as rewards differ, and by more where they have long tails.
        """
        rewards = trial.bracket.diagnostics.rewards
        long_tails = _excess_kurtosis(rewards) / 4
        spread = rewards.deviation * math.sqrt(1 / trial.bounds_kernel.paths + long_tails)
        # An event that so many blocks all missed has a chance of at most -log(1 - level) / blocks.
        return -math.log(1 - self.level) * spread / blocks

    def growth(self, trial: Trial) -> float:
        doubt = reliability.doubt(self.problem, trial.bracket.diagnostics)
        return doubt.growth if doubt else 0


def _excess_kurtosis(moments: Moments) -> float:
    """That of a block, or 0 if its tails are no longer than a normal law's."""
    events = float(moments.events)
    return max(moments.blocks / events - _NORMAL_KURTOSIS, 0) if events else 0.0


def _error_after(moments: Moments, growth: float) -> Estimate:
    """The error of a mean, as an estimate of 0, if its sample grew by the factor `growth`."""
    now = moments.estimate()
    return Estimate(0.0, stderr=now.stderr / math.sqrt(growth), dof=max(now.dof * growth, 1))


def solution_of(
    goal: Confidence,
    trial: Trial,
    runner: Runner,
    inner_share: float | None = None,
    interrupted: bool = False,
) -> Solution:
    """What `trial` shows, in the user's sign. `inner_share` is as in `Search`."""
    problem = goal.problem
    expansion = summed(problem, [moments.estimate() for moments in trial.terms])
    earned = scaled(trial.bracket.lower.estimate(), problem.sign)
    dual = expansion.bounds[-1]
    below, above = goal.margins(trial, trial.blocks, attempt=0)
    low, high = sorted((earned.mean - problem.sign * below, dual.mean + problem.sign * above))

    doubt = reliability.doubt(problem, trial.bracket.diagnostics)
    if doubt:
        note = doubt.reason
    elif interrupted:
        note = "The run was interrupted."
    elif high - low <= goal.target(trial):
        note = ""
    else:
        resource = "seconds" if runner.timed else "max_work"
        cause = _cause_of_miss(goal, trial, high - low, resource, inner_share)
        note = f"{missed_target(high - low, goal.target(trial))} {cause}"

    return Solution(
        value=(earned.mean + dual.mean) / 2,
        interval=(-math.inf, math.inf) if doubt and doubt.unseen else (low, high),
        lower=dual if problem.minimize else earned,
        upper=earned if problem.minimize else dual,
        expansion=expansion,
        fit=Fit(problem, trial.setting.values),
        converged=not note,
        reliable=doubt is None,
        note=note,
        confidence=goal.level,
        paths=int(trial.bracket.lower.blocks) * trial.bounds_kernel.paths,
        seconds=time.monotonic() - runner.started,
    )


def unsolved(goal: Confidence, runner: Runner, value: float, note: str) -> Solution:
    """The result for a problem on which no sample can say anything."""
    problem = goal.problem
    unknown = Estimate(value, stderr=math.inf)
    return Solution(
        value=value,
        interval=(-math.inf, math.inf),
        lower=unknown,
        upper=unknown,
        expansion=Expansion(stacked([unknown]), stacked([unknown])),
        fit=Fit(problem, ValueTable.blank(default_approximator(problem), problem.steps)),
        converged=False,
        reliable=False,
        note=note,
        confidence=goal.level,
        paths=0,
        seconds=time.monotonic() - runner.started,
    )


def missed_target(width: float, target: float) -> str:
    return f"The width is {width:.3g}, and the target {target:.3g}."


def _cause_of_miss(
    goal: Confidence, trial: Trial, width: float, resource: str, inner_share: float | None
) -> str:
    """What keeps the interval wide, and the way out. `resource` is the argument that ran out."""
    if _FLOOR_LIMITS * goal.truncation(trial) >= width:
        return "The reward has a tail beyond the rarest noise that can be drawn, which limits it."
    if _FLOOR_LIMITS * rounding(goal.problem, trial.bracket) >= width:
        on_tpu = goal.problem.platform == "tpu"
        remedy = "run on a CPU or GPU" if on_tpu else "switch on jax_enable_x64"
        return f"Rounding limits it: {remedy}, or take large constants out of the reward."
    if not goal.tol and abs(trial.bracket.lower.mean) < width:
        return "The value may be 0, where no relative width can be met: give tol."
    if trial.gap > width / 2:
        return _cause_of_gap(trial.gap, resource, inner_share)
    rewards = trial.bracket.diagnostics.rewards
    if rewards.events > 0 and rewards.blocks > _LONG_TAIL_KURTOSIS * rewards.events:
        return f"Sampling noise from a long tail limits it: allow more {resource}."
    gap = max(trial.gap, 0)
    return f"Sampling noise limits it, with a gap of only {gap:.3g}: allow more {resource}."


def _cause_of_gap(gap: float, resource: str, inner_share: float | None) -> str:
    limit = f"The gap between the bounds limits it, at {gap:.3g}"
    better_fit = f"give better features, or more {resource}"
    if inner_share is None:
        return f"{limit}: {better_fit}."
    evidence = f"A pilot with more inner samples put their share at {inner_share:.0%}"
    if inner_share > 0.5:
        return (
            f"{limit}. {evidence}, so the cause is the error of the inner means: "
            f"allow more {resource}, or draw fewer numbers in a step."
        )
    return f"{limit}. {evidence}, so the cause is the fit: {better_fit}."
