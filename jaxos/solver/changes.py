"""The changes of setting that a search may try, each with what it costs and what it might save."""

import abc
import dataclasses
from typing import NamedTuple

from jaxos import limits
from jaxos.sampling import sobol
from jaxos.solver import tuning
from jaxos.solver.fits import Fits
from jaxos.solver.forecast import Forecast
from jaxos.solver.pilots import Pilots
from jaxos.solver.trial import Setting, Trial
from jaxos.tracing.checked import CheckedProblem


class Situation(NamedTuple):
    """What a change is judged in."""

    problem: CheckedProblem
    trial: Trial  # The best so far.
    forecast: Forecast
    pilots: Pilots
    fits: Fits
    may_deepen: bool  # Whether the expansion applies, and the user left its depth open.

    @property
    def setting(self) -> Setting:
        return self.trial.setting

    @property
    def reachable(self) -> bool:
        return self.forecast.reachable(self.trial)

    @property
    def samples_inner_means(self) -> bool:
        """False where the inner means are exact sums over a few outcomes."""
        return self.trial.bounds_kernel.control_variate.samples.design is not None

    @property
    def needs_deeper_terms(self) -> bool:
        """Whether the gap keeps the aim out of reach, and the expansion could close it."""
        if not self.may_deepen or self.setting.drift_shift is not None:
            return False
        return self.trial.gap > self.forecast.aim(self.trial) / 2 and not self.reachable

    def repays(self, setting: Setting, *, saving: float, preparation: float = 0) -> bool:
        """Whether a pilot like `setting` and its `preparation` cost little beside `saving`."""
        return tuning.PAYBACK * (self.pilots.work(setting) + preparation) < saving


@dataclasses.dataclass(frozen=True)
class Change(abc.ABC):
    """One way to change a setting. The search remembers those that failed, by equality."""

    @abc.abstractmethod
    def worth_trying(self, now: Situation) -> bool:
        """Whether it applies, and could repay its pilot. This runs nothing."""

    @abc.abstractmethod
    def apply(self, now: Situation) -> Setting:
        """The new setting. This may run a fit."""


class FewerInnerSamples(Change):
    """Cheaper paths, and so more of them, where sampling noise outweighs the gap."""

    def worth_trying(self, now: Situation) -> bool:
        if not now.samples_inner_means or now.setting.rounds == 1:
            return False
        small_gap = now.trial.gap < tuning.SMALL_GAP * now.forecast.narrowest(now.trial)
        if not (now.reachable or small_gap):
            return False
        return now.repays(self.apply(now), saving=now.forecast.next_work(now.trial) / 2)

    def apply(self, now: Situation) -> Setting:
        return now.setting._replace(rounds=now.setting.rounds // tuning.ROUNDS_FACTOR)


class MoreInnerSamples(Change):
    """More exact inner means, which leave less noise in the martingale."""

    def worth_trying(self, now: Situation) -> bool:
        changed = self.apply(now)
        if not now.samples_inner_means or changed.rounds > sobol.MAX_ROUNDS:
            return False
        return now.repays(changed, saving=now.forecast.most_saving(now.trial))

    def apply(self, now: Situation) -> Setting:
        return now.setting._replace(rounds=now.setting.rounds * tuning.ROUNDS_FACTOR)


@dataclasses.dataclass(frozen=True)
class BetterFit(Change):
    """A fit at the next level of effort.

    Where one refit fails, the search mostly tries no other, since they are all equal. It does go on
    if the aim is out of reach, or to another kind of fit. Such a refit has its own `effort_level`.
    """

    effort_level: int | None

    @staticmethod
    def next(now: Situation) -> "BetterFit":
        present = now.setting.values.approximator
        same_kind = type(now.fits.next_approximator()) is type(present)
        return BetterFit(effort_level=None if now.reachable and same_kind else now.fits.done)

    def worth_trying(self, now: Situation) -> bool:
        preparation = now.fits.next_training(now.setting.drift_shift).work
        if now.reachable and now.fits.next_approximator() != now.setting.values.approximator:
            preparation += limits.usual(tuning.COMPILING_WORK, now.problem.platform)
        saving = now.forecast.most_saving(now.trial)
        return now.repays(now.setting, saving=saving, preparation=preparation)

    def apply(self, now: Situation) -> Setting:
        return now.setting._replace(values=now.fits.run_next(now.setting.drift_shift))


class NestedLevel(Change):
    """One more term of the expansion, by nested simulation."""

    def worth_trying(self, now: Situation) -> bool:
        if now.setting.depth >= tuning.DEEPEST or not now.needs_deeper_terms:
            return False
        return now.repays(self.apply(now), saving=now.forecast.left / 2)

    def apply(self, now: Situation) -> Setting:
        return now.setting._replace(depth=now.setting.depth + 1)


def next_change(now: Situation, ruled_out: set[Change]) -> Change | None:
    """The first change that is worth a pilot. The cheap ones come first."""
    refit = [] if now.fits.exhausted else [BetterFit.next(now)]
    for change in (FewerInnerSamples(), MoreInnerSamples(), *refit, NestedLevel()):
        if change not in ruled_out and change.worth_trying(now):
            return change
    return None


def ruled_out_after(success: Change, ruled_out: set[Change]) -> set[Change]:
    """What stays ruled out once a change has helped.

    The best number of inner samples is open again, except that a change of it is not undone.
    """
    fewer = FewerInnerSamples()
    more = MoreInnerSamples()
    kept = ruled_out - {fewer, more}
    if success == fewer:
        kept.add(more)
    if success == more:
        kept.add(fewer)
    return kept


def inner_share_of_gap(before: Trial, after: Trial, *, adopted: bool) -> float:
    """The inner samples' share of the gap, from the pilots around `MoreInnerSamples`.

    That part of the gap falls in proportion to their number. The share is of the pilot that the
    search goes on with: `after` if the change is `adopted`.
    """
    removed = before.gap - after.gap
    if adopted:
        share = removed / (tuning.ROUNDS_FACTOR - 1) / after.gap
    else:
        share = removed / (1 - 1 / tuning.ROUNDS_FACTOR) / before.gap
    return min(max(share, 0), 1)
