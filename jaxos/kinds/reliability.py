"""Whether a sample can support an interval at all."""

import dataclasses
import math
import warnings
from typing import Any, NamedTuple

import numpy as np

from jaxos.aliases import SCALAR
from jaxos.sampling.estimate import Estimate, Moments, assemble
from jaxos.tracing.checked import CheckedProblem

EVENTS = 25  # The blocks that must carry the variance before the normal approximation is trusted.


class Diagnostics(NamedTuple):
    """What every kernel reports beside its estimates. It is raw: a martingale would hide a rare payoff or a tail."""

    rewards: Any = SCALAR  # A path's mean reward over the dates.
    states: Any = SCALAR  # The sum of its last state.


@dataclasses.dataclass(frozen=True)
class Doubt:
    reason: str
    unseen: bool  # No variation was seen, so that nothing bounds the error.
    growth: float  # The factor by which the sample should grow to settle it.


def doubt(problem: CheckedProblem, diagnostics: Diagnostics) -> Doubt | None:
    facts = problem.facts
    if not facts.random:
        return None
    moments = diagnostics.rewards

    def varied(seen: Moments) -> bool:
        return bool(seen.deviation > facts.rounding * np.abs(seen.mean))

    if not varied(moments):
        if not (varied(diagnostics.states) or facts.random_jumps):
            return None
        reason = (
            "The reward can depend on the noise, yet was the same on every path, so the sample supports no interval. "
            "Either a rare payoff was never seen, or rounding hides the differences."
        )
        return Doubt(reason, True, 16)
    events = float(moments.events)
    if events >= min(EVENTS, moments.blocks / 10):
        return None
    reason = (
        f"About {events:.0f} of {moments.blocks:,} samples carry the variance of the reward. It is rare or "
        "heavy-tailed, and the interval may be too narrow."
    )
    return Doubt(reason, False, 3 * EVENTS / events)


def qualified(
    problem: CheckedProblem, diagnostics: Diagnostics, estimates: list[Estimate]
) -> list[Estimate]:
    """`estimates`, with a warning if their sample is in doubt, and an infinite error if it showed nothing."""
    found = doubt(problem, diagnostics)
    if found:
        warnings.warn(f"{found.reason} Use more paths.", RuntimeWarning, stacklevel=4)
    return (
        [assemble(e.mean, e.stderr + math.inf, e.dof) for e in estimates]
        if found and found.unseen
        else estimates
    )
