"""Both bounds from one set of paths: the fitted rule's value, and the expansion's first term."""

import dataclasses
from collections.abc import Callable
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxos.aliases import SCALAR, AnyArray, KeyData, Statistic
from jaxos.batching.chunks import path_means
from jaxos.fitting.control_variate import ControlVariate, FittedMartingale
from jaxos.kinds.reliability import Diagnostics
from jaxos.kinds.rounding import Sensitivities, rounding_error
from jaxos.kinds.walk import Walk, WalkResult
from jaxos.limits import Cost
from jaxos.tracing.checked import CheckedProblem
from jaxos.tracing.dynamics import Dynamics
from jaxos.tracing.importance import Directions, ImportanceSampler


class CrossEntropy(NamedTuple):
    """Where the large rewards lie. The next drift shift of the cross-entropy method is their ratio.

    Each path has a mass: its importance weight, times how far its best reward exceeds the value.
    That is shared among the directions of the mixture, and these are statistics of each direction.
    """

    mass: Statistic
    noise: Statistic  # The mass times the path's mean normal number, for each that a step draws.
    edge: Statistic  # The mass of the paths that drew a number at the end of what can be drawn.


class BoundStatistics(NamedTuple):
    """The statistics of `BoundsKernel`."""

    lower: Statistic = SCALAR  # Z - M where the rule stops.
    upper: Statistic = SCALAR  # The maximum of Z - M.
    gap: Statistic = SCALAR
    rounding_sensitivity: Statistic = SCALAR
    diagnostics: Diagnostics = Diagnostics()
    cross_entropy: CrossEntropy | None = None  # Only with importance sampling.


def rounding(problem: CheckedProblem, statistics: BoundStatistics) -> float:
    """How far rounding may have moved either bound."""
    return rounding_error(
        problem,
        mean_dates=problem.horizon.mean_dates,
        value=statistics.lower.mean,
        sensitivity=statistics.rounding_sensitivity.mean,
    )


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class BoundsKernel:
    """The kernel for both bounds, for any kind of problem.

    Attributes:
        block: The lanes in a block, which share their inner samples.
        cut: A pair. The upper bound of a path is raised to the first, and the lower bound lowered
            to the second. That keeps both valid, and limits their range for `certify`.
        drift_shift: For importance sampling, the directions in which paths are shifted.
        together: The dates in one batch.
    """

    problem: CheckedProblem
    control_variate: ControlVariate
    block: int = dataclasses.field(metadata={"static": True})
    cut: Float[AnyArray, "2"] = dataclasses.field(
        default_factory=lambda: np.array([-np.inf, np.inf])
    )
    drift_shift: Directions | None = None
    together: int = dataclasses.field(default=1, metadata={"static": True})

    reusable: ClassVar[bool] = True  # See `batching.program_keys`.

    @property
    def layout(self) -> BoundStatistics:
        if self.drift_shift is None:
            return BoundStatistics()
        noise = np.zeros(self.drift_shift.shape)
        mass = np.zeros(len(noise))
        return BoundStatistics(cross_entropy=CrossEntropy(mass=mass, noise=noise, edge=mass))

    @property
    def paths(self) -> int:
        """In one block."""
        return self.block * self.problem.horizon.paths_per_lane

    def cost(self) -> Cost:
        date = self.control_variate.cost(self.problem, self.block)
        work = date.work * self.problem.horizon.dates_per_lane
        one_round = self.control_variate.cost(self.problem, self.block, rounds=1)
        least_work = work * one_round.work / date.work
        return date._replace(work=work, least_work=least_work).side_by_side(self.together)

    def sampler(self) -> Callable[[KeyData], BoundStatistics]:
        dynamics = Dynamics(self.problem)
        importance = None
        if self.drift_shift is not None:
            importance = ImportanceSampler(dynamics, self.drift_shift)
        walk = Walk(
            dynamics,
            FittedMartingale(dynamics, self.control_variate),
            sensitivities=Sensitivities(dynamics),
            importance=importance,
            together=self.together,
        )

        def sample(keys: KeyData) -> BoundStatistics:
            result = walk.follow(keys, self.block)
            least_upper, most_lower = self.cut
            lower = jnp.minimum(result.worst, most_lower)
            upper = jnp.maximum(result.best, least_upper)
            statistics = BoundStatistics(
                lower, upper, upper - lower, result.rounding_sensitivity, result.diagnostics
            )
            if importance is not None:
                statistics = self._reweighted(statistics, result, importance)
            return path_means(statistics)

        return sample

    def _reweighted(
        self, statistics: BoundStatistics, result: WalkResult, importance: ImportanceSampler
    ) -> BoundStatistics:
        """The `statistics` of shifted paths, with their likelihood ratios applied."""
        assert result.shifted is not None and result.peak is not None
        steps = self.problem.steps
        weight = importance.weight(result.shifted, steps)
        # Only the differences from the fitted value are weighted, so that it gains no noise.
        value = self.control_variate.values.first_centre
        lower = value + weight * (statistics.lower - value)
        upper = value + weight * (statistics.upper - value)
        whole_mass = weight * jnp.maximum(result.peak - value, 0)
        mass = whole_mass[None] * importance.shares(result.shifted, steps)
        return statistics._replace(
            lower=lower,
            upper=upper,
            gap=upper - lower,
            rounding_sensitivity=weight * statistics.rounding_sensitivity,
            cross_entropy=CrossEntropy(
                mass=mass,
                noise=mass[:, None] * result.shifted.total[None] / steps,
                edge=jnp.where(result.shifted.edge[None], mass, 0),
            ),
        )
