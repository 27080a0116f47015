"""One number of steps within `continuous`: its problem, and a driver that can be taken further."""

import dataclasses
import math
from typing import Self

from jaxos.aliases import KeyData
from jaxos.batching.runner import Runner
from jaxos.methods.method import shape_of
from jaxos.sampling import streams
from jaxos.solver import tuning
from jaxos.solver.candidates import Plan, Request
from jaxos.solver.confidence import Confidence
from jaxos.solver.driver import Driver
from jaxos.solver.extrapolation import LEAST_VALUES
from jaxos.solver.first_date import FirstDate, first_date, waiting_problem
from jaxos.solver.forecast import rounding_width
from jaxos.solver.solution import Solution
from jaxos.solver.solving import drive
from jaxos.solver.trial import Trial
from jaxos.tracing.checked import CheckedProblem

# A solution's target is at least this many times its rounding, so that the driver keeps to it.
_ABOVE_FLOOR = 1.05 * tuning.SLACK


@dataclasses.dataclass(frozen=True)
class _BeyondRounding(Confidence):
    """A target on top of what rounding leaves. Less noise is of use even where rounding is wide."""

    def target(self, trial: Trial) -> float:
        rounding = rounding_width(self, trial)
        return max(super().target(trial), (_ABOVE_FLOOR - 1) * rounding) + rounding


def _following(coarser: Driver, plan: Plan, problem: CheckedProblem) -> Plan:
    """`plan` for `problem`, with the choices that were dear to find for one with fewer steps."""
    method, _, _, shift = coarser.best.setting
    shapes = [shape_of(fit) for fit in plan.fits]
    first = shapes.index(shape_of(method)) if shape_of(method) in shapes else 0
    plan = plan._replace(fits=plan.fits[first:], may_shift=coarser.may_shift or shift is not None)
    earlier = coarser.goal.problem
    if shift is None or problem.facts.roles != earlier.facts.roles:
        return plan
    # A Brownian path then ends as many deviations from its mean as it did.
    return plan._replace(shift=shift * math.sqrt(earlier.steps / problem.steps))


class Resolution:
    """A problem with one number of steps.

    Attributes:
        solution: Of the problem itself.
        reading: The solution to extrapolate: the same, or that of waiting at date 0.
        at_once: The decision at date 0, if it was set aside and `reading` is of waiting.
    """

    solution: Solution
    reading: Solution

    def __init__(self, key: KeyData, goal: Confidence, request: Request, runner: Runner) -> None:
        self.steps = goal.problem.steps
        self.at_once: FirstDate | None = None
        self.at_once_error = 0.0  # Of its payments, from rounding.
        self._key = streams.derive(key, f"steps {self.steps}")
        self._runner = runner
        self._goal = _BeyondRounding(goal.problem, goal.tol, goal.rtol, goal.level)
        with runner.sharing(2 * LEAST_VALUES):  # The first three solves take half of the time.
            self._driver = self._new_driver(self._key, Plan.of(goal.problem, request, runner))

    def check(self, max_work: float) -> None:
        self._driver.check(max_work)

    def prepare(self) -> None:
        self._driver.prepare()

    def prepare_fit(self) -> None:
        self._driver.first_training().prepare(self._runner)

    def follow(self, coarser: Self) -> None:
        """Start from the choices of a resolution that has been solved."""
        plan = _following(coarser._driver, self._driver.plan, self._goal.problem)
        self._driver = self._new_driver(self._key, plan)

    @property
    def rounding(self) -> float:
        """The part of the width of `reading` that is due to rounding."""
        trial = self._driver.pilots.best
        return float(rounding_width(self._goal, trial)) if trial else 0.0

    @property
    def reducible_width(self) -> float:
        """The rest of that width."""
        low, high = self.reading.interval
        return max(high - low - self.rounding, 0)

    @property
    def last_work(self) -> float:
        """The work of the run that gave `reading`."""
        trial = self._driver.pilots.best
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
        """Take the driver on to `share` of the goal's target. Returns the work spent."""
        goal = dataclasses.replace(
            self._goal, tol=share * self._goal.tol, rtol=share * self._goal.rtol
        )
        spent_before = self._driver.budget.spent
        self._driver.retarget(goal, work)
        self.reading = drive(self._driver)
        if self.at_once is None:
            self.solution = self.reading
        return self._driver.budget.spent - spent_before

    def _switch_to_waiting(self) -> None:
        """Bar stopping at date 0. The fit still serves, as no other date changes."""
        waiting = waiting_problem(self._goal.problem)
        self._goal = dataclasses.replace(self._goal, problem=waiting)
        method, values, _, shift = self._driver.best.setting
        plan = self._driver.plan._replace(
            fits=[method, *self._driver.later_fits], first_values=values, shift=shift
        )
        self._driver = self._new_driver(streams.derive(self._key, "waiting"), plan)

    def _new_driver(self, key: KeyData, plan: Plan) -> Driver:
        """Each of its runs is given its own work."""
        return Driver(self._goal, plan, key, self._runner, 0, tuning.REPEATED_PILOT_BLOCKS)
