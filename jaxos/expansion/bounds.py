"""Both bounds from one set of paths: what the fitted rule earns, and the first term of the expansion."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxos.aliases import SCALAR, KeyData, Tree
from jaxos.batching.chunks import Sampler, path_means
from jaxos.expansion.walks import Walk, lives, turns
from jaxos.fitting.control_variate import ControlVariate, FittedMartingale
from jaxos.kinds.reliability import Diagnostics
from jaxos.limits import Cost
from jaxos.tracing.batched import Batched
from jaxos.tracing.checked import CheckedProblem
from jaxos.tracing.dynamics import Dynamics
from jaxos.tracing.importance import ImportanceSampler
from jaxos.tracing.path import DATE, OnePath

_NUDGE = 2.0**-7
# How many units in the last place an operation may be off, by the tolerances in JAX's own tests of accuracy.
_ULPS = {"tpu": {"exp": 100, "exp2": 100, "expm1": 100, "log": 4000, "log1p": 4000, "pow": 4000}}


class CrossEntropy(NamedTuple):
    """Where the large rewards lie, with each path weighed by how far its best reward exceeds the value."""

    mass: Any
    noise: Any  # Each word's mean normal number in a step, times that weight.
    edge: Any  # The part of the mass at the end of what can be drawn.


class BoundStatistics(NamedTuple):
    """The statistics of `Bounds`."""

    lower: Any = SCALAR  # Z - M where the rule stops.
    upper: Any = SCALAR  # The maximum of Z - M.
    gap: Any = SCALAR
    drift: Any = SCALAR  # How far the reward would move if every step scaled the state by 1 + x, per unit of x.
    diagnostics: Diagnostics = Diagnostics()
    cross_entropy: CrossEntropy | None = None  # Of steered paths.


def rounding(problem: CheckedProblem, bracket: BoundStatistics) -> float:
    """A floor for the error of a bound. Rounding errors in the state can all point one way, and then add up."""
    errors = _ULPS.get(problem.platform, {})
    ulps = max([1, *(errors.get(name, 1) for name in problem.facts.operations)])
    # The larger errors of a coarse `exp` or `log` vary with its argument, so over the dates they add as noise does.
    coarse = (ulps - 1) * (abs(bracket.lower.mean) + bracket.drift.mean / problem.dates**0.5)
    compounded = (
        2 + problem.has_running_or_discount * problem.dates / 2
    )  # A rounded discount is wrong the same way at every step.
    return float(
        problem.facts.rounding
        * (compounded * abs(bracket.lower.mean) + bracket.drift.mean + coarse)
    )


def _elasticity(path: OnePath, state: Tree, t: Array) -> Array:
    """By the smaller of two differences, since a reward need not have a derivative, and may jump."""

    def reward(factor: float) -> Array:
        scaled = jax.tree.map(
            lambda x: x * factor if jnp.issubdtype(x.dtype, jnp.floating) else x, state
        )
        return path.reward(path.cast(scaled), t).astype(float)

    here = reward(1)
    slope = (
        jnp.minimum(jnp.abs(reward(1 + _NUDGE) - here), jnp.abs(reward(1 - _NUDGE) - here)) / _NUDGE
    )
    return jnp.where(jnp.isfinite(slope), slope, 0).max()


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class BoundsKernel:
    """The kernel for both bounds. The lower is cut off above `cut[1]`, and the upper below `cut[0]`."""

    problem: CheckedProblem
    control_variate: ControlVariate
    block: int = dataclasses.field(metadata={"static": True})
    cut: Any = dataclasses.field(default_factory=lambda: np.array([-np.inf, np.inf]))
    drift_shift: Any = None  # Steers the paths.

    @property
    def layout(self) -> BoundStatistics:
        return BoundStatistics(
            cross_entropy=None
            if self.drift_shift is None
            else CrossEntropy(SCALAR, np.zeros(len(self.drift_shift)), SCALAR)
        )

    @property
    def paths(self) -> int:
        """In one block."""
        return self.block * lives(self.problem)

    def cost(self) -> Cost:
        date = self.control_variate.cost(self.problem, self.block)
        return date._replace(work=date.work * turns(self.problem))

    def sampler(self) -> Sampler:
        dynamics = Dynamics(self.problem)
        elasticity = Batched(
            lambda state, t: _elasticity(dynamics.path, state, t), dynamics.path.state, DATE
        )
        importance = (
            None if self.drift_shift is None else ImportanceSampler(dynamics, self.drift_shift)
        )
        walk = Walk(
            dynamics,
            FittedMartingale(dynamics, self.control_variate),
            elasticity=elasticity,
            importance=importance,
        )

        def sample(keys: KeyData) -> BoundStatistics:
            followed, cross_entropy = walk.follow(keys, self.block), None
            lower, upper = (
                jnp.minimum(followed.earned, self.cut[1]),
                jnp.maximum(followed.best, self.cut[0]),
            )
            drift, shifted = followed.drift, followed.shifted
            if importance:  # Only the differences from the fitted value are weighed, so the weights add no noise to it.
                weight, value = (
                    importance.weight(shifted, dynamics.steps),
                    self.control_variate.values.table[0, -1],
                )
                lower, upper, drift = (
                    value + weight * (lower - value),
                    value + weight * (upper - value),
                    weight * drift,
                )
                mass = weight * jnp.maximum(followed.peak - value, 0)
                cross_entropy = CrossEntropy(
                    mass, mass[None] * shifted.total / dynamics.steps, mass * shifted.edge
                )
            return path_means(
                BoundStatistics(
                    lower, upper, upper - lower, drift, followed.diagnostics, cross_entropy
                )
            )

        return sample
