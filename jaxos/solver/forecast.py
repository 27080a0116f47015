"""What a pilot says of longer runs. Nothing here runs a kernel or reads the clock."""

import bisect
import dataclasses
import math
from collections.abc import Sequence

import numpy as np

from jaxos.batching.chunks import Kernel
from jaxos.solver import tuning
from jaxos.solver.trial import Goal, Trial

_PRECISION = 1.02  # The factor to which a forecast of work is found.


def rounding_width(goal: Goal, trial: Trial) -> float:
    """The part of the width that no number of paths would remove, beside the gap."""
    unlimited = np.full(len(trial.kernels), tuning.UNLIMITED_WORK)
    return sum(goal.margins(trial, unlimited, 1))


@dataclasses.dataclass(frozen=True)
class Forecast:
    """Forecasts for the `attempt`-th run on fresh keys, with `left` operations to spend."""

    goal: Goal
    attempt: int
    left: float

    def width(self, trial: Trial, work: float) -> float:
        """The width to expect from `work` more, with the gap a standard error on the safe side."""
        gap_error = trial.bracket.gap.deviation / math.sqrt(trial.bracket.gap.blocks)
        work += trial.kept_work
        blocks = np.maximum(work * trial.blocks_per_work() / tuning.SLACK, 2)
        return max(trial.gap, 0) + gap_error + sum(self.goal.margins(trial, blocks, self.attempt))

    def narrowest(self, trial: Trial) -> float:
        """The width to expect from all the work that is left."""
        return self.width(trial, max(self.left, 1))

    def needed(self, trial: Trial, width: float) -> float:
        """The least work that should give `width`, or infinity. It bisects on a log scale.

        No run has less than `LEAST_BLOCKS`, so the answer is not sought below that.
        """
        least = trial.work * min(tuning.LEAST_BLOCKS / trial.bounds_blocks, 1)
        works = np.exp(np.arange(*np.log([least, tuning.UNLIMITED_WORK, _PRECISION])))
        place = bisect.bisect(works, False, key=lambda work: self.width(trial, work) <= width)
        return float(np.append(works, math.inf)[place])

    def aim(self, trial: Trial) -> float:
        """The goal's target, unless rounding alone rules it out."""
        rounding = rounding_width(self.goal, trial)
        target = self.goal.target(trial)
        if target > tuning.SLACK * rounding:
            return target
        return max(target, tuning.ABOVE_ROUNDING * rounding)

    def needed_for_aim(self, trial: Trial) -> float:
        return self.needed(trial, self.aim(trial))

    def reachable(self, trial: Trial) -> bool:
        """Whether the work that is left should reach the aim."""
        return self.needed_for_aim(trial) <= self.left

    def most_saving(self, trial: Trial, kernels: Sequence[Kernel]) -> float:
        """The most work that other `kernels` could save: if their martingale were perfect."""
        perfect = trial.with_perfect_martingale(kernels[0])
        width = max(self.aim(trial), self.narrowest(trial))
        return min(self.needed_for_aim(trial), self.left) - self.needed(perfect, width)

    def better(self, new: Trial, old: Trial) -> bool:
        """Whether `new` reaches the target sooner or, where `old` cannot, ends narrower.

        Before that comes whether it has seen enough of the payoff to be trusted.
        """
        if self.goal.growth(new) or self.goal.growth(old):
            return not self.goal.growth(new)
        target = self.goal.target(old)
        needed = self.needed(old, target)
        if needed <= max(self.left, 1):
            return self.needed(new, target) < needed
        return self.narrowest(new) < tuning.REAL_GAIN * self.narrowest(old)

    def _wanted_work(self, trial: Trial) -> float:
        """Enough to see a rare payoff, or else for the aim, or else all that would still narrow."""
        needed = self.goal.growth(trial) * trial.work or self.needed_for_aim(trial)
        if needed > self.left and not self.goal.growth(trial):
            needed = self.needed(trial, tuning.SLACK * self.width(trial, tuning.UNLIMITED_WORK))
        return min(needed, self.left)

    def next_work(self, trial: Trial) -> float:
        """The work for the next run on fresh keys.

        A small run misjudges the variance and the gap, so a far longer one is first tried at a
        tenth of its size.
        """
        wanted = self._wanted_work(trial)
        is_leap = wanted > tuning.TRUSTED_GROWTH * trial.work and not self.goal.growth(trial)
        return wanted / 10 if is_leap else wanted

    def could_do_better(self, trial: Trial) -> bool:
        """Whether another run is worth making. If it too must miss the aim, it has to double."""
        least_gain = 1 if self.reachable(trial) and not self.goal.growth(trial) else 2
        has_keys_left = trial.bounds_blocks < tuning.MOST_BLOCKS
        return (
            has_keys_left and trial.kept_work + self._wanted_work(trial) > least_gain * trial.work
        )
