"""`continuous`: solve with ever more steps, and extrapolate to a step of 0.

After three solves, each turn spends where the width is: on twice as many steps if the bias that is
left outweighs the sampling error, and else on narrowing the solutions that weigh most in the limit.
"""

import dataclasses
import functools
import time
from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from jaxos import checks
from jaxos.aliases import Key, KeyData
from jaxos.batching.devices import Devices
from jaxos.batching.files import FilePath
from jaxos.batching.runner import Interrupted, Runner
from jaxos.fitting.result import Fit, rule_inside
from jaxos.kinds.checking import check_concrete
from jaxos.kinds.kind import Need
from jaxos.kinds.registry import require
from jaxos.limits import TooExpensive
from jaxos.methods.method import Method
from jaxos.problem.problem import Problem
from jaxos.problem.switching import Switching
from jaxos.sampling import streams
from jaxos.solver import tuning
from jaxos.solver.budget import allowed_work, refusal_limit
from jaxos.solver.candidates import Request
from jaxos.solver.confidence import Confidence
from jaxos.solver.events import Events, events_between_steps
from jaxos.solver.extrapolation import (
    LEAST_VALUES,
    Extrapolation,
    PerValue,
    Readings,
    extrapolate,
    near_boundary,
    usual_influence,
)
from jaxos.solver.limit import Limit
from jaxos.solver.notes import missed_target
from jaxos.solver.resolution import Resolution
from jaxos.solver.solution import Solution
from jaxos.tracing.checked import CheckedProblem
from jaxos.tracing.path import AnyProblem

Maker: TypeAlias = Callable[[int], Problem | Switching]
"""Gives the problem with a number of steps."""

_MOST_RESOLUTIONS = 6  # The numbers of steps that one call may solve.
_MOST_REFINEMENTS = 12  # The turns of adding steps or narrowing solutions.
_FIRST_SHARE = 0.8  # Of the target, for a solution's width times its influence. Tuned on puts.
_NARROWING = (1 / 3, 0.7)  # The range of the factor by which one turn narrows the solutions.
# With the target out of reach, solutions are narrowed while this share of the width is theirs.
_WORTH_NARROWING = 0.4
_NEGLIGIBLE = 0.1  # Values that differ by less than this share of the target show no order.


@streams.key_first
def continuous(
    key: Key,
    make: Maker,
    *,
    tol: float | None = None,
    rtol: float | None = None,
    seconds: float | None = None,
    steps: int = 16,
    confidence: float = 0.95,
    method: Method | None = None,
    start: Fit | Solution | Limit | None = None,
    checkpoint: FilePath | None = None,
    devices: Devices = None,
    memory: float | None = None,
    max_work: float | None = None,
    progress: bool = False,
) -> Limit:
    """The limit of the optimal value of `make(steps)` as the steps get ever shorter.

    That is the value of American exercise, of a barrier that is always watched, or of a diffusion
    without the bias of its Euler step. It solves with 3 to 6 numbers of steps, each twice the last,
    finds the order of the error, and extrapolates. What that leaves is estimated, and not bounded.
    On Ctrl-C, the `KeyboardInterrupt` has the limit so far, or None, as its `partial`.

    Args:
        make: `make(steps)` gives the problem with that many steps over the same span of time.
        tol, rtol: The full width to reach, as for `solve`. With neither, the aim is `rtol=1e-3`.
        steps: The fewest steps. If a time that matters, such as a dividend's, falls between them,
            it starts from up to four times as many, and the interval allows for what is left.
        max_work: The operations for all the solves together. By default three times those of one.
        seconds: A cap on the time of all the solves together.
        start: An earlier `Limit`, `Solution` or `Fit`. A solve with as many steps goes on from it.
        confidence, method, checkpoint, devices, memory, progress: As for `solve`.

    >>> def put(steps):
    ...     return jaxos.models.put(dates=steps)
    >>> american = jaxos.continuous(jax.random.key(0), put, rtol=0.03, steps=2)
    >>> round(american.value, 1), american.order, american.steps
    (4.5, 1.0, (2, 4, 8))
    """
    check_maker(make)
    steps = checks.integer("steps", steps)
    runner = Runner(devices, memory, progress, seconds, checkpoint)
    first = problem_with(make, steps, key).on(runner.platform)
    goal = Confidence.of(first, tol, rtol, confidence)
    budget = allowed_work(
        runner, first.platform, max_work, has_target=tol is not None or rtol is not None
    )
    if max_work is None:
        budget *= LEAST_VALUES
    key_data = streams.derive(streams.key_data(key), "continuous")
    refinement = _Refinement(key_data, make, goal, runner, budget, method, _by_steps(start))
    refinement.check(refusal_limit(max_work))
    if runner.checkpoint:
        runner.checkpoint.begin("continuous", key_data, first, None)
    try:
        return refinement.run()
    except KeyboardInterrupt:
        raise Interrupted(refinement.interrupted()) from None


def _by_steps(start: Fit | Solution | Limit | None) -> dict[int, Fit | Solution]:
    if isinstance(start, Limit):
        return dict(zip(start.steps, start.solutions, strict=True))
    if not isinstance(start, Fit | Solution | None):
        raise TypeError(
            f"start must be a Limit, a Solution or a Fit, but got {checks.describe(start)}."
        )
    fit = start.fit if isinstance(start, Solution) else start
    return {rule_inside(fit).problem.steps: start} if start and fit else {}


def check_maker(make: Maker) -> None:
    if isinstance(make, AnyProblem):
        raise TypeError(
            "make must be a function that gives the problem for a number of steps, such as "
            "lambda steps: jaxos.models.put(dates=steps), but got a problem."
        )
    checks.function("make", make, "steps")


def problem_with(make: Maker, steps: int, *others: object) -> CheckedProblem:
    """`make(steps)`, checked. Neither it nor `others` may be traced."""
    made = make(steps)
    if not isinstance(made, AnyProblem):
        raise TypeError(
            f"make({steps}) must give a jaxos.Problem or Switching, "
            f"but gave {checks.describe(made)}."
        )
    if made.steps is None:
        raise ValueError(
            f"continuous needs a last date, and make({steps}) gave a problem with steps=None."
        )
    if made.steps != steps:
        raise ValueError(
            f"make({steps}) must give a problem with {steps} steps, but gave one with {made.steps}."
        )
    checked = check_concrete("continuous", "jaxos.value", made, *others)
    return require(checked, "continuous", Need.OWN_PATHS)


class _Refinement:
    """The solves of one call. `goal` has the user's target, and the problem with the fewest steps.

    A solve aims at a width of `_share` of the target, over its influence on the limit.
    """

    def __init__(
        self,
        key: KeyData,
        make: Maker,
        goal: Confidence,
        runner: Runner,
        budget: float,
        method: Method | None,
        starts: dict[int, Fit | Solution],
    ) -> None:
        self._method = method
        self._starts = starts
        self._key = key
        self._make = make
        self._goal = goal
        self._runner = runner
        self._work_left = budget
        self._share = _FIRST_SHARE
        self._latest: Limit | None = None
        self._problem_with = functools.cache(self._checked_problem)
        self._resolutions = self._first_resolutions(goal.problem.steps)
        self._events: Events | None = None  # Those that fall between the user's steps.
        self._slope = 0.0  # Of the value in their times.

    def check(self, max_work: float) -> None:
        for resolution in self._resolutions:
            resolution.check(max_work)

    def run(self) -> Limit:
        first = self._goal.problem
        self._events = events_between_steps(first, self._problem_with)
        if self._events:
            self._resolutions = self._first_resolutions(self._events.first_count(first.steps))
        self._solve_first()
        if self._events and not self._doubt():
            trials = self._events.trial_counts(self._counts[0])
            self._slope = max(self._slope_by_trial(self._events, steps) for steps in trials)
        for _ in range(_MOST_REFINEMENTS):
            found = self._extrapolate()
            limit = self._limit(found)
            if self._latest and _spoiled_by_last_solve(limit, self._latest):
                return self._latest
            self._latest = limit
            if limit.converged or self._doubt() or not self._refine(found):
                return limit
        return self._limit(self._extrapolate())

    def interrupted(self) -> Limit | None:
        if self._latest is None:
            return None
        note = f"The run was interrupted. {self._latest.note}"
        return dataclasses.replace(self._latest, note=note)

    @property
    def _counts(self) -> tuple[int, ...]:
        return tuple(resolution.steps for resolution in self._resolutions)

    def _checked_problem(self, steps: int) -> CheckedProblem:
        first = self._goal.problem
        return first if steps == first.steps else problem_with(self._make, steps).on(first.platform)

    def _resolution(self, steps: int) -> Resolution:
        goal = dataclasses.replace(self._goal, problem=self._problem_with(steps))
        request = Request.of(goal.problem, self._method, self._starts.get(steps))
        return Resolution(self._key, goal, request, self._runner)

    def _first_resolutions(self, steps: int) -> list[Resolution]:
        return [self._resolution(steps * 2**doublings) for doublings in range(LEAST_VALUES)]

    def _slope_by_trial(self, events: Events, steps: int) -> float:
        """Of the value in the times of the `events`, from one more solve."""
        trial = self._resolution(steps)
        trial.follow(self._resolutions[0])
        self._spend(trial.solve, self._share, _parts(trial, [trial, *self._resolutions]))
        readings = _readings([each.reading for each in (*self._resolutions, trial)])
        return events.slope((*self._counts, steps), readings)

    def _solve_first(self) -> None:
        # Each number of steps has its own programs. They compile side by side, and during solves.
        # The later bounds wait for the first solve, which may turn to importance sampling.
        self._resolutions[0].prepare()
        for resolution in self._resolutions[1:]:
            resolution.prepare_fit()
        for index, influence in enumerate(usual_influence()):
            resolution, *later = queue = self._resolutions[index:]
            self._spend(resolution.solve, self._share / influence, _parts(resolution, queue))
            for finer in later:
                finer.follow(resolution)
                finer.prepare()

    def _spend(self, solve: Callable[[float, float], float], share: float, parts: float) -> None:
        """Solve to `share` of the target, with one of so many `parts` of the work and time left."""
        with self._runner.sharing(parts):
            self._work_left -= solve(share, max(self._work_left, 0) / parts)

    def _refine(self, found: Extrapolation) -> bool:
        """Narrow the interval in the way that should help most. False if none is left."""
        # The next turn takes about as long as all the turns so far.
        running = time.monotonic() - self._runner.started - self._runner.seconds_compiling
        if self._runner.timed and self._runner.seconds_left() < self._runner.agreed(running):
            return False
        if self._is_near_rounding(np.ptp(found.interval) / tuning.SLACK, found.value):
            return False
        if not found.settles or found.limited_by_bias:
            return self._add_resolution(found)
        if self._narrow_solutions(found):
            return True
        # With no order, the room for bias is as large as the values' moves, and those shrink.
        values_move = found.order is None and found.bias_width > 4 * found.sampling_error
        return values_move and self._add_resolution(found)

    def _is_near_rounding(self, width: float, value: float, more_steps: int = 1) -> bool:
        """Whether rounding rules the target out, and `width` is what `solve` would then aim at.

        Rounding grows with the steps, and an extrapolation of order 1 magnifies it.
        """
        earlier, last = (resolution.rounding for resolution in self._resolutions[-2:])
        floor = more_steps * np.hypot(earlier, 2 * last)
        return bool(floor > self._target(value) and width < tuning.ABOVE_ROUNDING * floor)

    def _add_resolution(self, found: Extrapolation) -> bool:
        if len(self._resolutions) == _MOST_RESOLUTIONS or self._work_left <= 0:
            return False
        if self._is_near_rounding(found.bias_width, found.value, more_steps=2):
            return False
        resolution = self._resolution(2 * self._counts[-1])
        resolution.follow(self._resolutions[-1])
        try:
            resolution.check(self._work_left)
        except TooExpensive:
            return False
        # Half is kept back, since the others may have to be narrowed after it.
        share = self._share / max(found.influence[-1], usual_influence()[-1])
        self._spend(resolution.solve, share, parts=2)
        self._resolutions.append(resolution)
        return True

    def _narrow_solutions(self, found: Extrapolation) -> bool:
        """Take further the solves whose widths count most. False if that would gain little."""
        target = self._target(found.value)
        factor = self._narrowing(found, target)
        effects = self._effects(found)
        largest = self._resolutions[int(effects.argmax())]
        if factor is None or not (largest.reading.converged and target > 0):
            return False
        self._share = factor * effects.max() / target
        chosen = np.flatnonzero(effects > self._share * target)
        queue = [self._resolutions[index] for index in chosen]
        if self._work_left < sum(each.last_work for each in queue):
            return False  # Their samples could not even double.
        for position, index in enumerate(chosen):
            resolution = self._resolutions[index]
            parts = _parts(resolution, queue[position:])
            self._spend(resolution.narrow, self._share / found.influence[index], parts)
        return True

    def _effects(self, found: Extrapolation) -> PerValue:
        """What each solution adds to the width, rounding aside."""
        return found.influence * [each.reducible_width for each in self._resolutions]

    def _rounding_width(self, found: Extrapolation) -> float:
        return float(np.linalg.norm(found.weights * [each.rounding for each in self._resolutions]))

    def _narrowing(self, found: Extrapolation, target: float) -> float | None:
        """The factor for the solutions' widths, or None if too little of the width is theirs."""
        fixed = self._rounding_width(found)
        if found.shows_bias:
            fixed += found.bias_width
        width = 2 * found.sampling_error + found.bias_width
        if fixed >= target and width - fixed < _WORTH_NARROWING * width:
            return None
        needed = (target - fixed) / (width - fixed) / tuning.SLACK
        return float(np.clip(needed, *_NARROWING))

    def _target(self, value: float) -> float:
        return max(self._goal.tol, self._goal.rtol * abs(value))

    def _doubt(self) -> str:
        """Why a solution cannot be relied on, if one cannot."""
        for resolution in reversed(self._resolutions):
            if not resolution.reading.reliable:
                return f"With {resolution.steps} steps: {resolution.reading.note}"
        return ""

    def _extrapolate(self) -> Extrapolation:
        solutions = [resolution.reading for resolution in self._resolutions]
        negligible = _NEGLIGIBLE * self._target(solutions[-1].value)
        readings = _readings(solutions)
        found = extrapolate(readings, negligible)
        if not found.settles:  # The offsets of events can make the values move up and down.
            found = extrapolate(readings, max(negligible, self._slope / self._counts[-3]))
        if self._may_stop_at_once():
            found = near_boundary(found, readings)
        return self._events.widened(found, self._counts, self._slope) if self._events else found

    def _may_stop_at_once(self) -> bool:
        return any(resolution.at_once for resolution in self._resolutions)

    def _with_stop_at_once(self, found: Extrapolation) -> tuple[float, tuple[float, float]]:
        """The value and the interval. Where waiting was extrapolated, stopping may be better."""
        for resolution in reversed(self._resolutions):
            if decision := resolution.at_once:
                low, high = found.interval
                error = resolution.at_once_error
                interval = (decision.value(low, -error), decision.value(high, error))
                return decision.value(found.value), interval
        return found.value, found.interval

    def _limit(self, found: Extrapolation) -> Limit:
        value, (low, high) = self._with_stop_at_once(found)
        reliable = found.settles and not self._doubt()
        converged = reliable and high - low <= self._target(value)
        return Limit(
            value=value,
            interval=(low, high),
            order=found.order,
            sampling_error=found.sampling_error,
            extrapolation_error=(found.below, found.above),
            steps=self._counts,
            solutions=tuple(resolution.solution for resolution in self._resolutions),
            converged=converged,
            reliable=reliable,
            note=" ".join(self._notes(found, high - low, self._target(value))),
            confidence=self._goal.level,
            seconds=time.monotonic() - self._runner.started,
        )

    def _notes(self, found: Extrapolation, width: float, target: float) -> list[str]:
        if self._doubt():
            return [self._doubt()]
        if not found.settles:
            return [
                f"The values do not settle by {self._resolutions[-1].steps} steps, so there may be "
                "no limit. Check that make scales each step with its length."
            ]
        notes = []
        if width > target:
            notes += [missed_target(width, target), self._cause_of_miss(found)]
        if found.order is None:
            notes.append(
                "The values differ too little to show an order, so the interval allows for 1/2."
            )
        if self._may_stop_at_once():
            notes.append("Stopping at once may be best, so the value of waiting was extrapolated.")
        return notes

    def _cause_of_miss(self, found: Extrapolation) -> str:
        if self._events and found.for_events > max(found.sampling_error, found.bias_width / 4):
            return (
                f"The problem changes abruptly at {len(self._events.times)} times between its "
                "steps, which limits it: give steps that fall on them, such as one for each day."
            )
        resource = "seconds" if self._runner.timed else "max_work"
        if found.limited_by_bias:
            at_most = len(self._resolutions) == _MOST_RESOLUTIONS
            return f"The bias of the step limits it: raise {'steps' if at_most else resource}."
        effects = self._effects(found)
        is_near_rounding = self._is_near_rounding(
            np.ptp(found.interval) / tuning.SLACK, found.value
        )
        if is_near_rounding or self._rounding_width(found) > np.linalg.norm(effects):
            return "Rounding limits it, as extrapolation magnifies it: switch on jax_enable_x64."
        widest = self._resolutions[int(effects.argmax())]
        if widest.reading.converged:
            return (
                f"Sampling error limits it, as extrapolation magnifies it: allow more {resource}."
            )
        return f"The solve with {widest.steps} steps limits it: {widest.reading.note}"


def _parts(resolution: Resolution, queue: list[Resolution]) -> float:
    """Into how many parts like its own the `queue` divides what is left, by their steps."""
    return sum(other.steps for other in queue) / resolution.steps


def _spoiled_by_last_solve(limit: Limit, earlier: Limit) -> bool:
    """Whether a solve with more steps ran out of work, and adds nothing to `earlier` but noise."""
    if limit.steps == earlier.steps or limit.solutions[-1].converged:
        return False
    low, high = limit.interval
    agrees = low <= earlier.value <= high
    is_wider = high - low > np.ptp(earlier.interval)
    # A value that does not settle counts against `earlier`, if its own sample can be trusted.
    is_unsettled = not limit.reliable and limit.solutions[-1].reliable
    return bool(earlier.reliable and not is_unsettled and agrees and is_wider)


def _readings(solutions: list[Solution]) -> Readings:
    def each(number: Callable[[Solution], float]) -> PerValue:
        return np.array([number(solution) for solution in solutions])

    return Readings(
        values=each(lambda solution: solution.value),
        half_gaps=each(_half_gap),
        margins=each(_margin),
        noises=each(_noise),
    )


def _half_gap(solution: Solution) -> float:
    return max(solution.upper.mean - solution.lower.mean, 0) / 2


def _margin(solution: Solution) -> float:
    low, high = solution.interval
    return max(solution.lower.mean - low, high - solution.upper.mean)


def _noise(solution: Solution) -> float:
    bounds = (solution.lower, solution.upper)
    return max(bound.interval(solution.confidence)[1] - bound.mean for bound in bounds)
