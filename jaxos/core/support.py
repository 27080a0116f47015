"""Whether a sample can support an interval at all.

A kernel's last two rows are each block's mean reward over the dates, and the sum of its last state. They are raw:
a martingale would hide a rare payoff or a heavy tail.
"""

import dataclasses
import math
import warnings

import numpy as np

from jaxos.core.estimate import Estimate, Moments, assemble
from jaxos.core.problem import Problem
from jaxos.core.profile import profile

ROWS = 2
REWARDS, STATES = -2, -1
EVENTS = 25  # The blocks that must carry the variance before the normal approximation is trusted.


@dataclasses.dataclass(frozen=True)
class Doubt:
    reason: str
    unseen: bool  # No variation was seen, so that nothing bounds the error.
    growth: float  # The factor by which the sample should grow to settle it.


def doubt(problem: Problem, moments: Moments) -> Doubt | None:
    facts = profile(problem)
    if not facts.random:
        return None
    varied = moments.deviation > facts.rounding * np.abs(moments.mean)
    if not varied[REWARDS]:
        if not (varied[STATES] or facts.random_jumps):
            return None
        reason = (
            "The reward can depend on the noise, yet was the same on every path, so the sample supports no interval. "
            "Either a rare payoff was never seen, or rounding hides the differences."
        )
        return Doubt(reason, True, 16)
    events = moments.events[REWARDS]
    if events >= min(EVENTS, moments.blocks / 10):
        return None
    reason = (
        f"About {events:.0f} of {moments.blocks:,} samples carry the variance of the reward. It is rare or "
        "heavy-tailed, and the interval may be too narrow."
    )
    return Doubt(reason, False, 3 * EVENTS / events)


def vouched(problem: Problem, moments: Moments, estimates: list[Estimate]) -> list[Estimate]:
    """`estimates`, with a warning if their sample is in doubt, and an infinite error if it showed nothing."""
    found = doubt(problem, moments)
    if found:
        warnings.warn(f"{found.reason} Use more paths.", RuntimeWarning, stacklevel=4)
    return [assemble(e.mean, e.stderr + math.inf, e.dof) for e in estimates] if found and found.unseen else estimates
