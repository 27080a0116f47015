"""Whether stored paths support an interval: tests for drift, rare rewards and few paths."""

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxos.kinds.reliability import EVENTS
from jaxos.paths.sample import Sample
from jaxos.sampling.estimate import Estimate, Moments, scaled

FEWEST_PATHS = 100  # For an interval.
# The chances that one test refuses, or casts doubt on, the true martingales of a call.
_CHANCE_OF_REFUSING = 1e-6
_CHANCE_OF_DOUBTING = 1e-3
# A drift below this share of a martingale's size may be the rounding of float32.
_ROUNDING = 2e-7


class Doubt(NamedTuple):
    reason: str
    is_unbounded: bool = False  # Whether the sample says nothing at all of the error.


def moments_of(values: Float[np.ndarray, " paths"]) -> Moments:
    centre = values[0]
    deviations = values - centre
    sums = np.array([np.sum(deviations**power) for power in (1, 2, 3, 4)])
    return Moments.from_sums(len(values), centre, sums)


def mean_of(values: Float[np.ndarray, " paths"]) -> Estimate:
    """The mean of independent values. Scaled by a power of two, their powers cannot overflow."""
    _, exponent = math.frexp(np.ptp(values))
    unit = 2.0**exponent
    return scaled(moments_of(values / unit).estimate(), unit)


def check_count(sample: Sample) -> list[Doubt]:
    """Too few paths support no interval, and none of the other tests."""
    if sample.paths >= FEWEST_PATHS:
        return []
    reason = (
        f"An interval needs at least {FEWEST_PATHS} paths, but there are {sample.paths}, "
        f"of {sample.dates} dates."
    )
    return [Doubt(reason, is_unbounded=True)]


def check_drift(sample: Sample) -> list[Doubt]:
    """Refuse a declared martingale that plainly drifts, or reverts to a mean."""
    tests = len(sample.martingales) * sample.dates
    doubts = []
    for name, values in sample.martingales.items():
        rounding = _ROUNDING * max(abs(float(values.max())), abs(float(values.min())))
        for what, gains in _simple_trades(values):
            doubts += _check_gains(name, what, gains, rounding, tests)
    return doubts[:1]


def check_hedge(sample: Sample, gains: Float[np.ndarray, "martingales paths"]) -> list[Doubt]:
    """Refuse a declared martingale whose drift depends on the state. The hedge then gains by it."""
    doubts = []
    rounding = _ROUNDING * float(np.abs(gains).max(initial=0))
    for name, of_one in zip(sample.martingales, gains, strict=True):
        doubts += _check_gains(name, "the hedge in it gains", of_one, rounding, len(gains))
    return doubts[:1]


def _simple_trades(values: Float[np.ndarray, "paths dates"]) -> Iterable[tuple[str, np.ndarray]]:
    """What each path gains by ways of trading that earn nothing in a martingale."""
    last = values.shape[1] - 1
    start = values[:, 0].astype(np.float64)
    yield f"from date 0 to date {last} it moves by", values[:, last] - start
    against_moves = np.zeros(len(values))
    previous = start
    for t in range(1, last + 1):
        present = values[:, t].astype(np.float64)
        against_moves += np.sign(start - previous) * (present - previous)
        # Until its first rare jump is seen, a compensated martingale is a straight line.
        if t < last and np.ptp(present - start) > _ROUNDING * np.abs(present).max():
            yield f"from date 0 to date {t} it moves by", present - start
        previous = present
    yield "buying below its first value and selling above it gains", against_moves


def _check_gains(
    name: str, what: str, gains: Float[np.ndarray, " paths"], rounding: float, tests: int
) -> list[Doubt]:
    mean = mean_of(gains)

    def is_not_zero(chance: float) -> bool:
        low, high = mean.interval(1 - chance / tests)
        return low > rounding or high < -rounding

    if is_not_zero(_CHANCE_OF_REFUSING):
        raise ValueError(
            f"{name} is not a martingale on these paths: {what} {mean} on average, and not 0. "
            "A price must be discounted once, with its dividends reinvested, and simulated under "
            "the pricing measure. A sum of surprises must not be discounted, as the command's "
            "--rate and --discount would do. Mend it, or leave it out of the martingales."
        )
    if is_not_zero(_CHANCE_OF_DOUBTING):
        return [
            Doubt(
                f"{name} may not be a martingale: {what} {mean} on average. "
                "If it drifts, both bounds are wrong."
            )
        ]
    return []


def check_rewards(sample: Sample) -> list[Doubt]:
    """Doubt a reward whose variance rests on few paths, or that never varied though states did."""
    totals = sample.rewards.sum(axis=1, dtype=np.float64)
    if not np.ptp(totals):
        if _varies(sample.rewards) or not _varies(sample.states):
            return []
        reason = (
            "The states vary, yet the reward was the same on every path. A rare payoff may never "
            "have been seen, so the paths support no interval."
        )
        return [Doubt(reason, is_unbounded=True)]
    events = float(moments_of(totals / np.ptp(totals)).events)
    if events >= min(EVENTS, sample.paths / 10):
        return []
    reason = (
        f"About {events:.0f} of {sample.paths:,} paths carry the variance of the reward. It is "
        "rare or heavy-tailed, and the interval may be too narrow."
    )
    return [Doubt(reason)]


def _varies(values: np.ndarray) -> bool:
    return bool((values != values[:1]).any())
