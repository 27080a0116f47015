"""The fits of one search: value functions at rising levels of effort."""

from collections.abc import Callable

from jaxos.aliases import KeyData
from jaxos.batching.runner import Runner
from jaxos.fitting.effort import planned_fits
from jaxos.fitting.training import Training
from jaxos.fitting.value_function import Approximator, ValueTable
from jaxos.sampling import streams
from jaxos.solver.budget import Budget
from jaxos.tracing import faults
from jaxos.tracing.checked import CheckedProblem
from jaxos.tracing.importance import Directions


class Fits:
    """Runs each level of effort at most once, in order, and charges it to `budget`.

    Attributes:
        done: The levels of effort that are behind it.
        allowed: Whether it may fit at all. A fit that the user gave is used as it is.
    """

    def __init__(
        self,
        problem: CheckedProblem,
        key: KeyData,
        runner: Runner,
        budget: Budget,
        *,
        allowed: bool,
        done: int,
    ) -> None:
        self._problem = problem
        self._key = key
        self._runner = runner
        self._budget = budget
        self._efforts = planned_fits(problem, runner.memory) if allowed else []
        self.allowed = allowed
        self.done = done

    @property
    def exhausted(self) -> bool:
        return self.done >= len(self._efforts)

    def pass_over(self, failed: Approximator) -> None:
        """Skip the levels of effort that are left for this kind of fit, and for its base class."""
        while not self.exhausted and isinstance(failed, type(self.next_approximator())):
            self.done += 1

    def skip_to(self, wanted: Approximator) -> None:
        """Go on to the first level of effort with this architecture, if there is one."""
        planned = [approximator for approximator, _ in self._efforts]
        if wanted in planned[self.done :]:
            self.done = planned.index(wanted, self.done)

    def next_approximator(self) -> Approximator:
        approximator, _ = self._efforts[self.done]
        return approximator

    def next_training(self, drift_shift: Directions | None = None) -> Training:
        """The fit at the next level of effort, not yet run."""
        approximator, effort = self._efforts[self.done]
        return Training(self._problem, approximator, effort, drift_shift=drift_shift)

    def run_next(
        self, drift_shift: Directions | None = None, meanwhile: Callable[[], object] = lambda: None
    ) -> ValueTable:
        """Run that fit. The host calls `meanwhile` as the devices work."""
        training = self.next_training(drift_shift)
        key = streams.derive(self._key, f"fit {self.done}")
        self._budget.spend(training.work)
        try:
            values = training.run(self._runner, key, meanwhile)
        except faults.Diverged:
            # Nodes may lie where the values overflow, and a fit on paths may never get there.
            if not self.next_approximator().node_count:
                raise
            self.pass_over(self.next_approximator())
            return self.run_next(drift_shift)
        self.done += 1
        return values
