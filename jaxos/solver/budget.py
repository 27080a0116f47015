"""The account of a search: the work that it may spend, and what it has spent."""

import math

from jaxos import checks, limits
from jaxos.batching.runner import Runner
from jaxos.solver import tuning
from jaxos.solver.forecast import Forecast
from jaxos.solver.trial import Goal


def allowed_work(runner: Runner, max_work: float | None, *, has_target: bool) -> float:
    """The operations that a search may spend: the user's `max_work`, or else a default."""
    if max_work is not None:
        return checks.limit("max_work", max_work)
    if runner.timed:
        return math.inf
    usual = tuning.TARGET_WORK if has_target else tuning.USUAL_WORK
    return limits.usual(usual, runner.platform)


def refusal_limit(max_work: float | None) -> float:
    """The work past which a first interval is refused. A default budget refuses nothing."""
    return limits.MAX_WORK if max_work is None else checks.limit("max_work", max_work)


class Budget:
    """Counts operations against `total`. The clock matters only if the runner has a deadline."""

    def __init__(self, goal: Goal, runner: Runner, total: float) -> None:
        self._goal = goal
        self._runner = runner
        self._total = min(total, tuning.UNLIMITED_WORK)
        self.spent = 0.0
        self._work_per_second = math.inf
        self.attempts = 0  # The runs on fresh keys that have been started.

    def renew(self, goal: Goal, work: float) -> None:
        """Allow `work` from now on, towards `goal`."""
        self._goal = goal
        self._total = self.spent + min(work, tuning.UNLIMITED_WORK)

    def spend(self, work: float) -> None:
        self.spent += work

    def record_speed(self, work: float, seconds: float) -> None:
        self._work_per_second = self._runner.agreed(work / seconds)

    def left(self) -> float:
        """The work that both the total and the deadline still allow."""
        seconds = self._runner.seconds_left()
        if seconds <= 0:
            return 0
        in_time = tuning.PLANNED_SHARE_OF_TIME * seconds * self._work_per_second
        return max(min(self._total - self.spent, in_time), 0)

    def forecast(self) -> Forecast:
        """For the next attempt, with the work that is left now."""
        return Forecast(self._goal, attempt=self.attempts + 1, left=self.left())
