"""Runs the pilots and fits that find the sizes for a width. `jaxos.solver.forecast` judges them.

Pilot runs compare settings: more one-step samples, a better fit, steering, a deeper level. The result always comes
from a run on fresh keys whose size was fixed beforehand. Choices rest on counted work and not on the clock, so that
a key decides the result, unless there is a deadline.
"""

import math
import time
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxos import limits
from jaxos.aliases import KeyData
from jaxos.batching.runner import Interrupted, Runner
from jaxos.expansion.fitted_bounds import LastTerm, LevelsKernel
from jaxos.expansion.learning import Learning
from jaxos.expansion.levels import Levels
from jaxos.expansion.term import Term
from jaxos.fitting.effort import ladder
from jaxos.fitting.network import Network
from jaxos.fitting.training import Training
from jaxos.fitting.value_function import ValueTable
from jaxos.sampling import sobol, streams
from jaxos.sampling.estimate import student
from jaxos.solver.forecast import Forecast
from jaxos.solver.trial import Goal, Setting, Trial
from jaxos.tracing.checked import CheckedProblem
from jaxos.tracing.importance import numbers

# The operations that a run may spend with no target, and with one.
USUAL_WORK, TARGET_WORK = 3e11, 2e12
_INNER = 16  # Conditioned paths for each level past the first.
_DEEPEST = 3
_ATTEMPTS = 6
_LEAST_BLOCKS = 64  # Fewer give too rough a standard error.
_PILOT_WORK, _PILOT_PATHS, _PILOT_BLOCKS = (
    2e9,
    512,
    4096,
)  # A pilot's usual work, least paths and most blocks.
_MOST_GROWTH = 16  # Of a pilot that has not seen enough of a rare payoff, at one go.
_PILOTS_IN_BUDGET = 20  # Such a pilot may take no more than one part in this many of what is left.
_PAYBACK = 2.5  # Most moves save less than they could, so one is tried only if it could repay this many times.
_COMPILING = 3e10  # The work that could be done while the programs of another model compile.
_TRUSTED_GROWTH, _SECOND_PILOT = (
    24,
    0.1,
)  # A run this much longer than its pilot gets a second, of this share.
_ON_TIME = 0.85  # The share of the seconds left that is planned with, as speeds drift.
# Steering is tried past this kurtosis of a block, if the run needs this much work. A network must be fitted again, with
# programs of its own, and its small pilots show long tails by chance.
_SPLINE_TAILS, _NETWORK_TAILS = (4, 1e10), (8, 1.5e11)
_EXPLORATION, _STEERING_ROUNDS = 2.0, 3  # The first push, in standard deviations of a whole path.
_MOST_EDGE = 0.01
_MOST_FOR_REFIT = 0.75  # Of the work that is left, for a network on steered paths.
_UNDOES = {"more samples": "fewer samples", "fewer samples": "more samples"}


class Search:
    """Finds an interval for an admitted `problem`, with about `budget` operations.

    `values` are used as they are, unless they were `fitted` as the first of its own ladder.
    """

    def __init__(
        self,
        problem: CheckedProblem,
        key: KeyData,
        goal: Goal,
        runner: Runner,
        budget: float,
        values: ValueTable | None = None,
        depth: int | None = None,
        fitted: bool = False,
    ) -> None:
        self._problem, self._key, self._goal, self._runner, self._budget = (
            problem,
            key,
            goal,
            runner,
            budget,
        )
        self._given, self._depth = values, depth
        self._ladder = ladder(problem, runner.memory) if values is None or fitted else []
        self._rung, self._spent, self._rate = int(fitted), 0.0, math.inf
        self._rare_blocks = 0.0
        self._pilots: dict[tuple[float, ...], Trial] = {}
        self.attempts = 0  # The runs on fresh keys so far.
        self.latest: Trial | None = None
        self.sampled: float | None = (
            None  # The share of the gap that comes from the one-step samples.
        )

    def training(self, drift_shift: Any = None) -> Training:
        """The next fit."""
        return Training(self._problem, *self._ladder[self._rung], drift_shift=drift_shift)

    def first_setting(self, values: ValueTable | None = None) -> Setting:
        values = values or self._given or ValueTable.blank(self._ladder[0][0], self._problem.steps)
        return Setting(values, self._goal.rounds(values), self._depth or 1)

    def _kernels(self, setting: Setting) -> list[Any]:
        bounds = self._goal.kernel(setting)
        if setting.levels:
            return [
                bounds,
                *(
                    LastTerm(LevelsKernel.of(setting.levels.first(k + 1)))
                    for k in range(1, setting.depth)
                ),
            ]
        return [
            bounds,
            *(
                Term(bounds.problem, bounds.control_variate, (_INNER,) * k, 1)
                for k in range(1, setting.depth)
            ),
        ]

    def check(self, max_work: float) -> None:
        """Refuse, before anything is compiled, a problem whose first interval is out of reach."""
        if self._given is None:
            self.training().check(self._runner, max_work)
        blank = ValueTable.blank(self._given.approximator if self._given else self._ladder[0][0], 0)
        kernels = self._kernels(self.first_setting(blank))
        work = 2 * _LEAST_BLOCKS * sum(kernel.cost().work for kernel in kernels)
        limits.check_work("The first interval", work, max_work, "Use fewer steps or a lower depth")
        for kernel in kernels:
            self._runner.width(kernel.cost())

    def _fit(self, training: Training, meanwhile: Callable[[], Any] = lambda: None) -> ValueTable:
        values = training.run(
            self._runner, streams.derive(self._key, f"fit {self._rung}"), meanwhile
        )
        self._spent += training.work
        self._rung += 1
        return values

    def _measure(self, name: str, setting: Setting, blocks: np.ndarray, purpose: str) -> Trial:
        kernels = self._kernels(setting)
        for compiling in [
            self._runner.prepare(*pair) for pair in zip(kernels, np.ceil(blocks), strict=True)
        ]:
            compiling.exception()  # Waits. If it ran out of memory, the run itself tries a smaller batch.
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

    def pilot_blocks(self, setting: Setting) -> np.ndarray:
        first, *deeper = self._kernels(setting)
        blocks = max(
            limits.usual(_PILOT_WORK, self._problem.platform) / first.cost().work,
            _PILOT_PATHS / first.paths,
            _LEAST_BLOCKS,
        )
        return np.array(
            [max(min(blocks, _PILOT_BLOCKS), self._rare_blocks), *[2 * _LEAST_BLOCKS] * len(deeper)]
        )

    def _pilot(self, setting: Setting, rival: Trial | None = None) -> Trial:
        # All pilots follow the same outer paths, which sharpens their comparison. More than a rival's add little to it.
        blocks = self.pilot_blocks(setting)
        if rival and setting.values is rival.setting.values:
            blocks[0] = min(blocks[0], rival.blocks[0])
        # A kept trial keeps its setting, and so these ids.
        sizes = (
            id(setting.values),
            id(setting.drift_shift),
            id(setting.levels),
            setting.rounds,
            *blocks,
        )
        if sizes not in self._pilots:
            self._pilots[sizes] = self._measure("pilot", setting, blocks, "pilot")
        return self._pilots[sizes]

    def _steered(self, plain: Trial) -> Trial:
        """A pilot on paths that are pushed towards the large rewards, by the cross-entropy method, if that pays."""
        movable, setting, forecast = numbers(self._problem), plain.setting, self._forecast()
        rare, diagnostics = self._goal.growth(plain) > 0, plain.bracket.diagnostics.rewards
        affordable = _PAYBACK * _STEERING_ROUNDS * plain.work < forecast.left
        if not (
            self._goal.allows_importance_sampling
            and movable.any()
            and setting.depth == 1
            and affordable
        ):
            return plain
        kurtosis, worth = (
            _NETWORK_TAILS if isinstance(setting.values.approximator, Network) else _SPLINE_TAILS
        )
        tails = diagnostics.blocks > kurtosis * diagnostics.events
        if not rare and not (tails and forecast.needed(plain, forecast.aim(plain)) > worth):
            return plain
        drift_shift = movable * _EXPLORATION / math.sqrt(self._problem.steps * movable.sum())
        for _ in range(_STEERING_ROUNDS):
            trial = self._pilot(setting._replace(drift_shift=drift_shift))
            cross_entropy = trial.bracket.cross_entropy
            # Where the largest rewards lie past what can be drawn, steering would only hide the tail.
            if (
                not cross_entropy
                or not cross_entropy.mass.mean > 0
                or cross_entropy.edge.mean > _MOST_EDGE * cross_entropy.mass.mean
            ):
                return plain
            noise = cross_entropy.noise.estimate()
            drift_shift = np.where(
                np.abs(noise.mean) > 2 * noise.stderr, noise.mean / cross_entropy.mass.mean, 0
            )
        if self._ladder and isinstance(
            setting.values.approximator, Network
        ):  # A spline has seen the tails already.
            training = self.training(trial.setting.drift_shift)
            if training.work < _MOST_FOR_REFIT * self._forecast().left:
                trial = self._pilot(trial.setting._replace(values=self._fit(training)))
        return (
            trial
            if not self._goal.growth(trial) and (rare or self._forecast().better(trial, plain))
            else plain
        )

    def _first_pilot(self, trial: Trial) -> Trial:
        """A pilot that misses a rare payoff misjudges everything, so pilots are steered or grow until they see it."""
        self.latest = trial
        setting, trial = trial.setting, self._steered(trial)
        self.latest = trial
        while growth := min(self._goal.growth(trial), _MOST_GROWTH):
            if (
                _PILOTS_IN_BUDGET * growth * trial.work / trial.setting.rounds
                > self._forecast().left
            ):
                if (
                    trial.work < self._forecast().left
                ):  # The run itself must see it, so it gets all the paths it can.
                    trial = self.latest = self._pilot(setting._replace(rounds=1))
                break
            self._rare_blocks = growth * trial.blocks[0]
            trial = self.latest = self._pilot(setting._replace(rounds=1))
        return trial

    def _forecast(self) -> Forecast:
        """With the work that the budget and the deadline still allow."""
        seconds = self._runner.seconds_left()
        left = min(
            self._budget - self._spent, _ON_TIME * seconds * self._rate if seconds > 0 else 0
        )
        return Forecast(self._goal, self.attempts + 1, max(left, 0))

    def _moves(self, trial: Trial) -> dict[str, Callable[[], Setting]]:
        """The settings worth a pilot, in order: those that cost little beside the work that they might save."""
        setting, forecast, moves = trial.setting, self._forecast(), {}
        aim, reachable, saving = (
            forecast.aim(trial),
            forecast.reachable(trial),
            forecast.saving(trial),
        )

        def offer(
            name: str,
            new: Setting,
            saving: float,
            first: float = 0,
            make: Callable[[], Setting] | None = None,
        ) -> None:
            work = self.pilot_blocks(new) @ [kernel.cost().work for kernel in self._kernels(new)]
            if _PAYBACK * (work + first) < saving:
                moves[name] = make or (lambda: new)

        if trial.kernels[0].control_variate.samples.design is not None:
            if setting.rounds > 1 and (
                reachable or trial.gap < forecast.width(trial, max(forecast.left, 1)) / 3
            ):
                offer(
                    "fewer samples",
                    setting._replace(rounds=setting.rounds // 4),
                    forecast.size(trial) / 2,
                )
            if 4 * setting.rounds <= sobol.MAX_ROUNDS:
                offer("more samples", setting._replace(rounds=4 * setting.rounds), saving)
        if self._rung < len(self._ladder) and not setting.levels:
            # A refit that did not help is no reason to give up a target: the next rung then has a new name.
            training, approximator = self.training(setting.drift_shift), self._ladder[self._rung][0]
            name = (
                "fit"
                if reachable and isinstance(setting.values.approximator, type(approximator))
                else f"fit {self._rung}"
            )
            compiling = limits.usual(_COMPILING, self._problem.platform) * (
                reachable and approximator != setting.values.approximator
            )
            work = training.work + compiling
            offer(name, setting, saving, work, lambda: setting._replace(values=self._fit(training)))
        one_stop = (
            self._problem.moves is None
            and not self._problem.infinite_horizon
            and setting.drift_shift is None
        )
        if one_stop and self._depth is None and trial.gap > aim / 2 and not reachable:
            if setting.depth == 1:
                blank = Levels.blank(self._problem, setting.values, _DEEPEST)
                learning, deep = (
                    Learning(blank, self._runner.memory),
                    setting._replace(depth=_DEEPEST, levels=blank),
                )
                if learning.memory <= self._runner.memory:
                    offer(
                        "levels",
                        deep,
                        forecast.left / 2,
                        learning.work,
                        lambda: deep._replace(levels=self._learn(learning)),
                    )
            if setting.depth < _DEEPEST:
                offer("depth", setting._replace(depth=setting.depth + 1), forecast.left / 2)
        return moves

    def _learn(self, learning: Learning) -> Levels:
        self._spent += learning.work
        return learning.run(self._runner, streams.derive(self._key, "levels"))

    def _improve(self, trial: Trial) -> Trial:
        failed: set[str] = set()
        while not self._goal.growth(trial):
            moves = {name: move for name, move in self._moves(trial).items() if name not in failed}
            if not moves:
                break
            name = next(iter(moves))
            candidate = self._pilot(moves[name](), trial)
            better = self._forecast().better(candidate, trial)
            if name == "more samples" and min(trial.gap, candidate.gap) > 0:
                removed = (
                    trial.gap - candidate.gap
                )  # Three quarters of the samples' part, which falls as their number.
                self.sampled = min(
                    max(removed / 3 / candidate.gap if better else removed / 0.75 / trial.gap, 0), 1
                )
            if better:
                trial = self.latest = candidate
                failed = (failed - {"more samples", "fewer samples"}) | {_UNDOES.get(name, "")}
            else:
                failed.add(name)
        return trial

    def _run(self, trial: Trial, work: float, name: str, purpose: str) -> Trial:
        blocks = np.clip(work * trial.shares(), self.pilot_blocks(trial.setting), 2**30)
        self.latest = self._measure(name, trial.setting, blocks, purpose)
        return self.latest

    def width(self, trial: Trial) -> float:
        return trial.gap + sum(self._goal.margins(trial, trial.blocks, self.attempts))

    def opening(self) -> Trial:
        """The first fit, and a pilot of it."""
        values = self._given
        if values is None:
            blank = self.first_setting()
            kernel, blocks = self._kernels(blank)[0], math.ceil(self.pilot_blocks(blank)[0])
            values = self._fit(
                self.training(), lambda: (self._runner.prepare(kernel, blocks), student())
            )
        return self._pilot(self.first_setting(values))

    def run(self, first: Trial | None = None) -> Trial:
        """The last run on fresh keys. `first` is a run that was made already, and serves as the pilot."""
        trial = self._first_pilot(first or self.opening())
        while True:
            trial = self._improve(trial)
            # A small pilot misjudges the variance, and a long run that just misses its target is dear.
            if (work := self._forecast().size(trial)) > _TRUSTED_GROWTH * trial.work:
                trial = self._improve(
                    self._run(trial, work * _SECOND_PILOT, "pilot", f"second pilot {self.attempts}")
                )
            self.attempts += 1
            trial = self._run(
                trial, self._forecast().size(trial), "bounds", f"attempt {self.attempts}"
            )
            forecast = self._forecast()
            met = self.width(trial) <= forecast.aim(trial) and not self._goal.growth(trial)
            # Another attempt starts from nothing. Short of the target, it must be twice as long to be worth that.
            if (
                met
                or forecast.size(trial) <= (1 if forecast.reachable(trial) else 2) * trial.work
                or self.attempts == _ATTEMPTS
            ):
                return trial
