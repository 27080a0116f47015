"""The runs of one search: small pilots that compare settings, and the long runs that follow."""

import math
import time
from concurrent import futures
from typing import NamedTuple

import numpy as np

from jaxos import limits
from jaxos.aliases import KeyData, Statistic
from jaxos.batching.chunks import Kernel
from jaxos.batching.runner import Interrupted, Runner
from jaxos.expansion.bounds import BoundsKernel
from jaxos.expansion.term import Term
from jaxos.sampling import streams
from jaxos.sampling.estimate import Moments
from jaxos.solver import tuning
from jaxos.solver.budget import Budget
from jaxos.solver.trial import Goal, PerTerm, Setting, Trial, work_per_block
from jaxos.tracing.checked import CheckedProblem


class _Identity(NamedTuple):
    """Tells settings apart. A kept trial keeps its setting alive, so no `id` here is reused."""

    values: int
    drift_shift: int
    rounds: int
    depth: int

    @staticmethod
    def of(setting: Setting) -> "_Identity":
        return _Identity(id(setting.values), id(setting.drift_shift), setting.rounds, setting.depth)


def _deeper_kernel(bounds: BoundsKernel, depth: int) -> Kernel:
    """The kernel for the `depth`-th term, from the second on."""
    inner = (tuning.NESTED_INNER_PATHS,) * (depth - 1)
    return Term(bounds.problem, bounds.control_variate, inner, 1)


class Pilots:
    """Runs settings, and charges them to `budget`. A pilot usually has at most `most_blocks`.

    Attributes:
        latest: The trial to report if the user interrupts, or None if there is none yet.
    """

    def __init__(
        self,
        problem: CheckedProblem,
        key: KeyData,
        goal: Goal,
        runner: Runner,
        budget: Budget,
        most_blocks: int,
    ) -> None:
        self._problem = problem
        self._key = key
        self._goal = goal
        self._runner = runner
        self._budget = budget
        self._most_blocks = most_blocks
        self._largest: dict[_Identity, Trial] = {}  # Of the runs of each setting.
        self._blocks_for_rare_payoff = 0.0
        self.latest: Trial | None = None

    def kernels(self, setting: Setting) -> list[Kernel]:
        """The kernel for both bounds, and then one for each deeper term."""
        bounds = self._goal.kernel(setting)
        deeper = [_deeper_kernel(bounds, depth) for depth in range(2, setting.depth + 1)]
        return [bounds, *deeper]

    def blocks(self, setting: Setting, most_work: float = tuning.MOST_PILOT_WORK) -> PerTerm:
        """The size of a pilot. It has fewer than `LEAST_PATHS` only if they pass `most_work`."""
        bounds = self._goal.kernel(setting)
        blocks_per_work = limits.usual(1, self._problem.platform) / bounds.cost().work
        enough = min(tuning.LEAST_PATHS / bounds.paths, most_work * blocks_per_work)
        usual = max(tuning.PILOT_WORK * blocks_per_work, enough, tuning.LEAST_BLOCKS)
        first = max(min(usual, self._most_blocks), self._blocks_for_rare_payoff)
        deeper = [2 * tuning.LEAST_BLOCKS] * (setting.depth - 1)
        return np.array([first, *deeper])

    def work(self, setting: Setting) -> float:
        """What a pilot would cost."""
        return float(self.blocks(setting) @ work_per_block(self.kernels(setting)))

    def enlarge(self, blocks: float) -> None:
        """Give every later run at least `blocks`, so that it sees a rare payoff."""
        self._blocks_for_rare_payoff = blocks

    def prepare(self, setting: Setting) -> None:
        """Start to compile the bounds for a pilot of any setting of this shape."""
        self._runner.prepare(self._goal.kernel(setting), math.ceil(self.blocks(setting)[0]))

    def pilot(self, setting: Setting, rival: Trial | None = None) -> Trial:
        """A small run, to be compared with `rival`. An earlier run serves if it is as large.

        All pilots follow the same outer paths, which sharpens the comparison. With the same fit,
        more paths than the rival's would add little to it.
        """
        blocks = self.blocks(setting)
        if rival and setting.values is rival.setting.values:
            blocks[0] = min(blocks[0], rival.bounds_blocks)
        trial = self._largest.get(_Identity.of(setting))
        if trial is None or trial.bounds_blocks < blocks[0]:
            trial = self._measure(setting, blocks, name="pilot", stream="pilot")
        return trial.with_diagnostics_of(rival) if rival else trial

    def extend(self, trial: Trial, work: float, *, name: str, stream: str) -> Trial:
        """A run of `trial`'s setting with about `work` operations.

        `name` labels its progress. A `stream` that was not used before gives it fresh keys.
        """
        least = self.blocks(trial.setting, most_work=math.inf)
        blocks = np.clip(work * trial.blocks_per_work(), least, tuning.MOST_BLOCKS)
        self.latest = self._measure(trial.setting, blocks, name=name, stream=stream)
        return self.latest

    def _measure(self, setting: Setting, blocks: PerTerm, *, name: str, stream: str) -> Trial:
        kernels = self.kernels(setting)
        self._compile(kernels, blocks)
        started = time.monotonic()

        def average(term: int, name: str) -> Statistic:
            key = streams.derive(self._key, f"{stream} {term}")
            count = math.ceil(blocks[term])
            return self._runner.average(name, kernels[term], key, count, tuning.LEAST_BLOCKS)

        # The deepest term goes first, so that a deadline cuts the cheapest part short.
        deeper: list[Moments] = []
        for term in reversed(range(1, len(kernels))):
            deeper.insert(0, average(term, f"L_{term + 1}").estimand)
        try:
            trial = Trial(setting, kernels, average(0, name), deeper)
        except Interrupted as interrupt:
            if interrupt.partial:
                self._keep_if_larger(Trial(setting, kernels, interrupt.partial, deeper))
            raise
        self._remember(trial)
        self._budget.spend(trial.work)
        self._budget.record_speed(trial.work, time.monotonic() - started)
        return trial

    def _remember(self, trial: Trial) -> None:
        identity = _Identity.of(trial.setting)
        known = self._largest.get(identity)
        if known is None or trial.bounds_blocks > known.bounds_blocks:
            self._largest[identity] = trial

    def _compile(self, kernels: list[Kernel], blocks: PerTerm) -> None:
        """Compile side by side and wait, so that a run's speed is measured without it."""
        programs = [
            self._runner.prepare(kernel, count)
            for kernel, count in zip(kernels, np.ceil(blocks), strict=True)
        ]
        # An error is left for the run itself, which tries a smaller batch if memory ran out.
        futures.wait(programs)

    def _keep_if_larger(self, unfinished: Trial) -> None:
        to_beat = self.latest.bounds_blocks if self.latest else tuning.LEAST_BLOCKS
        if unfinished.bounds_blocks > to_beat:
            self.latest = unfinished
