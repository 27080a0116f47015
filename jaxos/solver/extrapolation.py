"""Richardson extrapolation of noisy values whose step halves each time. It is NumPy alone.

If the error of a value is `c h^p`, successive differences shrink by the *ratio* `2^p`, and one
linear combination of two values removes it. The ratio that is seen picks `p`. The *change* between
the last two extrapolations then estimates the error that remains. That is no bound.

The constants were tuned on the exact Bermudan values of 300 random puts and calls against their
American values, on 48 puts near their boundaries, and on six barrier options.
"""

import dataclasses
import math
from typing import NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Float

PerValue: TypeAlias = Float[np.ndarray, " values"]
"""A number for each value, from the longest step to the shortest."""

LEAST_VALUES = 3

# The powers of the step that are removed for each order. An error of order 1/2, as from a barrier,
# comes with one of order 1 that is too large to leave.
_POWERS = {0.5: (0.5, 1.0), 1.0: (1.0,), 2.0: (2.0,)}

_LEAST_RATIO = 1.1  # Differences that shrink by less do not settle.
_HALF_OR_FIRST = 2**0.75  # The ratio that parts order 1/2 from order 1.
_FIRST_OR_SECOND = 2**1.5
_SLOWEST_RATIO = math.sqrt(2)  # What is assumed of an error whose order was not seen.
# An error of order 1/2 nears that ratio from below. On 40 random barrier options, the differences
# still to come were up to this many times the last two, where the ratio itself would give 1.
_SLOW_START = 1.8

# Values of order 1 must move by this many times their noise to be told from those of order 1/2.
_ENOUGH_FOR_AN_ORDER = 12

_SAFETY = 1.25  # On the sum of the changes still to come.
_BACKWARDS = 0.5  # The share of the change that is also allowed against its direction.

_SHARE_OF_LAST_CHANGE = 0.25
# Of the distance from the last of only three values to the limit, by order. Three values cannot
# tell order 1/2 from order 1 with a logarithm, so that share reaches the limit for order 1.
_SHARE_OF_CORRECTION = {0.5: 0.6, 1.0: 0.08}
# A correction of order 1/2 that is a large share `s` of the value means a barrier within about a
# step's reach of the spot, where the error has no order yet. On 16 such calls the limit was off by
# up to 7% of the correction, and always by less than this times `s^2` of it.
_EARLY_GROWTH = 3
_MOST_EARLY_SHARE = 0.1
# Near the boundary of the stopping region, extrapolation overshoots by up to this share of it.
_OVERSHOOT = 0.25


class Readings(NamedTuple):
    """Values with their errors, each as half of an interval.

    Attributes:
        values: The middles of the bounds.
        half_gaps: Half the distance between the bounds. These biases may all add up.
        margins: How far an interval reaches past the bounds. These errors are independent.
        noises: The part of each margin that is sampling noise, and not a floor.
    """

    values: PerValue
    half_gaps: PerValue
    margins: PerValue
    noises: PerValue

    def error(self, weights: PerValue) -> float:
        """Half the interval of a weighted sum of the values."""
        return float(np.abs(weights) @ self.half_gaps + np.linalg.norm(weights * self.margins))

    def noise(self, weights: PerValue) -> float:
        """How far from 0 such a sum could be by chance. The floors would hide real differences."""
        return float(np.linalg.norm(weights * np.hypot(self.noises, self.half_gaps)))

    def slack(self, weights: PerValue) -> float:
        """How much the floors add to the `error` of such a sum."""
        return float(np.linalg.norm(weights * self.margins) - np.linalg.norm(weights * self.noises))

    def shows(self, weights: PerValue) -> bool:
        """Whether such a sum is told from 0."""
        return bool(abs(weights @ self.values) > self.noise(weights))


@dataclasses.dataclass(frozen=True)
class Extrapolation:
    """The limit of some `Readings`.

    Attributes:
        value: The estimate of the limit.
        order: The leading power of the step in the error, or None if it was not found.
        sampling_error: Half the interval that the errors of the values give to `value`.
        below, above: The estimate of what extrapolation leaves, on each side.
        weights: `value` as a weighted sum of the values.
        change_weights: The same for the difference that `below` and `above` come from.
        shows_bias: Whether shorter steps would narrow those two, and not only more paths.
        settles: False if the values moved, by more than their noise, towards no limit.
        for_events: The part of both `below` and `above` that is for times between the steps.
    """

    value: float
    order: float | None
    sampling_error: float
    below: float
    above: float
    weights: PerValue
    change_weights: PerValue
    shows_bias: bool
    settles: bool = True
    for_events: float = 0.0

    @property
    def interval(self) -> tuple[float, float]:
        if self.sampling_error == math.inf:  # The value may be infinite too.
            return -math.inf, math.inf
        low = self.value - self.sampling_error - self.below
        high = self.value + self.sampling_error + self.above
        return low, high

    @property
    def bias_width(self) -> float:
        return self.below + self.above

    @property
    def limited_by_bias(self) -> bool:
        """Whether shorter steps would do more for the width than more paths."""
        return self.shows_bias and self.bias_width > 2 * self.sampling_error

    @property
    def influence(self) -> PerValue:
        """How much the error of each value widens the interval."""
        return np.hypot(self.weights, self.change_weights)


def richardson(count: int, powers: tuple[float, ...]) -> Float[np.ndarray, "extrapolations values"]:
    """The weights of each extrapolation, in turn, that removes `powers` from `count` values."""
    weights = np.eye(count)
    for power in powers:
        weights = weights[1:] + np.diff(weights, axis=0) / (2**power - 1)
    return weights


def usual_influence() -> PerValue:
    """`Extrapolation.influence` for the first values, if their order turns out to be 1."""
    earlier, last = richardson(LEAST_VALUES, _POWERS[1.0])
    return np.hypot(last, last - earlier)


def extrapolate(readings: Readings, negligible: float) -> Extrapolation:
    """The limit of three or more values. No order is sought in `negligible` differences."""
    if not np.isfinite(np.array(readings)).all():
        return _unbounded(readings)
    differences = np.diff(np.eye(len(readings.values)), axis=0)
    earlier, last = differences[-2:]
    sizes = np.abs(differences[-2:] @ readings.values)
    if sizes.max() <= negligible:
        return _without_order(readings)
    if not (readings.shows(earlier) and readings.shows(last)):
        grows = readings.shows(last) and sizes[-1] > sizes[0] + readings.noise(last - earlier)
        return _unsettled(readings) if grows else _without_order(readings)

    ratio = _ratio(readings.values)
    if ratio < _LEAST_RATIO:
        is_clear = readings.shows(earlier - _SLOWEST_RATIO * last)
        return _unsettled(readings) if is_clear else _without_order(readings)
    order = _nearest_order(readings.values)
    rival_ratio = 2.0 if order == 0.5 else _SLOWEST_RATIO
    if not readings.shows(earlier - rival_ratio * last):
        return _without_order(readings)
    return _with_order(readings, order)


def near_boundary(found: Extrapolation, readings: Readings) -> Extrapolation:
    """`found`, widened for a first state that lies in or near the stopping region.

    The boundary moves with the square root of the step. Until it has passed that state, the values
    change at order 1, but head for the wrong limit.
    """
    correction = found.value - float(readings.values[-1])
    overshoot = _OVERSHOOT * abs(correction)
    if correction > 0 and overshoot > found.below:
        return dataclasses.replace(found, below=overshoot, shows_bias=True)
    if correction < 0 and overshoot > found.above:
        return dataclasses.replace(found, above=overshoot, shows_bias=True)
    return found


def _ratio(values: PerValue) -> float:
    """By what factor the last difference is smaller than the one before."""
    earlier, last = np.diff(values)[-2:]
    return float(earlier / last) if last else math.inf


def _nearest_order(values: PerValue) -> float:
    if _ratio(values) < _HALF_OR_FIRST:
        return 0.5
    # Two errors of opposite signs can pass for a high order once, so that must be seen twice.
    if len(values) > LEAST_VALUES and min(_ratio(values), _ratio(values[:-1])) > _FIRST_OR_SECOND:
        return 2.0
    return 1.0


def _sum_of_later(ratio: float) -> float:
    """The sum of all later differences, in units of the last, if each shrinks by `ratio`."""
    return 1 / (ratio - 1)


def _with_order(readings: Readings, order: float) -> Extrapolation:
    """The last extrapolation or, if that gives a narrower interval, the mean of the last two.

    Removing two powers magnifies the values' errors 11 times, and in that mean only 4.7 times.
    """
    powers = _POWERS[order][: len(readings.values) - 2]  # Two extrapolations make a change.
    lags = (0.0, 0.5) if len(powers) > 1 else (0.0,)
    candidates = [_lagging(readings, powers, lag) for lag in lags]
    return min(candidates, key=lambda found: np.ptp(found.interval))


def _lagging(readings: Readings, powers: tuple[float, ...], lag: float) -> Extrapolation:
    """The last extrapolation less the share `lag` of its change, which then counts as bias."""
    values = readings.values
    order = powers[0]
    extrapolations = richardson(len(values), powers)
    change_weights = extrapolations[-1] - extrapolations[-2]
    change = float(change_weights @ values)
    weights = extrapolations[-1] - lag * change_weights
    noise = readings.noise(change_weights)

    least_change = _least_change(readings, extrapolations, order)
    # Noise can hide a change as large as itself. The floors have made room for some of that.
    least = max((1 + lag) * least_change, (1 + lag) * noise - readings.slack(weights))
    forwards = max((_changes_to_come(values, powers) + lag) * abs(change), least)
    backwards = max((_BACKWARDS - lag) * abs(change), least)
    return Extrapolation(
        value=float(weights @ values),
        order=order,
        sampling_error=readings.error(weights),
        below=backwards if change > 0 else forwards,
        above=forwards if change > 0 else backwards,
        weights=weights,
        change_weights=change_weights,
        shows_bias=max(abs(change), least_change) > noise,
    )


def _least_change(
    readings: Readings, extrapolations: Float[np.ndarray, "extrapolations values"], order: float
) -> float:
    """What the last change counts as at least, since it can be small by chance."""
    values = readings.values
    correction = float(abs(extrapolations[-1] @ values - values[-1]))
    if len(values) == LEAST_VALUES:
        return _SHARE_OF_CORRECTION[order] * correction
    least = 0.0
    if order == 0.5:
        share = correction / max(abs(values[-1]), correction)
        least = min(_EARLY_GROWTH * share**2, _MOST_EARLY_SHARE) * correction
    if len(extrapolations) > 2:
        before = extrapolations[-2] - extrapolations[-3]
        last_change = float(abs(before @ values) - readings.noise(before))
        least = max(least, _SHARE_OF_LAST_CHANGE * last_change)
    return least


def _changes_to_come(values: PerValue, powers: tuple[float, ...]) -> float:
    """How many times the last change the extrapolations may still move.

    If an order was mistaken, they shrink only as fast as the last error whose ratio was seen.
    """
    if powers[0] > 0.5:  # An error of order 1/2 may be hiding behind the one that was removed.
        return _sum_of_later(_SLOWEST_RATIO)
    before_last_power = richardson(len(values), powers[:-1]) @ values
    second_ratio = _ratio(before_last_power)
    if second_ratio > _HALF_OR_FIRST:  # The error of order 1 was seen too.
        return _SAFETY * _sum_of_later(min(second_ratio, 2))
    return _SAFETY * _sum_of_later(_ratio(values))


def _without_order(readings: Readings) -> Extrapolation:
    """The last value, with room for the slowest order that the noise could hide."""
    values = np.eye(len(readings.values))
    last_two = values[-1] - values[-3]
    moved = last_two @ readings.values
    noise = readings.noise(last_two)
    to_come = _SLOW_START * moved  # It counts only on the side towards which the values moved.
    by_last = _sum_of_later(_SLOWEST_RATIO) * np.diff(readings.values)[-1]
    return Extrapolation(
        value=float(readings.values[-1]),
        order=None,
        sampling_error=readings.error(values[-1]),
        below=float(max(noise - min(moved, to_come), -by_last, 0)),
        above=float(max(noise + max(moved, to_come), by_last, 0)),
        weights=values[-1],
        change_weights=np.hypot(last_two, values[-1] - values[-2]),
        shows_bias=abs(moved) > _ENOUGH_FOR_AN_ORDER * noise,
    )


def _unbounded(readings: Readings) -> Extrapolation:
    """The last value, where some value came with no interval."""
    last = np.eye(len(readings.values))[-1]
    return Extrapolation(
        value=float(readings.values[-1]),
        order=None,
        sampling_error=math.inf,
        below=math.inf,
        above=math.inf,
        weights=last,
        change_weights=last,
        shows_bias=False,
        settles=False,
    )


def _unsettled(readings: Readings) -> Extrapolation:
    """The last value. The interval has no end on the side to which the values keep moving."""
    earlier, last = np.diff(readings.values)[-2:]
    room = float(_sum_of_later(_SLOWEST_RATIO) * max(abs(earlier), abs(last)))
    keeps_moving = earlier * last >= 0
    return dataclasses.replace(
        _without_order(readings),
        below=math.inf if keeps_moving and last < 0 else room,
        above=math.inf if keeps_moving and last > 0 else room,
        shows_bias=True,
        settles=False,
    )
