"""What a search hands on to that of the same problem with more steps."""

import math
from typing import NamedTuple

from jaxos.fitting.approximator import Approximator
from jaxos.solver.trial import Trial
from jaxos.tracing.checked import CheckedProblem
from jaxos.tracing.importance import Directions


class Lead(NamedTuple):
    """The choices that are dear to find again, as each try needs programs of its own."""

    approximator: Approximator
    drift_shift: Directions | None
    shift_failed: bool  # Whether importance sampling was tried, and did not pay.

    @staticmethod
    def of(coarser: Trial, problem: CheckedProblem, shift_failed: bool) -> "Lead":
        """For `problem`, from the last run with fewer steps."""
        earlier = coarser.bounds_kernel.problem
        drift_shift = None
        if coarser.setting.drift_shift is not None and earlier.facts.roles == problem.facts.roles:
            # A Brownian path then ends as many deviations from its mean as it did.
            drift_shift = coarser.setting.drift_shift * math.sqrt(earlier.steps / problem.steps)
        return Lead(coarser.setting.values.approximator, drift_shift, shift_failed)
