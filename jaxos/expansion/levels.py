"""The expansion with each level's conditional mean learned, so that the costs of the levels add.

The paper's recursion is Z^{k+1}_t = Z^k_t - E[max_s Z^k_s | F_t]. Here it is written in the units
of the reward. Let R^k be the running maximum of Z^k plus all that earlier levels took off, and T
the last date:

    R^k_t = max(R^k_{t-1} + M^k_t - M^k_{t-1}, Z_t)    `running_maximum`
    G^k_t = E[R^k_T | F_t]                             `LevelNetwork.conditional_mean`
    N^k_t - N^k_{t-1} = G^k_t - E[G^k_t | F_{t-1}]     `increment_of`
    M^{k+1} = N^k                                      `next_level`

The martingale M^1 is 0, and the sum of the first k terms is E_k = E[R^k_T]. An exact G^k is a
martingale and a learned one is not, so the increments of N^k take their mean over inner samples.
docs/expansion.md proves that every E_k is then an upper bound, whatever was learned.

The accelerated series is not the paper's. It changes the last line to

    M^{k+1} = N^k + momentum(k) * (N^k - N^{k-1})      `extrapolated`

The last axis of the arrays here is `points`: a path's own state, and then its inner samples.
"""

import dataclasses
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxos import checks
from jaxos.aliases import AnyArray
from jaxos.expansion.level_network import LevelNetwork, Scales
from jaxos.expansion.series import SampleCounts, Series, series_of
from jaxos.fitting.result import Fit, check_outline, outline
from jaxos.fitting.value_function import ValueTable
from jaxos.tracing.checked import CheckedProblem

AtPoints = Float[Array, "*batch points"]
_Number = TypeVar("_Number", float, Array)


class Level(NamedTuple):
    """All that level k takes from the levels before it."""

    increment: AtPoints  # M^k_t - M^k_{t-1}
    previous_excess: AtPoints  # G^{k-1}_t - R^{k-1}_t, an input of the network.
    previous_increment: AtPoints | None  # That of N^{k-1}, which only the accelerated series needs.


def first_level(z: AtPoints, accelerated: bool) -> Level:
    zeros = jnp.zeros_like(z)
    previous_increment = zeros if accelerated else None
    return Level(increment=zeros, previous_excess=zeros, previous_increment=previous_increment)


def running_maximum(
    earlier: AtPoints, increment: AtPoints, z: AtPoints, allowed: Bool[AnyArray, "..."]
) -> AtPoints:
    """R^k_t, where R^k_{t-1} is `earlier`. It is -inf until a date has `allowed` stopping."""
    return jnp.maximum(earlier + increment, jnp.where(allowed, z, -jnp.inf))


def increment_of(mean: AtPoints, shares: AtPoints) -> AtPoints:
    """G^k_t - E[G^k_t | F_{t-1}], where G^k_t is `mean`, by inner samples with these `shares`."""
    # Shares need sum to 1 only on average, so they weigh the differences from one sample.
    differences = mean - mean[..., 1:2]
    inner_mean = mean[..., 1] + (shares * differences).sum(axis=-1)
    return mean - inner_mean[..., None]


def next_level(
    level: Level, k: Float[Array, ""], maximum: AtPoints, mean: AtPoints, increment: AtPoints
) -> Level:
    """Level k+1, from level k with its R^k, its G^k and the `increment` of its N^k."""
    excess = jnp.where(maximum > -jnp.inf, jnp.maximum(mean - maximum, 0), 0)
    if level.previous_increment is None:
        return Level(increment=increment, previous_excess=excess, previous_increment=None)
    return Level(
        increment=extrapolated(k, increment, level.previous_increment),
        previous_excess=excess,
        previous_increment=increment,
    )


def momentum(k: _Number) -> _Number:
    """Nesterov's weight for the step from level k to level k+1."""
    return (k - 1) / (k + 2)


def extrapolated(k: Array, latest: Array, previous: Array) -> Array:
    """The accelerated M^{k+1} from N^k and N^{k-1}, or its increment from theirs."""
    return latest + momentum(k) * (latest - previous)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Levels:
    """What a fitted expansion learned. It is a pytree, and `save` takes it."""

    problem: CheckedProblem
    warm: ValueTable | None  # The value function whose martingale was first taken off the reward.
    units: Float[AnyArray, "2 features dates"]  # Each feature's centre and 1 / deviation.
    weights: Float[AnyArray, "depth size"]
    scales: Float[AnyArray, "depth scales"]  # Each row holds the fields of `Scales`.
    thresholds: Float[AnyArray, " depth"]  # The best for each depth's rule, on the training paths.
    accelerated: bool = dataclasses.field(default=False, metadata={"static": True})

    @staticmethod
    def blank(
        problem: CheckedProblem, warm: ValueTable | None, depth: int, accelerated: bool = False
    ) -> "Levels":
        """Zeros in the shapes that `Learning` fills."""
        network = LevelNetwork.of(problem, series_of(accelerated).hidden)
        dtype = jnp.result_type(float)
        return Levels(
            problem=problem,
            warm=warm,
            units=np.zeros((2, network.features, problem.steps + 1), dtype),
            weights=np.zeros((depth, network.size), dtype),
            scales=np.zeros((depth, len(Scales._fields)), dtype),
            thresholds=np.zeros(depth, dtype),
            accelerated=accelerated,
        )

    @property
    def depth(self) -> int:
        return len(self.weights)

    @property
    def series(self) -> Series:
        return series_of(self.accelerated)

    @property
    def sample_counts(self) -> SampleCounts:
        return self.series.sample_counts(self.problem)

    @property
    def network(self) -> LevelNetwork:
        return LevelNetwork.of(self.problem, self.series.hidden)

    @property
    def numbers(self) -> Float[Array, " depth"]:
        """The k of each level."""
        return jnp.arange(1, self.depth + 1, dtype=float)

    def first(self, depth: int) -> "Levels":
        return dataclasses.replace(
            self,
            weights=self.weights[:depth],
            scales=self.scales[:depth],
            thresholds=self.thresholds[:depth],
        )

    def __repr__(self) -> str:
        series = ", accelerated=True" if self.accelerated else ""
        return f"Levels(depth={self.depth}, steps={self.problem.steps}{series})"


def check_levels(
    levels: Levels, problem: CheckedProblem, depth: int, warm_start: Fit | None
) -> Levels:
    """The first `depth` of a user's `levels`, checked against `problem` and moved onto it."""
    checks.instance("levels", levels, Levels, 'be those of expand(..., method="fitted")')
    check_outline("levels", outline(levels.problem), problem)
    if depth > levels.depth:
        raise ValueError(
            f"depth is {depth}, but levels has only {levels.depth}. Expand to a greater depth."
        )
    if warm_start is not None and levels.warm is None:
        raise ValueError("These levels were learned with no warm start, so leave warm_start out.")
    if levels.problem.minimize != problem.minimize:
        raise ValueError(
            f"levels were learned with minimize={levels.problem.minimize}, unlike this problem."
        )
    if not checks.is_traced(levels) and not np.isfinite(np.asarray(levels.weights)).all():
        raise ValueError("levels holds NaN or infinity.")
    return dataclasses.replace(levels.first(depth), problem=problem)
