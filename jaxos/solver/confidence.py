"""The goal of `solve`: a Student interval."""

import dataclasses
import functools
import math

from jaxos import checks, core
from jaxos.expansion.bounds import BoundsKernel, rounding
from jaxos.fitting.exactness import chance_of_error
from jaxos.fitting.value_function import ValueTable
from jaxos.kinds import reliability
from jaxos.kinds.tails import truncation_error
from jaxos.sampling.estimate import Estimate, Moments, partial_sums, stacked
from jaxos.solver.trial import PerTerm, Setting, Trial
from jaxos.tracing.checked import CheckedProblem
from jaxos.tracing.source import numbers

DEFAULT_RTOL = 1e-3
_NORMAL_KURTOSIS = 3
# The end of the noise is probed only where it may count, since that takes a program: from this
# kurtosis of plain rewards on, or once shifted paths find this share of the target at the edge.
_FAR_TAIL_KURTOSIS = 100
_NEGLIGIBLE_TAIL = 0.01


@dataclasses.dataclass(frozen=True)
class Confidence:
    """Student intervals at `level`, with floors for what a sample cannot show.

    The target is a width of `tol`, or of `rtol` times the value, whichever is larger.
    """

    problem: CheckedProblem
    tol: float
    rtol: float
    level: float
    extends_runs = True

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
        return self.problem.decisions.can_shift

    def kernel(self, setting: Setting) -> BoundsKernel:
        method, values, depth, shift = setting
        return core.bounds_kernel(self.problem, method, values, shift, depth)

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
        missed = -math.log(1 - self.level) / blocks
        return spread * min(missed, trial.bounds_kernel.paths * self._chance_of_error(trial))

    def _chance_of_error(self, trial: Trial) -> float:
        values = trial.setting.values
        if id(values) not in self._chances:  # The values are kept, so that their id is not reused.
            self._chances[id(values)] = (values, chance_of_error(self.problem, values))
        return self._chances[id(values)][1]

    @functools.cached_property
    def _chances(self) -> dict[int, tuple[ValueTable, float]]:
        return {}

    def doubt(self, trial: Trial) -> reliability.Doubt | None:
        """Why its sample supports no interval. An exact fit needs none of the rare payoffs."""
        if self._chance_of_error(trial) == 0:
            return None
        return reliability.doubt(self.problem, trial.bracket.diagnostics)

    def growth(self, trial: Trial) -> float:
        doubt = self.doubt(trial)
        return doubt.growth if doubt else 0


def _excess_kurtosis(moments: Moments) -> float:
    """That of a block, or 0 if its tails are no longer than a normal law's."""
    events = float(moments.events)
    return max(moments.blocks / events - _NORMAL_KURTOSIS, 0) if events else 0.0


def _error_after(moments: Moments, growth: float) -> Estimate:
    """The error of a mean, as an estimate of 0, if its sample grew by the factor `growth`."""
    now = moments.estimate()
    return Estimate(0.0, stderr=now.stderr / math.sqrt(growth), dof=max(now.dof * growth, 1))
