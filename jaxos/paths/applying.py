"""What a saved rule earns on other paths, for `jaxos paths --rule`."""

import dataclasses
import math
import warnings

import numpy as np
from jaxtyping import Int

from jaxos.paths import diagnostics
from jaxos.paths.sample import Sample
from jaxos.paths.solving import FEWEST_PATHS, INDEPENDENT
from jaxos.sampling.estimate import Estimate
from jaxos.solver import report


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Applied(report.Report):
    """The mean reward at the stopping dates, with no hedge. Too few paths give no interval."""

    earns: Estimate
    interval: tuple[float, float]
    confidence: float
    paths: int

    def _rows(self) -> list[report.Row]:
        return [
            ("earns", f"{self.earns} on {self.paths:,} paths"),
            report.interval_row(self.interval, self.confidence),
            ("assumes", f"{INDEPENDENT}, and that the rule was fitted to other paths"),
        ]


def summarise(sample: Sample, dates: Int[np.ndarray, " paths"], confidence: float) -> Applied:
    rewards = sample.rewards[np.arange(sample.paths), dates].astype(np.float64)
    earns = Estimate(float(rewards.mean()), math.inf)
    if sample.paths >= FEWEST_PATHS:
        doubts = diagnostics.check_rewards(sample) + diagnostics.check_copies(sample)
        for doubt in doubts:
            warnings.warn(doubt.reason, RuntimeWarning, stacklevel=2)
        if not any(doubt.is_unbounded for doubt in doubts):
            earns = diagnostics.mean_of(rewards)
    return Applied(
        earns=earns, interval=earns.interval(confidence), confidence=confidence, paths=sample.paths
    )
