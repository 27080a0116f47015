"""Runs the pilots and fits that find the sizes for a width. `jaxos.solver.forecast` judges them.

Pilot runs compare settings: more one-step samples, a better fit, a deeper level. The result always comes from a
run on fresh keys whose size was fixed beforehand. Choices rest on counted work and not on the clock, so that a
key decides the result, unless there is a deadline.
"""

import math
import time
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxos import limits
from jaxos.batching.runner import Interrupted, Runner
from jaxos.expansion.term import Term
from jaxos.sampling import sobol, streams
from jaxos.solver.forecast import Forecast
from jaxos.solver.trial import Goal, Setting, Trial
from jaxos.tracing.admitted import Admitted
from jaxos.warm_start.effort import HIDDEN, RUNGS, effort_at
from jaxos.warm_start.training import Training
from jaxos.warm_start.values import Values, architecture

# The operations that a run may spend with no target, and with one.
USUAL_WORK, TARGET_WORK = 3e11, 2e12
_INNER = 16  # Conditioned paths for each level past the first.
_DEEPEST = 3
_ATTEMPTS = 6
_LEAST_BLOCKS = 64  # Fewer give too rough a standard error.
_PILOT_WORK, _PILOT_PATHS, _PILOT_BLOCKS = 2e9, 512, 4096  # A pilot's usual work, least paths and most blocks.
_MOST_GROWTH = 16  # Of a pilot that has not seen enough of a rare payoff, at one go.
_PILOTS_IN_BUDGET = 20  # Such a pilot may take no more than one part in this many of what is left.
_PAYBACK = 2.5  # Most moves save less than they could, so one is tried only if it could repay this many times.
_TRUSTED_GROWTH, _SECOND_PILOT = 24, 0.1  # A run this much longer than its pilot gets a second, of this share.
_ON_TIME = 0.85  # The share of the seconds left that is planned with, as speeds drift.
_UNDOES = {"more samples": "fewer samples", "fewer samples": "more samples"}


class Search:
    """Finds an interval for an admitted `problem`, with about `budget` operations."""

    def __init__(
        self,
        problem: Admitted,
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
        kernels = self._kernels(setting)
        for kernel in kernels:
            self._runner.prepare(kernel).result()
        started = time.monotonic()

        def average(name: str, k: int) -> Any:
            key = streams.derive(self._key, f"{purpose} {k}")
            return self._runner.average(name, kernels[k], key, math.ceil(blocks[k]), _LEAST_BLOCKS)

        # The deeper terms go first, so that a deadline cuts the cheapest part short.
        deeper = [average(f"L_{k + 1}", k).estimand for k in range(len(kernels) - 1, 0, -1)][::-1]
        try:
            trial = Trial(setting, kernels, average(name, 0), deeper)
        except Interrupted as interrupt:
            known = self.latest.blocks[0] if self.latest else _LEAST_BLOCKS
            if interrupt.partial and interrupt.partial.lower.blocks > known:
                self.latest = Trial(setting, kernels, interrupt.partial, deeper)
            raise
        self._spent += trial.work
        self._rate = self._runner.agreed(trial.work / (time.monotonic() - started))
        return trial

    def _pilot_blocks(self, setting: Setting) -> np.ndarray:
        first, *deeper = self._kernels(setting)
        blocks = max(_PILOT_WORK / first.cost().work, _PILOT_PATHS / first.block, _LEAST_BLOCKS)
        return np.array([max(min(blocks, _PILOT_BLOCKS), self._rare_blocks), *[2 * _LEAST_BLOCKS] * len(deeper)])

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
        while growth := min(self._goal.growth(trial), _MOST_GROWTH):
            if _PILOTS_IN_BUDGET * growth * trial.work / trial.setting.rounds > self._forecast().left:
                break
            self._rare_blocks = growth * trial.blocks[0]
            trial = self.latest = self._pilot(setting._replace(rounds=1))
        return trial

    def _forecast(self) -> Forecast:
        """With the work that the budget and the deadline still allow."""
        seconds = self._runner.seconds_left()
        left = min(self._budget - self._spent, _ON_TIME * seconds * self._rate if seconds > 0 else 0)
        return Forecast(self._goal, self.attempts + 1, max(left, 0))

    def _moves(self, trial: Trial) -> dict[str, Callable[[], Setting]]:
        """The settings worth a pilot, in order: those that cost little beside the work that they might save."""
        setting, forecast, moves = trial.setting, self._forecast(), {}
        aim, reachable, saving = forecast.aim(trial), forecast.reachable(trial), forecast.saving(trial)

        def offer(name: str, new: Setting, saving: float, training: Training | None = None) -> None:
            work = self._pilot_blocks(new) @ [kernel.cost().work for kernel in self._kernels(new)]
            if _PAYBACK * (work + (training.work if training else 0)) < saving:
                moves[name] = lambda: new._replace(values=self._fit()) if training else new

        if trial.kernels[0].warm_start.design is not None:
            if setting.rounds > 1 and reachable:
                offer("fewer samples", setting._replace(rounds=setting.rounds // 4), forecast.needed(trial, aim) / 2)
            if 4 * setting.rounds <= sobol.MAX_ROUNDS:
                offer("more samples", setting._replace(rounds=4 * setting.rounds), saving)
        if self._given is None and self._rung < RUNGS:
            # A refit that did not help is no reason to give up a target: the next rung then has a new name.
            offer("fit" if reachable else f"fit {self._rung}", setting, saving, self._training())
        if self._depth is None and setting.depth < _DEEPEST and trial.gap > aim / 2 and not reachable:
            offer("depth", setting._replace(depth=setting.depth + 1), forecast.left / 2)
        return moves

    def _improve(self, trial: Trial) -> Trial:
        failed: set[str] = set()
        while not self._goal.growth(trial):
            moves = {name: move for name, move in self._moves(trial).items() if name not in failed}
            if not moves:
                break
            name = next(iter(moves))
            candidate = self._pilot(moves[name]())
            if self._forecast().better(candidate, trial):
                trial = self.latest = candidate
                failed = (failed - {"more samples", "fewer samples"}) | {_UNDOES.get(name, "")}
            else:
                failed.add(name)
        return trial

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
            if (work := self._forecast().size(trial)) > _TRUSTED_GROWTH * trial.work:
                trial = self._improve(self._run(trial, work * _SECOND_PILOT, "pilot", f"second pilot {self.attempts}"))
            self.attempts += 1
            trial = self._run(trial, self._forecast().size(trial), "bounds", f"attempt {self.attempts}")
            forecast = self._forecast()
            met = self.width(trial) <= forecast.aim(trial) and not self._goal.growth(trial)
            # Another attempt starts from nothing. Short of the target, it must be twice as long to be worth that.
            if (
                met
                or forecast.size(trial) <= (1 if forecast.reachable(trial) else 2) * trial.work
                or self.attempts == _ATTEMPTS
            ):
                return trial
