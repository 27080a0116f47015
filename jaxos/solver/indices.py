"""`gittins`: an arm's index, as the charge for each pull at which the arm is worth nothing.

The *worth* at a charge is the value of one forced pull and the best rule after it. It is convex in
the charge. Its *slope*, the rate at which it falls, is the discounted number of pulls, and so lies
between 1 and `1 / (1 - discount)`. An interval for the worth at any charge thus bounds the index.
"""

import dataclasses
import math
import time
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxos import checks
from jaxos.aliases import Key, KeyData
from jaxos.batching.devices import Devices
from jaxos.batching.files import FilePath
from jaxos.batching.identity import Identity
from jaxos.batching.runner import Interrupted, Runner
from jaxos.fitting.result import Fit, rule_inside
from jaxos.fitting.value_function import ValueTable
from jaxos.kinds.checking import check_concrete
from jaxos.kinds.kind import Need
from jaxos.kinds.registry import require
from jaxos.methods.method import Method
from jaxos.problem.problem import Problem
from jaxos.sampling import streams
from jaxos.solver import report, tuning
from jaxos.solver.arms import charged_arm, with_charge
from jaxos.solver.budget import allowed_work, refusal_limit
from jaxos.solver.candidates import Plan, Request
from jaxos.solver.confidence import Confidence
from jaxos.solver.driver import Driver
from jaxos.solver.notes import missed_target
from jaxos.solver.solution import Solution
from jaxos.solver.solving import solution_of
from jaxos.tracing.checked import CheckedProblem
from jaxos.tracing.path import OnePath

_MOST_SECANTS = 10
_MOST_ATTEMPTS = 3  # Each asks for half the width of the last.
_OFFSET = 0.45  # How far each end is sought from the best guess, as a share of `tol`.


@dataclasses.dataclass(frozen=True, repr=False)
class Index(report.Report):
    """The result of `gittins`, in reward for each pull.

    Attributes:
        value: The best guess.
        interval: The pair that holds the index with probability `confidence`.
        converged, reliable, note, confidence, seconds: As in `Solution`.
        made_for: What `load` knows the arm by.

    >>> print(jaxos.Index(0.7, (0.69, 0.71), True, True, "", 0.95, 1.0))
    index      0.700
    ...
    """

    value: float
    interval: tuple[float, float]
    converged: bool
    reliable: bool
    note: str
    confidence: float
    seconds: float
    made_for: Identity | None = dataclasses.field(default=None, compare=False)

    def _rows(self) -> list[report.Row]:
        return [
            ("index", report.value_text(self.value, self.interval)),
            report.interval_row(self.interval, self.confidence),
            ("work", f"{self.seconds:.1f} s"),
            ("converged", report.converged_text(self.converged, self.note)),
        ]


@streams.key_first
def gittins(
    key: Key,
    arm: Problem,
    *,
    tol: float = 1e-3,
    confidence: float = 0.95,
    method: Method | None = None,
    start: Fit | Solution | None = None,
    checkpoint: FilePath | None = None,
    devices: Devices = None,
    memory: float | None = None,
    max_work: float | None = None,
    progress: bool = False,
) -> Index:
    """The Gittins index of `arm` now: the best ratio of discounted reward to discounted time.

    An arm is a `Problem` with `steps=None` whose `running` is what a pull pays on average. Its
    `reward` is not used. `tol` is the full width to reach. The other arguments are as for `solve`,
    and `max_work` is for each charge tried.

    >>> arm = jaxos.models.bernoulli_arm(3, 2, 0.5)
    >>> round(jaxos.gittins(jax.random.key(0), arm, tol=0.01).value, 2)
    0.63
    """
    checked = check_concrete("gittins", "an index found outside", arm, key, needs_finite=False)
    checked = require(checked, "gittins", Need.ONE_STOP, Need.KNOWN_LIFETIME)
    if arm.steps is not None or arm.running is None or arm.minimize:
        raise ValueError(
            "gittins takes an arm. An arm needs steps=None, a discount, and running: "
            "the mean reward of a pull, to be maximised."
        )
    runner = Runner(devices, memory, progress, checkpoint=checkpoint)
    checked = checked.on(runner.platform)
    finder = _IndexFinder(
        key=streams.derive(streams.key_data(key), "gittins"),
        tol=checks.positive("tol", tol),
        level=checks.probability("confidence", confidence),
        arm=charged_arm(checked).on(checked.platform),
        made_for=Identity.of(checked, probed=False),
        request=Request.of(checked, method, start),
        runner=runner,
        budget=allowed_work(runner, checked.platform, max_work, has_target=True),
    )
    finder.check(refusal_limit(max_work))
    if runner.checkpoint:
        runner.checkpoint.begin("gittins", finder.key, finder.arm, None)
    if obstacle := finder.arm.horizon.obstacle():
        return finder.no_interval(obstacle.value, obstacle.reason)
    path = OnePath(checked.given)
    first_pull = float(path.running(path.init(), jnp.int32(0)))
    try:
        return finder.enclose(finder.guess(first_pull))
    except KeyboardInterrupt:
        raise Interrupted(None) from None  # The worth at one charge is no result.


class _Guess(NamedTuple):
    charge: float
    slope: float


@dataclasses.dataclass(frozen=True)
class _IndexFinder:
    """The steps of `gittins`, for a charged `arm`."""

    key: KeyData
    tol: float
    level: float
    arm: CheckedProblem
    made_for: Identity  # Of the arm as the user gave it.
    request: Request
    runner: Runner
    budget: float

    @property
    def steepest(self) -> float:
        """The slope of an arm that is pulled for ever."""
        return self.arm.horizon.mean_dates

    def check(self, max_work: float) -> None:
        """The work does not depend on the charge, so one check serves for all."""
        self._driver(self._goal(charge=0, width=self.tol), "").check(max_work)

    def guess(self, first_pull: float) -> _Guess:
        """A charge near the index, from pilots alone.

        The index is at least the reward of the first pull. The worth is convex, so secants close
        in from there.
        """
        charge = first_pull
        slope = self.steepest / 2
        last_charge = charge
        last_worth = 0.0
        for _ in range(_MOST_SECANTS):
            pilot = self._driver(self._goal(charge, self.tol), "guess").first_round()
            worth = float(pilot.bracket.lower.mean)
            if abs(charge - last_charge) > self.tol:  # A shorter secant would be mostly noise.
                secant = (last_worth - worth) / (charge - last_charge)
                slope = float(np.clip(secant, 1, self.steepest))
            last_charge = charge
            last_worth = worth
            charge += worth / slope
            if abs(worth) < slope * self.tol / 2:
                break
        if abs(charge - first_pull) <= self.tol:  # Later pulls add nothing, so there is only one.
            slope = 1
        return _Guess(charge=charge, slope=slope)

    def enclose(self, guess: _Guess) -> Index:
        """The index between two charges, one on each side of a refined guess."""
        charge, slope = guess
        index_width = max(self.tol, self._rounding(charge))
        for attempt in range(_MOST_ATTEMPTS):
            width = slope * index_width / 2 ** (attempt + 1)
            middle = self._worth(charge, width, f"middle {attempt}")
            charge += middle.value / slope
            offset = self._offset(middle, slope)
            if not math.isfinite(offset):
                return self.no_interval(charge, middle.note)
            values = rule_inside(middle.fit).values
            below = self._worth(charge - offset, width, f"end -1 {attempt}", values)
            above = self._worth(charge + offset, width, f"end 1 {attempt}", values)
            low, _ = self._index_range(charge - offset, below)
            _, high = self._index_range(charge + offset, above)
            if high - low <= self.tol or not middle.converged or self._limited_by_rounding(charge):
                break
        doubts = [end.note for end in (below, above) if not end.reliable]
        note = doubts[0] if doubts else self._note_on_width(high - low, charge, middle)
        low, high = sorted((low, high))
        value = float(np.clip(charge, low, high))
        return self._index(value, (low, high), reliable=not doubts, note=note)

    def no_interval(self, value: float, note: str) -> Index:
        return self._index(value, (-math.inf, math.inf), reliable=False, note=note)

    def _goal(self, charge: float, width: float) -> Confidence:
        return Confidence(with_charge(self.arm, charge), tol=width, rtol=0, level=self.level)

    def _driver(self, goal: Confidence, stream: str, values: ValueTable | None = None) -> Driver:
        plan = Plan.of(goal.problem, Request(fit=values) if values else self.request, self.runner)
        key = streams.derive(self.key, stream)
        return Driver(goal, plan, key, self.runner, self.budget, tuning.REPEATED_PILOT_BLOCKS)

    def _worth(
        self, charge: float, width: float, stream: str, values: ValueTable | None = None
    ) -> Solution:
        driver = self._driver(self._goal(charge, width), stream, values)
        driver.run()
        return solution_of(driver)

    def _offset(self, middle: Solution, slope: float) -> float:
        """How far from the guess the worth should have a clear sign."""
        if middle.converged:
            return _OFFSET * self.tol
        low, high = middle.interval
        return max(_OFFSET * self.tol, 2 * _OFFSET * (high - low) / slope)

    def _index_range(self, charge: float, worth: Solution) -> tuple[float, float]:
        """Where the worth can reach 0, from its interval at `charge` and the range of its slope."""
        least, most = worth.interval
        low = charge + min(least, least / self.steepest)
        high = charge + max(most, most / self.steepest)
        return low - self._rounding(charge), high + self._rounding(charge)

    def _rounding(self, charge: float) -> float:
        """How far the index moves since the charge, and the rewards near it, are rounded.

        The worth's own interval cannot allow for this, as it sees only their small difference.
        """
        return 2 * self.arm.facts.rounding * abs(charge)

    def _limited_by_rounding(self, charge: float) -> bool:
        """Whether rounding takes more of `tol` than the two offsets leave."""
        return self._rounding(charge) > (0.5 - _OFFSET) * self.tol

    def _note_on_width(self, width: float, charge: float, middle: Solution) -> str:
        if width <= self.tol:
            return ""
        if self._limited_by_rounding(charge):
            cause = "Rounding limits it: switch on jax_enable_x64, or take a constant off running."
        elif middle.note:
            cause = f"For the worth of a pull: {middle.note}"
        else:
            cause = "Allow more max_work."
        return f"{missed_target(width, self.tol)} {cause}"

    def _index(
        self, value: float, interval: tuple[float, float], *, reliable: bool, note: str
    ) -> Index:
        return Index(
            value=value,
            interval=interval,
            converged=not note,
            reliable=reliable,
            note=note,
            confidence=self.level,
            seconds=time.monotonic() - self.runner.started,
            made_for=self.made_for,
        )
