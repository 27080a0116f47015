"""What a saved rule earns on other paths, for `jaxos paths --rule`."""

import dataclasses
import math
import warnings

import numpy as np
from jaxtyping import Int

from jaxos.paths import dependence, diagnostics
from jaxos.paths.sample import Sample
from jaxos.paths.solving import INDEPENDENT
from jaxos.sampling.estimate import Estimate
from jaxos.solver import report


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Applied(report.Report):
    """The mean reward at the stopping dates, with no hedge. Too few paths give no interval."""

    earns: Estimate
    interval: tuple[float, float]
    confidence: float
    paths: int
    reliable: bool
    note: str

    def _rows(self) -> list[report.Row]:
        return [
            ("earns", f"{self.earns} on {self.paths:,} paths"),
            report.interval_row(self.interval, self.confidence),
            ("assumes", f"{INDEPENDENT}, and that the rule was fitted to other paths"),
            *([] if self.reliable else [("reliable", f"no. {self.note}")]),
        ]


def summarise(sample: Sample, dates: Int[np.ndarray, " paths"], confidence: float) -> Applied:
    rewards = sample.rewards[np.arange(sample.paths), dates].astype(np.float64)
    doubts = diagnostics.check_count(sample) or dependence.check_independence(sample)
    doubts = doubts or diagnostics.check_rewards(sample)
    note = " ".join(doubt.reason for doubt in doubts)
    if doubts:
        warnings.warn(note, RuntimeWarning, stacklevel=2)
    earns = Estimate(float(rewards.mean()), math.inf)
    if not any(doubt.is_unbounded for doubt in doubts):
        earns = diagnostics.mean_of(rewards[dependence.independent_draws(sample)].mean(axis=1))
    return Applied(earns, earns.interval(confidence), confidence, sample.paths, not doubts, note)
