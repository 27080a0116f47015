"""One run of the bounds, and what a search for a narrow interval is aiming at."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np

from jaxos.bounds import GAP, LOWER, UPPER, Bounds
from jaxos.core import sobol
from jaxos.core.estimate import Moments
from jaxos.warm_start.values import Values


class Setting(NamedTuple):
    values: Values
    rounds: int
    depth: int


@dataclasses.dataclass(frozen=True)
class Trial:
    """One run: `Bounds` first, then a `Term` for each deeper level."""

    setting: Setting
    kernels: Sequence[Any]
    samples: Sequence[Moments]

    @property
    def blocks(self) -> np.ndarray:
        return np.array([moments.blocks for moments in self.samples], float)

    @property
    def costs(self) -> np.ndarray:
        return np.array([kernel.cost().work for kernel in self.kernels])

    @property
    def work(self) -> float:
        return float(self.blocks @ self.costs)

    @property
    def gap(self) -> float:
        return float(self.samples[0].mean[GAP] + sum(moments.mean[0] for moments in self.samples[1:]))

    def ideal(self) -> "Trial":
        """This run as it would be with a perfect martingale."""
        first, flawed = self.samples[0], np.isin(np.arange(len(self.samples[0].mean)), (LOWER, UPPER, GAP))
        perfect = first._replace(squares=first.squares * ~flawed, mean=first.mean * (np.arange(len(flawed)) != GAP))
        return Trial(self.setting, self.kernels[:1], [perfect])

    def shares(self) -> np.ndarray:
        """The blocks of each kernel for one unit of work, split so as to give the least variance."""
        first = self.samples[0].deviation
        deviations = np.array([first[LOWER] + first[UPPER], *(moments.deviation[0] for moments in self.samples[1:])])
        shares = (deviations / (deviations.max() or 1) + 1e-3) / np.sqrt(self.costs)
        return shares / (shares @ self.costs)


class Goal(Protocol):
    """A kind of interval, and the width that it should reach."""

    @property
    def rounds(self) -> int:
        """The rounds of one-step samples to start with."""

    def kernel(self, values: Values, rounds: int, design: Callable[[int, int], sobol.Design]) -> Bounds: ...

    def target(self, trial: Trial) -> float: ...

    def margins(self, trial: Trial, blocks: np.ndarray, attempt: int) -> tuple[float, float]:
        """How far the interval would reach past the two bounds, with these numbers of blocks."""

    def growth(self, trial: Trial) -> float:
        """The factor by which the sample must grow before it can be trusted, or 0."""
