"""The driver's runs of the bounds: pilots that compare settings, and attempts at a result."""

import dataclasses
import math
import time

import numpy as np

from jaxos import limits
from jaxos.aliases import KeyData, Statistic
from jaxos.batching.chunks import Kernel
from jaxos.batching.compiling import Compiling
from jaxos.batching.runner import Interrupted, Runner
from jaxos.expansion.bounds import BoundsKernel
from jaxos.expansion.term import Term
from jaxos.sampling import streams
from jaxos.sampling.estimate import Moments
from jaxos.solver import tuning
from jaxos.solver.budget import Budget
from jaxos.solver.history import Log
from jaxos.solver.trial import Goal, PerTerm, Setting, Trial, work_per_block

_NESTED_INNER_PATHS = 16  # The conditioned paths for each nested level past the first.


def _deeper_kernel(bounds: BoundsKernel, depth: int) -> Kernel:
    """The kernel for the `depth`-th term, from the second on."""
    return Term(
        bounds.problem.without_forbidding(),
        bounds.control_variate,
        (_NESTED_INNER_PATHS,) * (depth - 1),
        1,
    )


class Pilots:
    """Runs settings, and charges them to `budget`. A pilot usually has at most `most_blocks`.

    Attributes:
        best: The largest run of the best setting so far, or None if there is none yet.
        attempts: The runs on fresh keys that have been started.
        log: A row for each finished run.
    """

    def __init__(
        self, key: KeyData, goal: Goal, runner: Runner, budget: Budget, most_blocks: int
    ) -> None:
        self.goal = goal
        self.best: Trial | None = None
        self.attempts = 0
        self.log = Log(budget, runner.shows_progress)
        self._key = key
        self._runner = runner
        self._budget = budget
        self._most_blocks = most_blocks
        self._blocks_for_rare_payoff = 0.0
        self._trials: list[Trial] = []

    def kernels(self, setting: Setting) -> list[Kernel]:
        """The kernel for both bounds, and then one for each deeper term."""
        bounds = self.goal.kernel(setting)
        deeper = [_deeper_kernel(bounds, depth) for depth in range(2, setting.depth + 1)]
        return [bounds, *deeper]

    def blocks(self, setting: Setting) -> PerTerm:
        """The size of a pilot."""
        bounds = self.goal.kernel(setting)
        work = self._runner.grain * limits.usual(tuning.PILOT_WORK, bounds.problem.platform)
        affordable = work / bounds.cost().work
        usual = max(affordable, self._least_blocks(bounds))
        first = max(min(usual, self._most_blocks), self._blocks_for_rare_payoff)
        return np.array([first, *[2 * tuning.LEAST_BLOCKS] * (setting.depth - 1)])

    @staticmethod
    def _least_blocks(bounds: BoundsKernel) -> int:
        return max(limits.ceil_div(tuning.LEAST_PATHS, bounds.paths), tuning.LEAST_BLOCKS)

    def work(self, setting: Setting) -> float:
        """What a pilot would cost."""
        return float(self.blocks(setting) @ work_per_block(self.kernels(setting)))

    def of_fit(self, setting: Setting) -> list[Trial]:
        """The runs so far with the values, the depth and the shift of `setting`."""
        return [
            trial
            for trial in self._trials
            if trial.setting.values is setting.values
            and trial.setting.shift is setting.shift
            and trial.setting.depth == setting.depth
        ]

    def has_run(self, setting: Setting) -> bool:
        return any(trial.setting.method == setting.method for trial in self.of_fit(setting))

    def rival(self, pilot: Trial) -> Trial:
        """What `pilot` must beat: the best run or, if they share their fit, that run's own pilot.

        A longer run has met more of the fit's rare errors, and beside it any pilot looks good.
        """
        best = self.best
        assert best is not None
        alike = [each for each in self.of_fit(pilot.setting) if each.setting is best.setting]
        return alike[0].with_diagnostics_of(best) if alike else best

    def prepare(self, setting: Setting) -> Compiling:
        """Start to compile the bounds for a pilot of any setting of this shape."""
        return self._runner.prepare(self.goal.kernel(setting), math.ceil(self.blocks(setting)[0]))

    def pilot(self, setting: Setting) -> Trial:
        """A small run. All pilots follow the same outer paths, which sharpens their comparison."""
        trial = self._measure(setting, self.blocks(setting), stream="pilot", name="pilot")
        self.record(trial, stage="pilot")
        if self.best is None or self.best.setting.shift is not setting.shift:
            return trial
        return trial.with_diagnostics_of(self.best)

    def attempt(self, work: float) -> Trial:
        """A run of the best setting on fresh keys, with about `work` operations.

        It adds to the last such run where it may. To drop a run that came out wide would waste it,
        and favour the runs that missed the rare large values.
        """
        best = self.best
        assert best is not None
        self.attempts += 1
        blocks = np.clip(
            work * best.blocks_per_work(), self.blocks(best.setting), tuning.MOST_BLOCKS
        )
        if self.goal.growth(best):  # Later pilots must be as large, to see the payoff.
            self._blocks_for_rare_payoff = blocks[0]
        fresh = self._measure(best.setting, blocks, f"attempt {self.attempts}", name="bounds")
        self.best = dataclasses.replace(fresh.after(best), extensible=self.goal.extends_runs)
        self.record(self.best, stage="run")
        return self.best

    def _measure(self, setting: Setting, blocks: PerTerm, stream: str, name: str) -> Trial:
        kernels = self.kernels(setting)
        self._runner.wait(map(self._runner.prepare, kernels, np.ceil(blocks)))
        started = time.monotonic()
        least = self._least_blocks(self.goal.kernel(setting))

        def average(term: int, name: str) -> Statistic:
            key = streams.derive(self._key, f"{stream} {term}")
            count = math.ceil(blocks[term])
            return self._runner.average(name, kernels[term], key, count, least)

        # The deepest term goes first, so that a deadline cuts the cheapest part short.
        deeper: list[Moments] = []
        for term in reversed(range(1, len(kernels))):
            deeper.insert(0, average(term, f"L_{term + 1}").estimand)
        try:
            trial = Trial(setting, kernels, average(0, name), deeper)
        except Interrupted as interrupt:
            to_beat = self.best.bounds_blocks if self.best else tuning.LEAST_BLOCKS
            if interrupt.partial and interrupt.partial.lower.blocks > to_beat:
                self.best = Trial(setting, kernels, interrupt.partial, deeper)
            raise
        self._budget.spend(trial.work, started)
        return trial

    def width(self, trial: Trial) -> float:
        """That of its interval, were it the latest attempt."""
        return trial.gap + sum(self.goal.margins(trial, trial.blocks, self.attempts))

    def record(self, trial: Trial, stage: str) -> None:
        self._trials.append(trial)
        self.log.add(trial, stage, self.width(trial))
