"""Monte Carlo estimates, and the float64 moments they are made from."""

import dataclasses
import math
from typing import Any, NamedTuple

import numpy as np

from jaxos import checks


def student() -> Any:
    """The quantile function of Student's law. SciPy is slow to import, so that waits until the host is idle."""
    from scipy import special

    return special.stdtrit


@dataclasses.dataclass(frozen=True, eq=False)
class Estimate:
    """A Monte Carlo mean and its standard error: two floats, or two arrays of one shape.

    Attributes:
        mean: The estimate.
        stderr: Its standard error, taken over independent blocks of paths.
        dof: The degrees of freedom of `stderr`. They are few when blocks are few, or a few dominate.

    >>> low, high = jaxos.Estimate(1.0, 0.1).interval()
    >>> round(low, 3), round(high, 3)
    (0.804, 1.196)
    """

    mean: Any
    stderr: Any
    dof: Any = dataclasses.field(default=math.inf, repr=False)

    def interval(self, confidence: float = 0.95) -> tuple[Any, Any]:
        """The two-sided Student interval for the mean."""
        quantile = student()(
            np.minimum(self.dof, 1e9), (1 + checks.probability("confidence", confidence)) / 2
        )
        return _plain(self.mean - quantile * self.stderr), _plain(
            self.mean + quantile * self.stderr
        )

    def __getitem__(self, index: Any) -> "Estimate":
        return assemble(
            self.mean[index], self.stderr[index], np.broadcast_to(self.dof, self.mean.shape)[index]
        )

    def __str__(self) -> str:
        if np.ndim(self.mean):
            return "[" + ", ".join(str(self[i]) for i in range(len(self.mean))) + "]"
        return f"{rounded(self.mean, self.stderr)} ± {rounded(self.stderr, self.stderr)}"


def _plain(value: Any) -> Any:
    return float(value) if np.ndim(value) == 0 else np.asarray(value)


def assemble(mean: Any, stderr: Any, dof: Any) -> Estimate:
    return Estimate(_plain(mean), _plain(stderr), _plain(dof))


def rounded(value: float, error: float) -> str:
    """`value` to the second digit of `error`."""
    if not (0 < error < math.inf and math.isfinite(value)):
        return f"{value:.7g}"
    place = int(f"{error:.1e}".partition("e")[2]) - 1  # Rounded first, as 0.000999 shows as 0.0010.
    if place >= -9 and abs(value) < 1e15:
        return f"{value:.{max(-place, 0)}f}"
    return f"{value:.{min(max(math.floor(math.log10(abs(value) or error)) - place, 1), 15)}e}"


def scaled(estimate: Estimate, factor: float) -> Estimate:
    return assemble(factor * estimate.mean + 0.0, abs(factor) * estimate.stderr, estimate.dof)


def stacked(estimates: list[Estimate]) -> Estimate:
    return assemble(*np.array([(e.mean, e.stderr, e.dof) for e in estimates]).T)


def partial_sums(terms: Estimate) -> Estimate:
    """The running sums of independent `terms`, with Welch's degrees of freedom."""
    variance = np.cumsum(terms.stderr**2)
    shares = np.tril(terms.stderr[None, :] ** 2 / np.where(variance > 0, variance, 1)[:, None])
    dof = 1 / np.maximum((shares**2 / terms.dof).sum(axis=1), 1e-9)
    return assemble(np.cumsum(terms.mean), np.sqrt(variance), dof)


class Moments(NamedTuple):
    """The means of several statistics over `blocks` independent blocks, and sums of powers of the deviations."""

    blocks: Any
    mean: np.ndarray
    squares: np.ndarray
    cubes: np.ndarray
    fourths: np.ndarray

    @staticmethod
    def empty() -> "Moments":
        return Moments(0, *np.zeros((4, 1)))

    @staticmethod
    def from_sums(blocks: int, centre: np.ndarray, sums: np.ndarray) -> "Moments":
        """From the sums of the first four powers of the deviations from any `centre`."""
        first, second, third, fourth = sums
        d = first / blocks
        return Moments(
            blocks,
            centre + d,
            np.maximum(second - blocks * d**2, 0),
            third - 3 * d * second + 2 * blocks * d**3,
            np.maximum(fourth - 4 * d * third + 6 * d**2 * second - 3 * blocks * d**4, 0),
        )

    def of(self, rows: Any) -> "Moments":
        """The moments of some of the statistics."""
        return Moments(self.blocks, *(part[rows] for part in self[1:]))

    def sums(self, centre: np.ndarray) -> np.ndarray:
        d, n = self.mean - centre, self.blocks
        third = self.cubes + 3 * d * self.squares + n * d**3
        fourth = self.fourths + 4 * d * self.cubes + 6 * d**2 * self.squares + n * d**4
        return np.array([n * d, self.squares + n * d**2, third, fourth])

    def merge(self, other: "Moments") -> "Moments":
        if not self.blocks:
            return other
        return Moments.from_sums(
            self.blocks + other.blocks, self.mean, self.sums(self.mean) + other.sums(self.mean)
        )

    @property
    def deviation(self) -> np.ndarray:
        """The standard deviation of one block."""
        return np.sqrt(self.squares / (self.blocks - 1))

    @property
    def events(self) -> np.ndarray:
        """How many blocks carry the variance: a third of them for normal data, and the count of a rare event."""
        return self.squares**2 / np.where(self.fourths > 0, self.fourths, 1)

    def estimate(self) -> Estimate:
        # A sample variance has relative variance 1/events - 1/blocks, and a chi-square has 2/dof.
        events, most = np.where(self.events > 0, self.events, self.blocks), self.blocks - 1
        dof = np.clip(2 / np.maximum(1 / events - 1 / self.blocks, 1e-12), 1, most)
        return assemble(self.mean, self.deviation / math.sqrt(self.blocks), dof)
