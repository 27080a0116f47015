"""The driver, which chooses methods and sizes until a target is met or the work is spent.

A *round* is a whole fit and a *pilot*: a small run of its bounds. The driver has one rule. It plays
the first of its candidates that could repay its cost, and keeps the best round so far. Once none
could, it runs the best on fresh keys. `candidates.usual_fits` has the order of the fits.

No result comes from a pilot that won a comparison, so no choice biases it. Choices rest on counted
work and not on the clock, so a key decides the result, unless there is a deadline. The *aim* is the
target width, or a larger one if rounding alone rules the target out.
"""

import contextlib
import functools
import time
from collections.abc import Callable, Iterator
from typing import NamedTuple

from jaxos import limits
from jaxos.aliases import KeyData
from jaxos.batching.runner import Runner
from jaxos.expansion import cross_entropy
from jaxos.fitting.training import Training
from jaxos.fitting.value_function import ValueTable
from jaxos.methods.method import Method, having, shape_of
from jaxos.sampling import streams
from jaxos.solver import tuning
from jaxos.solver.budget import Budget
from jaxos.solver.candidates import Plan
from jaxos.solver.forecast import Forecast
from jaxos.solver.pilots import Pilots
from jaxos.solver.trial import Goal, Setting, Trial, work_per_block
from jaxos.tracing import faults


class Candidate(NamedTuple):
    """A round that could follow the best so far."""

    setting: Setting  # Its values are blanks if it needs a fit.
    saving: float  # The most work that it could save.
    prepare: Callable[[Setting], Setting] = lambda ready: ready  # Fits, or finds a drift shift.
    preparation: float = 0  # The work of that.


class Driver:
    """Finds an interval that meets `goal`, with about `work` operations.

    Attributes:
        later_fits: Those of the plan that have not been tried, in order.
        may_shift: Whether importance sampling is still to be tried.
        pilots: All that has been run. Its `best` is the trial to report if the user interrupts.
    """

    def __init__(
        self,
        goal: Goal,
        plan: Plan,
        key: KeyData,
        runner: Runner,
        work: float,
        pilot_blocks: int = tuning.MOST_PILOT_BLOCKS,
    ) -> None:
        self.goal = goal
        self.plan = plan
        self.runner = runner
        self.budget = Budget(runner, work)
        self.pilots = Pilots(key, goal, runner, self.budget, pilot_blocks)
        self.later_fits = plan.fits[1:]
        self._problem = goal.problem
        self._key = key
        self.may_shift = goal.allows_importance_sampling and plan.may_shift and plan.shift is None

    @property
    def best(self) -> Trial:
        assert self.pilots.best is not None
        return self.pilots.best

    def forecast(self) -> Forecast:
        """For the next run on fresh keys, with the work that is left now."""
        return Forecast(self.goal, self.pilots.attempts + 1, self.budget.left())

    def run(self) -> Trial:
        """The result. After `retarget`, a second call goes on from the first."""
        trial = self.first_round()
        is_out_of_time = self.runner.timed and self.budget.left() < trial.work
        while not (self._meets_aim(trial) or is_out_of_time):
            self.improve()
            trial = self.pilots.attempt(self.forecast().next_work(self.best))
            if not self.forecast().could_do_better(trial):
                break
        return trial

    def _meets_aim(self, trial: Trial) -> bool:
        is_narrow = self.pilots.width(trial) <= self.forecast().aim(trial)
        return is_narrow and not self.goal.growth(trial)

    def first_round(self) -> Trial:
        """The first fit and its pilot, unless they have been run."""
        while self.pilots.best is None:
            setting = self.first_setting()
            try:
                values = self.plan.first_values or self._fit(setting, self.plan.request.start)
                self.pilots.best = self.pilots.pilot(setting._replace(values=values))
            except faults.Diverged:  # Nodes may lie where values overflow, and paths never do.
                self._give_up_on(setting.method)
                if not (self.later_fits and setting.method.needs(self._problem).nodes):
                    raise
                self.plan = self.plan._replace(fits=[self.later_fits.pop(0)], first_values=None)
        return self.best

    def improve(self) -> None:
        """Play rounds for as long as one could repay its cost."""
        while candidate := next(filter(self._could_repay, self._candidates()), None):
            self._play(candidate)

    def _could_repay(self, candidate: Candidate) -> bool:
        is_new = candidate.preparation > 0 or not self.pilots.has_run(candidate.setting)
        return is_new and tuning.PAYBACK * self.cost(candidate) < candidate.saving

    def cost(self, candidate: Candidate) -> float:
        return candidate.preparation + self.pilots.work(candidate.setting)

    def _play(self, candidate: Candidate) -> None:
        with contextlib.suppress(faults.Diverged):  # That is a round which did not help.
            trial = self.pilots.pilot(candidate.prepare(candidate.setting))
            if self.forecast().better(trial, self.pilots.rival(trial)):
                self.pilots.best = trial
        if type(candidate.setting.method) is not type(self.best.setting.method):
            self._give_up_on(candidate.setting.method)

    def _candidates(self) -> Iterator[Candidate]:
        """The cheap ones come first. Each differs from the best round in one way."""
        best = self.best
        forecast = self.forecast()
        growth = self.goal.growth(best)
        if self.may_shift and best.could_gain_by_shift(growth):
            yield self._importance_sampling(forecast)
        if growth:  # Until the payoff has been seen, a pilot misjudges everything.
            return
        if self.plan.request.leaves_open("bounds_inner") and (more := best.with_more_inner()):
            yield Candidate(more, forecast.most_saving(best, self.pilots.kernels(more)))
        if self.later_fits:
            yield self.next_fit(forecast)
        gap_rules_it_out = best.gap > forecast.aim(best) / 2 and not forecast.reachable(best)
        if gap_rules_it_out and self.plan.depth is None and (deeper := best.with_one_more_term()):
            yield Candidate(deeper, forecast.left / 2)

    def next_fit(self, forecast: Forecast) -> Candidate:
        """The first of the `later_fits`, with no fewer inner samples in its bounds than now."""
        now = self.best.setting
        method = self.later_fits[0]
        inner = max(each.bounds_inner or 0 for each in (method, now.method))
        method = having(method, bounds_inner=inner)
        setting = now._replace(method=method, values=ValueTable.blank(method, 0))
        preparation = self.budget.price_of_fit(self._training(setting, now.values).work)
        if shape_of(method) != now.values.method and forecast.reachable(self.best):
            preparation += limits.usual(tuning.COMPILING_WORK, self._problem.platform)
        saving = forecast.most_saving(self.best, self.pilots.kernels(setting))
        return Candidate(setting, saving, self._fit_next, preparation)

    def _fit_next(self, setting: Setting) -> Setting:
        del self.later_fits[0]
        return setting._replace(values=self._fit(setting, self.best.setting.values))

    def _importance_sampling(self, forecast: Forecast) -> Candidate:
        now = self.best.setting
        preparation = cross_entropy.ROUNDS * self.pilots.work(now)
        if self.goal.growth(self.best):  # Plain paths have given nothing to compare it with.
            return Candidate(now, forecast.left, self._shift, preparation)
        compiling = limits.usual(tuning.COMPILING_WORK, self._problem.platform) / 2
        preparation += self._refits_if_shifted * (self._training(now, now.values).work + compiling)
        for_noise = forecast.needed_for_aim(self.best.without_gap())  # It cannot close the gap.
        return Candidate(now, min(for_noise, forecast.left), self._shift, preparation)

    @property
    def _refits_if_shifted(self) -> bool:
        """A fit whose paths have not explored the tails must be made again on the shifted ones."""
        explores = self.best.setting.method.needs(self._problem).exploration is not None
        return self.plan.request.fit is None and not explores

    def _shift(self, plain: Setting) -> Setting:
        self.may_shift = False
        shift = cross_entropy.drift_shift(
            self._problem, lambda shift: self.pilots.pilot(plain._replace(shift=shift)).bracket
        )
        shifted = plain._replace(shift=shift)
        if shift is None or not self._refits_if_shifted:
            return shifted
        return shifted._replace(values=self._fit(shifted, plain.values))

    def _give_up_on(self, method: Method) -> None:
        """Another method has to be compiled. If its first try did not help, its like will not."""
        self.later_fits = [fit for fit in self.later_fits if type(fit) is not type(method)]

    def _training(self, setting: Setting, earlier: ValueTable | None) -> Training:
        return Training(self._problem, setting.method, earlier, setting.shift)

    def _fit(self, setting: Setting, earlier: ValueTable | None) -> ValueTable:
        training = self._training(setting, earlier)
        blank = ValueTable.blank(setting.method, self._problem.steps)
        prepare_pilot = functools.partial(self.pilots.prepare, setting._replace(values=blank))
        if self.runner.timed:  # Its speed must be measured without any compiling.
            self.runner.wait([*training.prepare(self.runner), prepare_pilot()])
        key = streams.derive(self._key, f"fit {len(self.pilots.log.rows)}")
        with self.budget.spending_on_fit(training.work):
            return training.run(self.runner, key, meanwhile=prepare_pilot)

    # For the calls that run several drivers.

    def first_setting(self) -> Setting:
        """The setting of the first round. Before its fit, the values are blanks."""
        method = self.plan.fits[0]
        values = self.plan.first_values or ValueTable.blank(method, self._problem.steps)
        return Setting(method, values, self.plan.depth or 1, self.plan.shift)

    def first_training(self) -> Training:
        return Training(self._problem, self.plan.fits[0], self.plan.request.start, self.plan.shift)

    def check(self, max_work: float) -> None:
        """Refuse, before anything is compiled, a problem whose first interval is out of reach."""
        if self.plan.first_values is None:
            self.first_training().check(self.runner, max_work)
        # The cost does not depend on the table's length, and a full one might not fit in memory.
        method = self.plan.fits[0]
        setting = Setting(method, ValueTable.blank(method, 0), self.plan.depth or 1)
        kernels = self.pilots.kernels(setting)
        work = 2 * tuning.LEAST_BLOCKS * work_per_block(kernels).sum()  # A pilot, and a run.
        limits.check_work("The first interval", work, max_work, "Use fewer steps or a lower depth")
        for kernel in kernels:
            self.runner.width(kernel.cost())  # Refuses a block that is too large for the memory.

    def prepare(self) -> None:
        """Start to compile the first round, for a `run` that comes later."""
        if self.plan.first_values is None:
            self.first_training().prepare(self.runner)
        self.pilots.prepare(self.first_setting())

    def adopt(self, first: Trial, seconds: float) -> None:
        """Take a first round that was played elsewhere, and whose bounds took those `seconds`."""
        self.budget.spend(first.work, started=time.monotonic() - seconds)
        self.pilots.best = first
        self.pilots.record(first, stage="fit")

    def retarget(self, goal: Goal, work: float) -> None:
        """Let the next `run` spend `work` on `goal`, which may differ only in its target."""
        self.goal = self.pilots.goal = goal
        self.budget.renew(work)
