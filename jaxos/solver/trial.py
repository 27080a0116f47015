"""One run of the bounds, and what a search for a narrow interval is aiming at."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import NamedTuple, Protocol, TypeAlias

import numpy as np
from jaxtyping import Float

from jaxos.batching.chunks import Kernel
from jaxos.expansion.bounds import BoundsKernel, BoundStatistics
from jaxos.fitting.value_function import ValueTable
from jaxos.sampling.estimate import Moments
from jaxos.solver import tuning
from jaxos.tracing.importance import Directions

PerTerm: TypeAlias = Float[np.ndarray, " terms"]
"""A number for each term of the expansion. The first term's run gives both bounds."""


class Setting(NamedTuple):
    """All that the search chooses about a run, but its size."""

    values: ValueTable
    rounds: int  # How many rounds of inner samples each step draws.
    depth: int  # The terms of the expansion.
    drift_shift: Directions | None = None


@dataclasses.dataclass(frozen=True)
class Trial:
    """One run of a setting.

    Attributes:
        setting: What was run.
        kernels: The `BoundsKernel`, and then a kernel for each deeper term.
        bracket: The moments of both bounds.
        deeper: The moments of each deeper term.
    """

    setting: Setting
    kernels: Sequence[Kernel]
    bracket: BoundStatistics
    deeper: Sequence[Moments]

    @property
    def bounds_kernel(self) -> BoundsKernel:
        kernel = self.kernels[0]
        assert isinstance(kernel, BoundsKernel)
        return kernel

    @property
    def terms(self) -> list[Moments]:
        """The terms that sum to the upper bound."""
        return [self.bracket.upper, *self.deeper]

    @property
    def blocks(self) -> PerTerm:
        return np.array([moments.blocks for moments in self.terms], float)

    @property
    def bounds_blocks(self) -> float:
        """The blocks of the first term, whose run gives both bounds."""
        return self.blocks[0]

    @functools.cached_property
    def work_per_block(self) -> PerTerm:
        return work_per_block(self.kernels)

    @property
    def work(self) -> float:
        return float(self.blocks @ self.work_per_block)

    @property
    def gap(self) -> float:
        """The upper bound less the lower."""
        return float(self.bracket.gap.mean + sum(moments.mean for moments in self.deeper))

    def with_perfect_martingale(self) -> "Trial":
        """This run as it would be with no gap and no variance."""
        perfect = self.bracket._replace(
            lower=_without_variance(self.bracket.lower), upper=_without_variance(self.bracket.upper)
        )
        return dataclasses.replace(self, bracket=perfect).without_gap()

    def without_gap(self) -> "Trial":
        """This run as it would be if sampling noise were all of its width."""
        gap = _without_variance(self.bracket.gap)
        bracket = self.bracket._replace(gap=gap._replace(mean=np.zeros_like(gap.mean)))
        return Trial(self.setting, kernels=[self.bounds_kernel], bracket=bracket, deeper=[])

    def with_diagnostics_of(self, rival: "Trial") -> "Trial":
        """This pilot, with what a larger one has seen of the rewards. No fit changes those."""
        alike = rival.bounds_kernel.paths == self.bounds_kernel.paths
        if not alike or rival.bracket.diagnostics.rewards.blocks <= self.bounds_blocks:
            return self
        bracket = self.bracket._replace(diagnostics=rival.bracket.diagnostics)
        return dataclasses.replace(self, bracket=bracket)

    def blocks_per_work(self) -> PerTerm:
        """The split of one operation among the terms that gives the least variance (Neyman's)."""
        deviations = np.array([moments.deviation for moments in self.terms])
        deviations[0] += self.bracket.lower.deviation
        if deviations.max() > 0:
            deviations /= deviations.max()
        shares = (deviations + tuning.LEAST_SHARE) / np.sqrt(self.work_per_block)
        return shares / (shares @ self.work_per_block)


def work_per_block(kernels: Sequence[Kernel]) -> PerTerm:
    return np.array([kernel.cost().work for kernel in kernels])


def _without_variance(moments: Moments) -> Moments:
    return moments._replace(squares=np.zeros_like(moments.squares))


class Goal(Protocol):
    """A kind of interval, and the width that it should reach."""

    @property
    def allows_importance_sampling(self) -> bool:
        """Whether its paths may be weighted."""

    def rounds(self, values: ValueTable) -> int:
        """The rounds of inner samples to start with."""

    def kernel(self, setting: Setting) -> BoundsKernel:
        """The kernel for both bounds."""

    def target(self, trial: Trial) -> float:
        """The width to reach, which may depend on the value that `trial` found."""

    def margins(self, trial: Trial, blocks: PerTerm, attempt: int) -> tuple[float, float]:
        """How far the interval would reach below and above the bounds, with this many blocks."""

    def growth(self, trial: Trial) -> float:
        """The factor by which the sample must grow before it can be trusted, or 0."""
