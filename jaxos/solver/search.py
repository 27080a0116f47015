"""The search for a narrow interval, which every kind of problem and of fit goes through.

1. Fit a value function, and run a pilot of it.
2. If the payoff is rare, use importance sampling or larger pilots until it is seen.
3. Try changes of setting for as long as one might repay its pilot.
4. Run the best setting on fresh keys, at a size that is fixed beforehand. If that misses the
   target and work is left, go back to 3.

The result always comes from step 4, so no choice biases it. Choices rest on counted work and not on
the clock, so a key decides the result, unless there is a deadline.

A *pilot* is a small run that serves only to make choices, and an *attempt* is a run of step 4. The
*aim* is the target width, or a larger one if rounding alone rules the target out.
"""

import functools

from jaxos import limits
from jaxos.aliases import KeyData
from jaxos.batching.runner import Runner
from jaxos.fitting.training import Training
from jaxos.fitting.value_function import ValueTable
from jaxos.kinds.registry import kind_of
from jaxos.solver import changes, importance, tuning
from jaxos.solver.budget import Budget
from jaxos.solver.fits import Fits
from jaxos.solver.lead import Lead
from jaxos.solver.pilots import Pilots
from jaxos.solver.trial import Goal, Setting, Trial, work_per_block
from jaxos.solver.tuning import TARGET_WORK as TARGET_WORK
from jaxos.tracing.checked import CheckedProblem


class Search:
    """Finds an interval for `problem` that meets `goal`, with about `budget` operations.

    Args:
        values: A fit to start from. The search may replace it only if `fitted` is true.
        depth: The terms of the expansion, or None to let the search choose.
        fitted: Whether `values` are this search's own first fit, made elsewhere.
        pilot_blocks: The most blocks of a pilot, unless the payoff is rare.

    Attributes:
        inner_share: The share of the gap that comes from the inner samples, if a pilot showed it.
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
        pilot_blocks: int = tuning.MOST_PILOT_BLOCKS,
    ) -> None:
        self._problem = problem
        self._goal = goal
        self._runner = runner
        self._given_values = values
        self._given_depth = depth
        self._budget = Budget(goal, runner, budget)
        self._pilots = Pilots(problem, key, goal, runner, self._budget, pilot_blocks)
        self._fits = Fits(
            problem,
            key,
            runner,
            self._budget,
            allowed=values is None or fitted,
            done=1 if fitted else 0,
        )
        self._lead: Lead | None = None
        self._shift_failed = False  # Whether importance sampling was tried, and did not pay.
        self.inner_share: float | None = None

    @property
    def attempts(self) -> int:
        """The runs on fresh keys so far."""
        return self._budget.attempts

    @property
    def latest(self) -> Trial | None:
        """The trial to report if the user interrupts."""
        return self._pilots.latest

    @property
    def spent(self) -> float:
        """The operations counted so far."""
        return self._budget.spent

    def retarget(self, goal: Goal, work: float) -> None:
        """Let the next `run` spend `work` on `goal`, which may differ only in its target."""
        self._goal = goal
        self._budget.renew(goal, work)

    def lead_for(self, finer: CheckedProblem) -> Lead | None:
        """What this search found best, for the same problem with more steps."""
        return Lead.of(self.latest, finer, self._shift_failed) if self.latest else None

    def follow(self, lead: Lead) -> None:
        """Start from `lead`. Call this before the first `run`."""
        self._lead = lead
        self._shift_failed = lead.shift_failed
        self._fits.skip_to(lead.approximator)

    def training(self) -> Training:
        """The next fit."""
        return self._fits.next_training()

    def first_setting(self, values: ValueTable | None = None) -> Setting:
        """The setting to start from. Before any fit, its values are blanks of the right shape."""
        if values is None:
            values = self._given_values or self._blank_values(self._problem.steps)
        usual = Setting(values, rounds=self._goal.rounds(values), depth=self._given_depth or 1)
        return usual._replace(drift_shift=self._lead.drift_shift) if self._lead else usual

    def first_blocks(self) -> float:
        """The size of the first pilot of the bounds."""
        return self._pilots.blocks(self.first_setting())[0]

    def _blank_values(self, steps: int) -> ValueTable:
        if self._given_values:
            return ValueTable.blank(self._given_values.approximator, steps)
        return ValueTable.blank(self._fits.next_approximator(), steps)

    def check(self, max_work: float) -> None:
        """Refuse, before anything is compiled, a problem whose first interval is out of reach."""
        if self._given_values is None:
            self.training().check(self._runner, max_work)
        # The cost does not depend on the table's length, and a full one might not fit in memory.
        kernels = self._pilots.kernels(self.first_setting(self._blank_values(steps=0)))
        # Twice the least run, since a pilot comes before it.
        work = 2 * tuning.LEAST_BLOCKS * work_per_block(kernels).sum()
        limits.check_work("The first interval", work, max_work, "Use fewer steps or a lower depth")
        for kernel in kernels:
            self._runner.width(kernel.cost())  # Refuses a block that is too large for the memory.

    def run(self, first: Trial | None = None) -> Trial:
        """The last run on fresh keys. `first` is a run made elsewhere, to serve as the pilot.

        A second call goes on from the first, and so keeps its fit and setting.
        """
        if self.attempts and self.latest:
            trial = self.latest
        else:
            trial = self._see_rare_payoff(first or self.first_pilot())
        for _ in range(tuning.MOST_ATTEMPTS):
            trial = self._improve(trial)
            trial = self._confirm(trial)
            trial = self._attempt(trial)
            if self._is_final(trial):
                break
        return trial

    def prepare(self) -> None:
        """Start to compile the first fit and its pilot, for a `run` that comes later."""
        if self._given_values is None:
            self.training().prepare(self._runner)
        self._pilots.prepare(self.first_setting())

    def first_pilot(self) -> Trial:
        """The first fit, and a pilot of it."""
        values = self._given_values
        if values is None:
            blank = self.first_setting()
            prepare = functools.partial(self._pilots.prepare, blank)
            values = self._fits.run_next(blank.drift_shift, meanwhile=prepare)
        return self._pilots.pilot(self.first_setting(values))

    def _has_seen_payoff(self, trial: Trial) -> bool:
        """Whether the sample can be trusted as it is. If not, `growth` says how much it lacks."""
        return not self._goal.growth(trial)

    def _try_importance_sampling(self, trial: Trial) -> Trial:
        """A pilot on shifted paths if that pays, and else `trial`."""
        is_settled = self._shift_failed or trial.setting.drift_shift is not None
        if is_settled or not importance.worth_trying(trial, self._budget.forecast()):
            return trial
        shifted = importance.shifted_pilot(trial, self._pilots, self._fits, self._budget)
        self._shift_failed = shifted is None
        return shifted or trial

    def _see_rare_payoff(self, plain: Trial) -> Trial:
        """A pilot that has seen enough of the payoff. Any other would misjudge everything."""
        pilots = self._pilots
        pilots.latest = plain
        trial = self._try_importance_sampling(plain)
        pilots.latest = trial
        cheapest = plain.setting._replace(rounds=1)
        for _ in range(tuning.MOST_ENLARGEMENTS):
            growth = min(self._goal.growth(trial), tuning.MOST_PILOT_GROWTH)
            if not growth > 0 or growth * trial.bounds_blocks > tuning.MOST_BLOCKS:
                break
            # The larger pilot would have one round of inner samples, and so cost less for a path.
            grown_work = growth * trial.work / trial.setting.rounds
            if tuning.PILOTS_IN_BUDGET * grown_work > self._budget.left():
                # It is left to the run itself to see the payoff, so its paths are made cheap.
                if trial.work < self._budget.left():
                    trial = pilots.pilot(cheapest)
                    pilots.latest = trial
                break
            pilots.enlarge(growth * trial.bounds_blocks)
            trial = pilots.pilot(cheapest)
            pilots.latest = trial
        return trial

    def _improve(self, trial: Trial) -> Trial:
        """The pilot of the best setting that changes lead to.

        The loop ends: a change that fails is ruled out, levels of effort and depths run out, and
        between two of those the inner samples change in one direction only.
        """
        if not self._has_seen_payoff(trial):  # A long run may show a tail that the pilots missed.
            trial = self._try_importance_sampling(trial)
        if self._is_hopeless(trial):
            self._fits.pass_over(trial.setting.values.approximator)
        ruled_out: set[changes.Change] = set()
        while self._has_seen_payoff(trial):
            now = self._situation(trial)
            change = changes.next_change(now, ruled_out)
            if change is None:
                break
            candidate = self._pilots.pilot(change.apply(now), rival=trial)
            adopted = self._budget.forecast().better(candidate, trial)
            if change == changes.MoreInnerSamples() and min(trial.gap, candidate.gap) > 0:
                self.inner_share = changes.inner_share_of_gap(trial, candidate, adopted=adopted)
            if adopted:
                trial = candidate
                self._pilots.latest = trial
                ruled_out = changes.ruled_out_after(change, ruled_out)
            else:
                ruled_out.add(change)
                tried = candidate.setting.values.approximator
                if tried != trial.setting.values.approximator:
                    # A new architecture has to be compiled. If one did not help, its like will not.
                    self._fits.pass_over(tried)
        return trial

    def _is_hopeless(self, trial: Trial) -> bool:
        """Whether a fit on nodes is so far off that more nodes would not mend it."""
        is_far_off = trial.gap > tuning.HOPELESS_GAP * self._budget.forecast().aim(trial)
        return is_far_off and trial.setting.values.approximator.node_count > 0

    def _situation(self, trial: Trial) -> changes.Situation:
        has_expansion = kind_of(self._problem).expandable
        return changes.Situation(
            problem=self._problem,
            trial=trial,
            forecast=self._budget.forecast(),
            pilots=self._pilots,
            fits=self._fits,
            may_deepen=has_expansion and self._given_depth is None,
        )

    def _confirm(self, trial: Trial) -> Trial:
        """Before a long run, a second and larger pilot.

        A small pilot misjudges the variance, and a long run that just misses its target is dear.
        """
        work = self._budget.forecast().next_work(trial)
        if work <= tuning.TRUSTED_GROWTH * trial.work:
            return trial
        second = self._pilots.extend(
            trial,
            work * tuning.SECOND_PILOT_SHARE,
            name="pilot",
            stream=f"second pilot {self.attempts}",
        )
        return self._improve(second)

    def _attempt(self, trial: Trial) -> Trial:
        """A run on fresh keys that should meet the aim."""
        self._budget.attempts += 1
        work = self._budget.forecast().next_work(trial)
        return self._pilots.extend(trial, work, name="bounds", stream=f"attempt {self.attempts}")

    def _is_final(self, trial: Trial) -> bool:
        """Whether an attempt has met the aim, or another could not do much better."""
        forecast = self._budget.forecast()
        width = trial.gap + sum(self._goal.margins(trial, trial.blocks, self.attempts))
        if width <= forecast.aim(trial) and self._has_seen_payoff(trial):
            return True
        if trial.bounds_blocks >= tuning.MOST_BLOCKS:
            return True
        # Another attempt starts from nothing. If it too must miss the aim, it has to be twice as
        # long to be worth that.
        least_gain = 1 if forecast.reachable(trial) else 2
        return forecast.next_work(trial) <= least_gain * trial.work
