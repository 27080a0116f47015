"""What a pilot run says of longer ones. These are pure functions: they run nothing and read no clock."""

import dataclasses
import math

import numpy as np

from jaxos.solver.trial import Goal, Trial

ENDLESS_WORK = 1e20  # Enough to leave no sampling error.
_RESERVE = 1.2  # A run is made this much longer than its forecast, so that it seldom just misses.
_PRECISION = 1.02  # Of a forecast of work.
_REAL_GAIN = 0.97  # Two pilots differ by some per cent by chance, so a smaller gain in width is not believed.
_NEARLY_ALL = (
    1.15  # Out of reach of the target, work stops this close to the least width that it could give.
)
_CLEAR_OF_ROUNDING, _ABOVE_ROUNDING = (
    1.2,
    3,
)  # A target not clear of the rounding floor gives way to one above it.


@dataclasses.dataclass(frozen=True)
class Forecast:
    """For the run on fresh keys that is the `attempt`-th, with `left` operations to spend."""

    goal: Goal
    attempt: int
    left: float

    def width(self, trial: Trial, work: float) -> float:
        """The width to expect from `work`, with the gap taken one standard error on the safe side."""
        gap = max(trial.gap, 0) + trial.bracket.gap.deviation / math.sqrt(trial.blocks[0])
        return gap + sum(
            self.goal.margins(trial, np.maximum(work * trial.shares() / _RESERVE, 2), self.attempt)
        )

    def needed(self, trial: Trial, width: float) -> float:
        """The least work that should give `width`, or infinity."""
        low, high = 1.0, ENDLESS_WORK
        if self.width(trial, high) > width:
            return math.inf
        while high > _PRECISION * low:
            middle = math.sqrt(low * high)
            low, high = (middle, high) if self.width(trial, middle) > width else (low, middle)
        return high

    def aim(self, trial: Trial) -> float:
        """The target, unless rounding alone rules it out."""
        floor = sum(self.goal.margins(trial, np.full(len(trial.kernels), 1e30), 1))
        target = self.goal.target(trial)
        return (
            target if target > _CLEAR_OF_ROUNDING * floor else max(target, _ABOVE_ROUNDING * floor)
        )

    def reachable(self, trial: Trial) -> bool:
        return self.needed(trial, self.aim(trial)) <= self.left

    def saving(self, trial: Trial) -> float:
        """The most work that a better martingale could save."""
        aim = self.aim(trial)
        if (needed := self.needed(trial, aim)) > self.left:
            needed, aim = self.left, self.width(trial, max(self.left, 1))
        return needed - self.needed(trial.ideal(), aim)

    def better(self, new: Trial, old: Trial) -> bool:
        """Whether `new` reaches the target sooner or, where `old` cannot reach it, ends narrower."""
        left, target = max(self.left, 1), self.goal.target(old)
        if (needed := self.needed(old, target)) <= left:
            return self.needed(new, target) < needed
        return self.width(new, left) < _REAL_GAIN * self.width(old, left)

    def size(self, trial: Trial) -> float:
        """The work for the next run: enough for the target, or else all that would still narrow the interval."""
        needed = self.needed(trial, self.aim(trial))
        if needed > self.left:
            needed = self.needed(trial, _NEARLY_ALL * self.width(trial, ENDLESS_WORK))
        return min(max(needed, self.goal.growth(trial) * trial.work), self.left)
