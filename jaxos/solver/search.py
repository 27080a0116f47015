"""Chooses the sizes that reach a width for the least work.

Pilot runs compare settings: more one-step samples, a better fit, a deeper level. The result always comes from a
run on fresh keys whose size was fixed beforehand. Choices rest on counted work and not on the clock, so that a
key decides the result, unless there is a deadline.
"""

import math
import time
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxos.batching.runner import Interrupted, Runner
from jaxos.bounds import GAP
from jaxos.core import limits, sobol, streams
from jaxos.core.problem import Problem
from jaxos.solver.trial import Goal, Setting, Trial
from jaxos.term import Term
from jaxos.warm_start.effort import HIDDEN, RUNGS, effort_at
from jaxos.warm_start.training import Training
from jaxos.warm_start.values import Values, architecture

# The operations that a run may spend with no target, and with one.
USUAL_WORK, TARGET_WORK = 3e11, 2e12
_INNER = 16  # Conditioned paths for each level past the first.
_DEEPEST = 3
_ATTEMPTS = 6
_LEAST_BLOCKS = 64
_UNDOES = {"more samples": "fewer samples", "fewer samples": "more samples"}


class Search:
    """Finds an interval for an admitted `problem`, with about `budget` operations."""

    def __init__(
        self,
        problem: Problem,
        key: streams.Words,
        goal: Goal,
        runner: Runner,
        budget: float,
        values: Values | None = None,
        depth: int | None = None,
    ) -> None:
        self._problem, self._key, self._goal, self._runner, self._budget = problem, key, goal, runner, budget
        self._given, self._depth = values, depth
        self._network = values.network if values else architecture(problem, HIDDEN)
        self._rung, self._spent, self._rate = 0, 0.0, math.inf
        self._rare_blocks = 0.0
        self._pilots: dict[tuple[float, ...], Trial] = {}
        self.attempts = 0  # The runs on fresh keys so far.
        self.latest: Trial | None = None

    def _training(self) -> Training:
        effort = effort_at(self._rung, self._problem, self._network, self._runner.memory)
        return Training(self._problem, self._network, effort)

    def _kernels(self, setting: Setting, design: Callable[[int, int], sobol.Design] = sobol.design) -> list[Any]:
        bounds = self._goal.kernel(setting.values, setting.rounds, design)
        return [bounds, *(Term(bounds.problem, bounds.warm_start, (_INNER,) * k, 1) for k in range(1, setting.depth))]

    def check(self, max_work: float) -> None:
        """Refuse, before anything is compiled, a problem whose first interval is out of reach."""
        if self._given is None:
            self._training().check(self._runner, max_work)
        blank = Setting(Values.blank(self._network, 0), self._goal.rounds, self._depth or 1)
        kernels = self._kernels(blank, sobol.blank)
        work = 2 * _LEAST_BLOCKS * sum(kernel.cost().work for kernel in kernels)
        limits.check_work("The first interval", work, max_work, "Use fewer steps or a lower depth")
        for kernel in kernels:
            self._runner.width(kernel.cost())

    def _fit(self) -> Values:
        training = self._training()
        values = training.run(self._runner, streams.derive(self._key, f"fit {self._rung}"))
        self._spent += training.work
        self._rung += 1
        return values

    def _measure(self, name: str, setting: Setting, blocks: np.ndarray, purpose: str) -> Trial:
        kernels, samples = self._kernels(setting), []
        for kernel in kernels:
            self._runner.prepare(kernel).result()
        started = time.monotonic()
        # The deeper terms go first, so that a deadline cuts the cheapest part short.
        for k in reversed(range(len(kernels))):
            key, count = streams.derive(self._key, f"{purpose} {k}"), math.ceil(blocks[k])
            try:
                samples.append(
                    self._runner.average(name if k == 0 else f"L_{k + 1}", kernels[k], key, count, _LEAST_BLOCKS)
                )
            except Interrupted as interrupt:
                known = self.latest.blocks[0] if self.latest else _LEAST_BLOCKS
                if k == 0 and interrupt.partial.blocks > known:
                    self.latest = Trial(setting, kernels, [interrupt.partial, *samples[::-1]])
                raise
        trial = Trial(setting, kernels, samples[::-1])
        self._spent += trial.work
        self._rate = self._runner.agreed(trial.work / (time.monotonic() - started))
        return trial

    def _pilot_blocks(self, setting: Setting) -> np.ndarray:
        first, *deeper = self._kernels(setting)
        blocks = max(2e9 / first.cost().work, 512 / first.block, _LEAST_BLOCKS)
        return np.array([max(min(blocks, 4096), self._rare_blocks), *[2 * _LEAST_BLOCKS] * len(deeper)])

    def _pilot(self, setting: Setting) -> Trial:
        # All pilots follow the same outer paths, which sharpens their comparison.
        blocks = self._pilot_blocks(setting)
        sizes = (id(setting.values), setting.rounds, *blocks)  # A kept trial keeps its values, and so their id.
        if sizes not in self._pilots:
            self._pilots[sizes] = self._measure("pilot", setting, blocks, "pilot")
        return self._pilots[sizes]

    def _first_pilot(self, setting: Setting) -> Trial:
        """A pilot that misses a rare payoff misjudges everything, so pilots grow until they see it."""
        trial = self.latest = self._pilot(setting)
        while growth := min(self._goal.growth(trial), 16):
            if 20 * growth * trial.work / trial.setting.rounds > self._left():
                break
            self._rare_blocks = growth * trial.blocks[0]
            trial = self.latest = self._pilot(setting._replace(rounds=1))
        return trial

    def _left(self) -> float:
        """The work that the budget and the deadline still allow."""
        seconds = self._runner.seconds_left()
        return max(min(self._budget - self._spent, 0.85 * seconds * self._rate if seconds > 0 else 0), 0)

    def _width(self, trial: Trial, work: float) -> float:
        """The width to expect from `work`, with the gap taken one standard error on the safe side."""
        first = trial.samples[0]
        gap = max(trial.gap, 0) + first.deviation[GAP] / math.sqrt(first.blocks)
        return gap + sum(self._goal.margins(trial, np.maximum(work * trial.shares() / 1.2, 2), self.attempts + 1))

    def _needed(self, trial: Trial, width: float) -> float:
        """The least work that should give `width`, or infinity."""
        low, high = 1.0, 1e20
        if self._width(trial, high) > width:
            return math.inf
        while high > 1.02 * low:
            middle = math.sqrt(low * high)
            low, high = (middle, high) if self._width(trial, middle) > width else (low, middle)
        return high

    def _better(self, new: Trial, old: Trial) -> bool:
        left, target = max(self._left(), 1), self._goal.target(old)
        if (needed := self._needed(old, target)) <= left:
            return self._needed(new, target) < needed
        return self._width(new, left) < 0.97 * self._width(old, left)

    def _moves(self, trial: Trial) -> dict[str, Callable[[], Setting]]:
        """The settings worth a pilot, in order: those that cost little beside the work that they might save."""
        setting, left, aim = trial.setting, self._left(), self._aim(trial)
        needed, moves = self._needed(trial, aim), {}
        reachable = needed <= left
        saving = needed - self._needed(trial.ideal(), aim) if reachable else left

        def offer(name: str, new: Setting, saving: float, training: Training | None = None) -> None:
            work = self._pilot_blocks(new) @ [kernel.cost().work for kernel in self._kernels(new)]
            if 2.5 * (work + (training.work if training else 0)) < saving:
                moves[name] = lambda: new._replace(values=self._fit()) if training else new

        if trial.kernels[0].warm_start.design is not None:
            if setting.rounds > 1 and reachable:
                offer("fewer samples", setting._replace(rounds=setting.rounds // 4), needed / 2)
            if 4 * setting.rounds <= sobol.MAX_ROUNDS:
                offer("more samples", setting._replace(rounds=4 * setting.rounds), saving)
        if self._given is None and self._rung < RUNGS:
            # A refit that did not help is no reason to give up a target: the next rung then has a new name.
            offer("fit" if reachable else f"fit {self._rung}", setting, saving, self._training())
        if self._depth is None and setting.depth < _DEEPEST and trial.gap > aim / 2 and not reachable:
            offer("depth", setting._replace(depth=setting.depth + 1), left / 2)
        return moves

    def _improve(self, trial: Trial) -> Trial:
        failed: set[str] = set()
        while not self._goal.growth(trial):
            moves = {name: move for name, move in self._moves(trial).items() if name not in failed}
            if not moves:
                break
            name = next(iter(moves))
            candidate = self._pilot(moves[name]())
            if self._better(candidate, trial):
                trial = self.latest = candidate
                failed = (failed - {"more samples", "fewer samples"}) | {_UNDOES.get(name, "")}
            else:
                failed.add(name)
        return trial

    def _aim(self, trial: Trial) -> float:
        """The target, unless rounding alone rules it out."""
        floor = sum(self._goal.margins(trial, np.full(len(trial.samples), 1e30), 1))
        target = self._goal.target(trial)
        return target if target > 1.2 * floor else max(target, 3 * floor)

    def _size(self, trial: Trial) -> float:
        """The work for the next run: enough for the target, or else all that would still narrow the interval."""
        needed, left = self._needed(trial, self._aim(trial)), self._left()
        if needed > left:
            needed = self._needed(trial, 1.15 * self._width(trial, 1e20))
        return min(max(needed, self._goal.growth(trial) * trial.work), left)

    def _run(self, trial: Trial, work: float, name: str, purpose: str) -> Trial:
        blocks = np.clip(work * trial.shares(), self._pilot_blocks(trial.setting), 2**30)
        self.latest = self._measure(name, trial.setting, blocks, purpose)
        return self.latest

    def width(self, trial: Trial) -> float:
        return trial.gap + sum(self._goal.margins(trial, trial.blocks, self.attempts))

    def run(self) -> Trial:
        """The last run on fresh keys."""
        values, depth = self._given, self._depth or 1
        if values is None:
            self._training().prepare(self._runner)
            blank = Setting(Values.blank(self._network, self._problem.steps), self._goal.rounds, depth)
            self._runner.prepare(self._kernels(blank, sobol.blank)[0])
            values = self._fit()
        trial = self._first_pilot(Setting(values, self._goal.rounds, depth))
        while True:
            trial = self._improve(trial)
            # A small pilot misjudges the variance, and a long run that just misses its target is dear.
            if (work := self._size(trial)) > 24 * trial.work:
                trial = self._improve(self._run(trial, work / 10, "pilot", f"second pilot {self.attempts}"))
            self.attempts += 1
            trial = self._run(trial, self._size(trial), "bounds", f"attempt {self.attempts}")
            met = self.width(trial) <= self._aim(trial) and not self._goal.growth(trial)
            reachable = self._needed(trial, self._aim(trial)) <= self._left()
            if met or self._size(trial) <= (1 if reachable else 2) * trial.work or self.attempts == _ATTEMPTS:
                return trial
