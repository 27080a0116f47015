"""One number of steps within `continuous`: its problem, and a search that can be taken further."""

import dataclasses
import math

import jax.numpy as jnp

from jaxos.aliases import KeyData
from jaxos.batching.runner import Runner
from jaxos.fitting.result import rule_inside
from jaxos.kinds.checking import check_problem
from jaxos.problem.problem import Problem
from jaxos.sampling import streams
from jaxos.solver import tuning
from jaxos.solver.confidence import Confidence
from jaxos.solver.forecast import rounding_width
from jaxos.solver.search import Search
from jaxos.solver.solution import Solution
from jaxos.solver.solving import run_search
from jaxos.solver.trial import Trial
from jaxos.tracing.checked import CheckedProblem


@dataclasses.dataclass(frozen=True)
class _BeyondRounding(Confidence):
    """A target on top of what rounding leaves. Less noise is of use even where rounding is wide."""

    def target(self, trial: Trial) -> float:
        rounding = rounding_width(self, trial)
        return max(super().target(trial), (tuning.ABOVE_FLOOR - 1) * rounding) + rounding


class Resolution:
    """A problem with one number of steps.

    Where stopping at date 0 is best, the value is that reward, and stays the same until the steps
    are short enough for waiting to pay. Such values would seem to have settled. So it is the value
    of waiting that gets extrapolated, which does move with the step.

    Attributes:
        solution: Of the problem itself.
        reading: The solution to extrapolate: the same, or that of waiting at date 0.
        at_once: An interval for the reward at date 0, if `reading` is of waiting.
    """

    solution: Solution
    reading: Solution

    def __init__(self, key: KeyData, goal: Confidence, runner: Runner) -> None:
        self.steps = goal.problem.steps
        self.at_once: tuple[float, float] | None = None
        self._key = streams.derive(key, f"steps {self.steps}")
        self._runner = runner
        self._goal = _BeyondRounding(goal.problem, goal.tol, goal.rtol, goal.level)
        self._search = Search(goal.problem, self._key, self._goal, runner, budget=0)

    def check(self, max_work: float) -> None:
        self._search.check(max_work)

    def prepare(self) -> None:
        self._search.prepare()

    @property
    def rounding(self) -> float:
        """The part of the width of `reading` that is due to rounding."""
        trial = self._search.latest
        return float(rounding_width(self._goal, trial)) if trial else 0.0

    @property
    def reducible_width(self) -> float:
        """The rest of that width."""
        low, high = self.reading.interval
        return max(high - low - self.rounding, 0)

    @property
    def last_work(self) -> float:
        """The work of the run that gave `reading`."""
        trial = self._search.latest
        return trial.work if trial else 0.0

    def solve(self, share: float, work: float) -> float:
        """Solve to `share` of the goal's target with about `work`. Returns the work spent."""
        spent = self.narrow(share, work)
        reward = self._reward_if_stopping_may_be_best()
        if reward is None:
            return spent
        error = max(self.rounding / 2, self._goal.problem.facts.rounding * abs(reward))
        self.at_once = (reward - error, reward + error)
        self._switch_to_waiting()
        return spent + self.narrow(share, max(work - spent, 0))

    def narrow(self, share: float, work: float) -> float:
        """Take the search on to `share` of the goal's target. Returns the work spent."""
        goal = dataclasses.replace(
            self._goal, tol=share * self._goal.tol, rtol=share * self._goal.rtol
        )
        spent_before = self._search.spent
        self._search.retarget(goal, work)
        self.reading = run_search(goal, self._search, self._runner, self._key)
        if self.at_once is None:
            self.solution = self.reading
        return self._search.spent - spent_before

    def _reward_if_stopping_may_be_best(self) -> float | None:
        """The reward at date 0, if it is on offer and the interval does not rule it out."""
        problem = self._goal.problem
        if not (isinstance(problem.given, Problem) and problem.allowed[0]):
            return None
        least = min(problem.sign * end for end in self.solution.interval)
        path = problem.path()
        reward = float(path.reward(path.init(), jnp.int32(0)))
        return reward if math.isfinite(least) and problem.sign * reward >= least else None

    def _switch_to_waiting(self) -> None:
        """Bar stopping at date 0. The fit still serves, as no other date changes."""
        waiting = _without_stop_at_date_0(self._goal.problem)
        self._goal = dataclasses.replace(self._goal, problem=waiting)
        self._search = Search(
            waiting,
            streams.derive(self._key, "waiting"),
            self._goal,
            self._runner,
            budget=0,
            values=rule_inside(self.solution.fit).values,
            fitted=True,
        )


def _without_stop_at_date_0(problem: CheckedProblem) -> CheckedProblem:
    assert isinstance(problem.given, Problem)
    later_dates = [t for t in range(1, problem.steps + 1) if problem.allowed[t]]
    waiting = dataclasses.replace(problem.given, stop_at=later_dates)
    return check_problem(waiting).on(problem.platform)
