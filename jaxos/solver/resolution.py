"""One number of steps within `continuous`: its problem, and a search that can be taken further."""

import dataclasses

from jaxos.aliases import KeyData
from jaxos.batching.runner import Runner
from jaxos.fitting.result import rule_inside
from jaxos.fitting.value_function import ValueTable
from jaxos.sampling import streams
from jaxos.solver import tuning
from jaxos.solver.confidence import Confidence
from jaxos.solver.first_date import FirstDate, first_date, waiting_problem
from jaxos.solver.forecast import rounding_width
from jaxos.solver.lead import Lead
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

    Attributes:
        solution: Of the problem itself.
        reading: The solution to extrapolate: the same, or that of waiting at date 0.
        at_once: The decision at date 0, if it was set aside and `reading` is of waiting.
    """

    solution: Solution
    reading: Solution

    def __init__(self, key: KeyData, goal: Confidence, runner: Runner) -> None:
        self.steps = goal.problem.steps
        self.at_once: FirstDate | None = None
        self.at_once_error = 0.0  # Of its payments, from rounding.
        self._key = streams.derive(key, f"steps {self.steps}")
        self._runner = runner
        self._goal = _BeyondRounding(goal.problem, goal.tol, goal.rtol, goal.level)
        self._search = self._new_search(self._key)

    def check(self, max_work: float) -> None:
        self._search.check(max_work)

    def prepare(self) -> None:
        self._search.prepare()

    def follow(self, coarser: "Resolution") -> None:
        """Start from the choices of a resolution that has been solved."""
        if lead := coarser.lead_for(self._goal.problem):
            self._search.follow(lead)

    def lead_for(self, finer: CheckedProblem) -> Lead | None:
        return self._search.lead_for(finer)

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
        decision = first_date(self._goal.problem)
        if not decision.may_be_best(self.solution.interval):
            return spent
        self.at_once = decision
        self.at_once_error = self.rounding / 2
        self._switch_to_waiting()
        return spent + self.narrow(share, max(work - spent, 0))

    def narrow(self, share: float, work: float) -> float:
        """Take the search on to `share` of the goal's target. Returns the work spent."""
        goal = dataclasses.replace(
            self._goal, tol=share * self._goal.tol, rtol=share * self._goal.rtol
        )
        spent_before = self._search.spent
        self._search.retarget(goal, work)
        self.reading = run_search(goal, self._search, self._runner)
        if self.at_once is None:
            self.solution = self.reading
        return self._search.spent - spent_before

    def _switch_to_waiting(self) -> None:
        """Bar stopping at date 0. The fit still serves, as no other date changes."""
        waiting = waiting_problem(self._goal.problem)
        self._goal = dataclasses.replace(self._goal, problem=waiting)
        values = rule_inside(self.solution.fit).values
        self._search = self._new_search(streams.derive(self._key, "waiting"), values)

    def _new_search(self, key: KeyData, first_fit: ValueTable | None = None) -> Search:
        return Search(
            self._goal.problem,
            key,
            self._goal,
            self._runner,
            budget=0,  # Each run is given its own.
            values=first_fit,
            fitted=first_fit is not None,
            pilot_blocks=tuning.REPEATED_PILOT_BLOCKS,
        )
