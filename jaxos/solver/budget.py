"""The account of the driver: the work that it may spend, and what it has spent."""

import contextlib
import math
import time
from collections.abc import Iterator

from jaxos import checks, limits
from jaxos.batching.runner import Runner
from jaxos.solver import tuning


def allowed_work(
    runner: Runner, platform: str, max_work: float | None, *, has_target: bool
) -> float:
    """The operations that a call may spend: the user's `max_work`, or else a default."""
    if max_work is not None:
        return checks.limit("max_work", max_work)
    if runner.timed:
        return math.inf
    usual = tuning.TARGET_WORK if has_target else tuning.USUAL_WORK
    return limits.usual(usual, platform)


def refusal_limit(max_work: float | None) -> float:
    """The work past which a first interval is refused. A default budget refuses nothing."""
    return limits.MAX_WORK if max_work is None else checks.limit("max_work", max_work)


class Budget:
    """Counts operations against `total`. The clock matters only if the runner has a deadline.

    Attributes:
        spent: The operations so far.
        fits: How many fits they include.
    """

    def __init__(self, runner: Runner, total: float) -> None:
        self._runner = runner
        self.spent = 0.0
        self.fits = 0
        self._speed = self._speed_of_fits = tuning.UNLIMITED_WORK  # In operations a second.
        self.renew(total)

    def renew(self, work: float) -> None:
        """Allow `work` from now on."""
        self._total = self.spent + min(work, tuning.UNLIMITED_WORK)

    def spend(self, work: float, started: float) -> None:
        """Count a run of the bounds that `started` at that time."""
        self.spent += work
        self._speed = self._measured_speed(work, started)

    @contextlib.contextmanager
    def spending_on_fit(self, work: float) -> Iterator[None]:
        started = time.monotonic()
        self.spent += work
        self.fits += 1
        yield
        self._speed_of_fits = self._measured_speed(work, started)

    def _measured_speed(self, work: float, started: float) -> float:
        """Without a deadline it counts as unlimited, so that no choice depends on it."""
        if not self._runner.timed:
            return tuning.UNLIMITED_WORK
        return self._runner.agreed(work / (time.monotonic() - started))

    def price_of_fit(self, work: float) -> float:
        """The work of the bounds that takes as long as a fit of `work`, if that is more."""
        return work * max(self._speed / self._speed_of_fits, 1)

    def left(self) -> float:
        """The work that both the total and the deadline still allow."""
        return max(min(self._total - self.spent, self._runner.seconds_left() * self._speed), 0)

    def seconds_for(self, work: float) -> float:
        """How long the call would take with that much more work."""
        return time.monotonic() - self._runner.started + work / self._speed
