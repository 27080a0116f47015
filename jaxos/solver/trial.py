"""One run of the bounds, and what a search for a narrow interval is aiming at."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np

from jaxos.expansion.bounds import BoundsKernel, BoundStatistics
from jaxos.expansion.levels import Levels
from jaxos.fitting.value_function import ValueTable
from jaxos.sampling.estimate import Moments


class Setting(NamedTuple):
    values: ValueTable
    rounds: int
    depth: int
    drift_shift: Any = None  # Steers the paths.
    levels: Levels | None = None  # Fitted ones, for the terms past the first.


@dataclasses.dataclass(frozen=True)
class Trial:
    """One run: of `Bounds`, and of a kernel for each deeper level."""

    setting: Setting
    kernels: Sequence[Any]
    bracket: BoundStatistics
    deeper: Sequence[Moments]

    @property
    def terms(self) -> list[Moments]:
        return [self.bracket.upper, *self.deeper]

    @property
    def blocks(self) -> np.ndarray:
        return np.array([moments.blocks for moments in self.terms], float)

    @functools.cached_property
    def costs(self) -> np.ndarray:
        return np.array([kernel.cost().work for kernel in self.kernels])

    @property
    def work(self) -> float:
        return float(self.blocks @ self.costs)

    @property
    def gap(self) -> float:
        return float(self.bracket.gap.mean + sum(moments.mean for moments in self.deeper))

    def ideal(self) -> "Trial":
        """This run as it would be with a perfect martingale."""
        lower, upper, gap = (
            moments._replace(squares=0 * moments.squares) for moments in self.bracket[:3]
        )
        perfect = self.bracket._replace(
            lower=lower, upper=upper, gap=gap._replace(mean=0 * gap.mean)
        )
        return Trial(self.setting, self.kernels[:1], perfect, [])

    def shares(self) -> np.ndarray:
        """The blocks of each kernel for one unit of work, split so as to give the least variance."""
        deviations = np.array([moments.deviation for moments in self.terms])
        deviations[0] += self.bracket.lower.deviation
        shares = (deviations / (deviations.max() or 1) + 1e-3) / np.sqrt(self.costs)
        return shares / (shares @ self.costs)


class Goal(Protocol):
    """A kind of interval, and the width that it should reach."""

    @property
    def allows_importance_sampling(self) -> bool:
        """Whether its paths may be weighted."""

    def rounds(self, values: ValueTable) -> int:
        """The rounds of one-step samples to start with."""

    def kernel(self, setting: Setting) -> BoundsKernel:
        """The kernel for both bounds."""

    def target(self, trial: Trial) -> float: ...

    def margins(self, trial: Trial, blocks: np.ndarray, attempt: int) -> tuple[float, float]:
        """How far the interval would reach past the two bounds, with these numbers of blocks."""

    def growth(self, trial: Trial) -> float:
        """The factor by which the sample must grow before it can be trusted, or 0."""
