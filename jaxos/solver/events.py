"""Times that matter and fall between the steps of `continuous`, such as that of a dividend.

A problem moves such an *event* to a date of its own, or leaves the holder a last date before it.
The value is then off by the event's *offset* in time, times some slope. Twice the steps often keep
that same date, so the values agree, and no extrapolation sees the error. Here the events are
located, the steps are chosen to fall near them, and *trial* counts that fall far from them measure
the slope.
"""

import dataclasses
from collections.abc import Callable, Sequence

import numpy as np
from jaxtyping import Float

from jaxos.solver.extrapolation import LEAST_VALUES, Extrapolation, PerValue, Readings
from jaxos.tracing.breaks import breaks
from jaxos.tracing.checked import CheckedProblem

_LEAST_STEPS = 64  # With fewer, a smooth change could pass for an event.
_FINE_STEPS = 8192  # Events are located on at least this many,
_FINER = 4  # or, where the state or the modes grow with the steps, on this many times the others.
_NEAR_END = 3  # A break within this many fine steps of an end belongs to that end.
_WIDEST_CHOICE = 4  # The first count may be up to this many times the user's.
_MOST_TRIALS = 3
_EXPOSED = 0.25  # A trial shows an event's slope if that is this share of a step from any date.
_SAFETY = 1.25


@dataclasses.dataclass(frozen=True)
class Events:
    """Their `times`, as shares of the whole span, each known to within `precision`."""

    times: Float[np.ndarray, " events"]
    precision: float

    def _distances(self, steps: int) -> Float[np.ndarray, " events"]:
        """From each to the nearest date, in steps."""
        return np.abs(steps * self.times - np.round(steps * self.times))

    def fall_on(self, steps: int) -> bool:
        return bool(np.all(self._distances(steps) <= steps * self.precision))

    def first_count(self, least: int) -> int:
        """A number of steps from `least` on, whose dates lie near the events. Fewer cost less."""

        def badness(steps: int) -> float:
            return (self._distances(steps).max() + steps * self.precision) * steps**0.5

        return min(range(least, _WIDEST_CHOICE * least + 1), key=badness)

    def trial_counts(self, first: int) -> list[int]:
        """A few numbers of steps near `first`, of which one at least is far from each event."""
        counts = [steps for steps in range(first + 1, 4 * first) if steps != 2 * first]
        exposure = np.zeros(len(self.times))
        chosen: list[int] = []
        while counts and len(chosen) < _MOST_TRIALS and exposure.min() < _EXPOSED:
            after = [np.maximum(exposure, self._distances(steps)) for steps in counts]
            best = int(np.argmax([np.minimum(each, _EXPOSED).sum() for each in after]))
            exposure = after[best]
            chosen.append(counts.pop(best))
        return chosen

    def _offsets(self, counts: Sequence[int], weights: PerValue) -> Float[np.ndarray, "2 events"]:
        """What is left of each event's offset in a weighted sum of values.

        A problem may round a time one way, or to the nearest date, and each has its row. An offset
        of a whole step halves with the step like any other error, so it does not count.
        """
        steps = np.array(counts)[:, None]
        places = steps * self.times
        one_way = places % 1 - np.round(places[np.argmax(counts)] % 1)
        return np.abs(weights @ (np.stack([one_way, places - np.round(places)]) / steps))

    def slope(self, counts: Sequence[int], readings: Readings) -> float:
        """How the value moves with the events' times. The last of `counts` is a trial's.

        Its value would lie between those of its neighbours, were it not for the offsets.
        """
        *others, trial = counts
        between = [np.interp(-1 / trial, -1 / np.array(others), row) for row in np.eye(len(others))]
        weights = np.append(np.negative(between), 1)
        moved = max(abs(weights @ readings.values), readings.noise(weights))
        offset = np.sqrt((self._offsets(counts, weights) ** 2).mean(axis=1)).min()
        return float(moved / max(offset, self.precision))

    def widened(self, found: Extrapolation, counts: Sequence[int], slope: float) -> Extrapolation:
        """`found`, with room on both sides for the offsets that its values leave."""
        offset = self._offsets(counts, found.weights).max()
        room = float(_SAFETY * slope * max(offset, self.precision))
        return dataclasses.replace(
            found,
            below=found.below + room,
            above=found.above + room,
            shows_bias=found.shows_bias
            or (offset > self.precision and room > found.sampling_error),
            for_events=room,
        )


def _doubled(steps: int, least: int) -> int:
    while steps < least:
        steps *= 2
    return steps


def _size(problem: CheckedProblem) -> int:
    return problem.facts.state_size + sum(problem.decisions.outputs)


def events_between_steps(
    first: CheckedProblem, problem_with: Callable[[int], CheckedProblem]
) -> Events | None:
    """The events of a problem, unless all fall on the dates of `first`, which has fewest steps."""
    steps = _doubled(first.steps * 2 ** (LEAST_VALUES - 1), _LEAST_STEPS)
    coarse = problem_with(steps)
    if not breaks(coarse).any():
        return None
    steps = _doubled(steps, _FINE_STEPS) if _size(coarse) == _size(first) else _FINER * steps
    found = breaks(problem_with(steps))
    # What breaks on most dates, as a record of the whole path does, marks no time.
    dates = np.flatnonzero(found[:, found.mean(axis=0) < 0.5].any(axis=1))
    runs = np.split(dates, np.flatnonzero(np.diff(dates) > 1) + 1)
    middles = np.array([run.mean() for run in runs if run.size])
    inside = middles[(middles > _NEAR_END) & (middles < steps - _NEAR_END)]
    events = Events(inside / steps, precision=1 / steps)
    return None if events.fall_on(first.steps) else events
