"""Monte Carlo estimates, and the float64 moments that they are made from."""

import dataclasses
import math
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike
from scipy import special

from jaxos import checks

Numbers: TypeAlias = Any
"""A float or a NumPy array of them. Which one follows from the call, so a union would only make
every user narrow it."""

_MOST_DOF = 1e9
"""Stands in for infinitely many degrees of freedom."""

# Outside these, a number is printed with an exponent.
_FINEST_PLACE = -9
_LARGEST_PLAIN = 1e15

_FLOAT64_DIGITS = 15


@dataclasses.dataclass(frozen=True, eq=False)
class Estimate:
    """A Monte Carlo mean and its standard error: two floats, or two arrays of one shape.

    Attributes:
        mean: The estimate.
        stderr: Its standard error, taken over independent blocks of paths.
        dof: The degrees of freedom of `stderr`. They are few when blocks are few, or a few
            dominate.

    >>> low, high = jaxos.Estimate(1.0, 0.1).interval()
    >>> round(low, 3), round(high, 3)
    (0.804, 1.196)
    """

    mean: Numbers
    stderr: Numbers
    dof: Numbers = dataclasses.field(default=math.inf, repr=False)

    def interval(self, confidence: float = 0.95) -> tuple[Numbers, Numbers]:
        """The two-sided Student interval for the mean."""
        confidence = checks.probability("confidence", confidence)
        quantile = special.stdtrit(np.minimum(self.dof, _MOST_DOF), (1 + confidence) / 2)
        margin = quantile * self.stderr
        return _plain(self.mean - margin), _plain(self.mean + margin)

    def __getitem__(self, index: Any) -> "Estimate":
        dof = np.broadcast_to(self.dof, self.mean.shape)
        return assemble(self.mean[index], self.stderr[index], dof[index])

    def __str__(self) -> str:
        if np.ndim(self.mean) > 0:
            return "[" + ", ".join(str(self[i]) for i in range(len(self.mean))) + "]"
        return f"{rounded(self.mean, self.stderr)} ± {rounded(self.stderr, self.stderr)}"


def _plain(value: Numbers) -> Numbers:
    return float(value) if np.ndim(value) == 0 else np.asarray(value)


def assemble(mean: ArrayLike, stderr: ArrayLike, dof: ArrayLike) -> Estimate:
    """An `Estimate` whose fields are Python floats or NumPy arrays."""
    return Estimate(mean=_plain(mean), stderr=_plain(stderr), dof=_plain(dof))


def rounded(value: float, error: float) -> str:
    """`value` to the second digit of `error`."""
    if not (0 < error < math.inf and math.isfinite(value)):
        return f"{value:.7g}"
    # The error is rounded first, as 0.000999 shows as 0.0010.
    _, _, exponent = f"{error:.1e}".partition("e")
    last_place = int(exponent) - 1
    if last_place >= _FINEST_PLACE and abs(value) < _LARGEST_PLAIN:
        return f"{value:.{max(-last_place, 0)}f}"
    first_place = math.floor(math.log10(error if value == 0 else abs(value)))
    decimals = min(max(first_place - last_place, 1), _FLOAT64_DIGITS)
    return f"{value:.{decimals}e}"


def scaled(estimate: Estimate, factor: float) -> Estimate:
    """`estimate` times `factor`."""
    mean = factor * estimate.mean + 0.0  # Adding 0 turns -0.0 into 0.0.
    return assemble(mean, abs(factor) * estimate.stderr, estimate.dof)


def stacked(estimates: list[Estimate]) -> Estimate:
    """Estimates of single numbers as one estimate of an array."""
    return assemble(
        mean=np.array([estimate.mean for estimate in estimates], float),
        stderr=np.array([estimate.stderr for estimate in estimates], float),
        dof=np.array([estimate.dof for estimate in estimates], float),
    )


def partial_sums(terms: Estimate) -> Estimate:
    """The running sums of independent `terms`, with Welch's degrees of freedom."""
    variance = np.cumsum(terms.stderr**2)
    divisor = np.where(variance > 0, variance, 1)
    # Row k has each term's share of the variance of sum k.
    shares = np.tril(terms.stderr[None, :] ** 2 / divisor[:, None])
    inverse_dof = (shares**2 / terms.dof).sum(axis=1)
    dof = 1 / np.maximum(inverse_dof, 1 / _MOST_DOF)
    return assemble(np.cumsum(terms.mean), np.sqrt(variance), dof)


class Moments(NamedTuple):
    """The first four moments of several statistics, over independent blocks.

    Attributes:
        blocks: How many there are.
        mean: That of each statistic.
        squares, cubes, fourths: The sums of those powers of the deviations from `mean`.
    """

    blocks: int
    mean: Float[np.ndarray, "*statistics"]
    squares: Float[np.ndarray, "*statistics"]
    cubes: Float[np.ndarray, "*statistics"]
    fourths: Float[np.ndarray, "*statistics"]

    @staticmethod
    def empty() -> "Moments":
        """Those of no blocks, for `merge` to start from."""
        return Moments(0, *np.zeros((4, 1)))

    @staticmethod
    def from_sums(
        blocks: int,
        centre: Float[np.ndarray, "*statistics"],
        sums: Float[np.ndarray, " 4 *statistics"],
    ) -> "Moments":
        """From the sums of the first four powers of the deviations from any `centre`."""
        first, second, third, fourth = sums
        offset = first / blocks
        squares = second - blocks * offset**2
        cubes = third - 3 * offset * second + 2 * blocks * offset**3
        fourths = fourth - 4 * offset * third + 6 * offset**2 * second - 3 * blocks * offset**4
        # Rounding can make a sum of even powers negative.
        return Moments(
            blocks=blocks,
            mean=centre + offset,
            squares=np.maximum(squares, 0),
            cubes=cubes,
            fourths=np.maximum(fourths, 0),
        )

    def sums(self, centre: Float[np.ndarray, "*statistics"]) -> Float[np.ndarray, " 4 *statistics"]:
        """The sums of the first four powers of the deviations from `centre`."""
        offset = self.mean - centre
        first = self.blocks * offset
        second = self.squares + self.blocks * offset**2
        third = self.cubes + 3 * offset * self.squares + self.blocks * offset**3
        fourth = (
            self.fourths
            + 4 * offset * self.cubes
            + 6 * offset**2 * self.squares
            + self.blocks * offset**4
        )
        return np.array([first, second, third, fourth])

    def of(self, rows: int | slice | np.ndarray) -> "Moments":
        """The moments of some of the statistics."""
        blocks, *arrays = self
        return Moments(blocks, *(array[rows] for array in arrays))

    def merge(self, other: "Moments") -> "Moments":
        """The moments over the blocks of both."""
        if self.blocks == 0:
            return other
        sums = self.sums(self.mean) + other.sums(self.mean)
        return Moments.from_sums(self.blocks + other.blocks, self.mean, sums)

    @property
    def deviation(self) -> Float[np.ndarray, "*statistics"]:
        """The standard deviation of one block."""
        return np.sqrt(self.squares / (self.blocks - 1))

    @property
    def events(self) -> Float[np.ndarray, "*statistics"]:
        """How many blocks carry the variance: `blocks` over the kurtosis.

        That is a third of them for normal data, and for a rare event, how often it was seen.
        """
        return self.squares**2 / np.where(self.fourths > 0, self.fourths, 1)

    def estimate(self) -> Estimate:
        """The mean, with fewer degrees of freedom where a few blocks carry the variance."""
        events = np.where(self.events > 0, self.events, self.blocks)
        # This is the relative variance of the sample variance. That of a chi-square is 2 / dof.
        relative_variance = np.maximum(1 / events - 1 / self.blocks, 1e-12)
        dof = np.clip(2 / relative_variance, 1, self.blocks - 1)
        return assemble(self.mean, self.deviation / math.sqrt(self.blocks), dof)
