"""Both bounds from one set of paths: what the fitted rule earns, and the first term of the expansion."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxos.batching.chunks import SCALAR, Sampler, path_means
from jaxos.batching.support import Witness
from jaxos.expansion.walks import Walk, lives, turns
from jaxos.limits import Cost
from jaxos.problem.problem import Tree
from jaxos.sampling import streams
from jaxos.tracing.admitted import Admitted
from jaxos.tracing.dynamics import Dynamics
from jaxos.tracing.lanes import Lanes
from jaxos.tracing.path import DATE, OnePath
from jaxos.tracing.steering import Steering
from jaxos.warm_start.martingale import FittedMartingale, WarmStart

_NUDGE = 2.0**-7
# How many units in the last place an operation may be off, by the tolerances in JAX's own tests of accuracy.
_ULPS = {"tpu": {"exp": 100, "exp2": 100, "expm1": 100, "log": 4000, "log1p": 4000, "pow": 4000}}


class Lean(NamedTuple):
    """Where the large rewards lie, with each path weighed by how far its best reward exceeds the value."""

    mass: Any
    noise: Any  # Each word's mean normal number in a step, times that weight.
    edge: Any  # The part of the mass at the end of what can be drawn.


class Bracket(NamedTuple):
    """The statistics of `Bounds`."""

    lower: Any = SCALAR  # Z - M where the rule stops.
    upper: Any = SCALAR  # The maximum of Z - M.
    gap: Any = SCALAR
    drift: Any = SCALAR  # How far the reward would move if every step scaled the state by 1 + x, per unit of x.
    witness: Witness = Witness()
    lean: Lean | None = None  # Of steered paths.


def rounding(problem: Admitted, bracket: Bracket) -> float:
    """A floor for the error of a bound. Rounding errors in the state can all point one way, and then add up."""
    errors = _ULPS.get(problem.platform, {})
    ulps = max([1, *(errors.get(name, 1) for name in problem.facts.operations)])
    # The larger errors of a coarse `exp` or `log` vary with its argument, so over the dates they add as noise does.
    coarse = (ulps - 1) * (abs(bracket.lower.mean) + bracket.drift.mean / problem.dates**0.5)
    compounded = 2 + problem.accrues * problem.dates / 2  # A rounded discount is wrong the same way at every step.
    return float(problem.facts.rounding * (compounded * abs(bracket.lower.mean) + bracket.drift.mean + coarse))


def _elasticity(path: OnePath, state: Tree, t: Array) -> Array:
    """By the smaller of two differences, since a reward need not have a derivative, and may jump."""

    def reward(factor: float) -> Array:
        scaled = jax.tree.map(lambda x: x * factor if jnp.issubdtype(x.dtype, jnp.floating) else x, state)
        return path.reward(path.cast(scaled), t).astype(float)

    here = reward(1)
    slope = jnp.minimum(jnp.abs(reward(1 + _NUDGE) - here), jnp.abs(reward(1 - _NUDGE) - here)) / _NUDGE
    return jnp.where(jnp.isfinite(slope), slope, 0).max()


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Bounds:
    """The kernel for both bounds. The lower is cut off above `cut[1]`, and the upper below `cut[0]`."""

    problem: Admitted
    warm_start: WarmStart
    block: int = dataclasses.field(metadata={"static": True})
    cut: Any = dataclasses.field(default_factory=lambda: np.array([-np.inf, np.inf]))
    pull: Any = None  # Steers the paths.

    @property
    def layout(self) -> Bracket:
        return Bracket(lean=None if self.pull is None else Lean(SCALAR, np.zeros(len(self.pull)), SCALAR))

    @property
    def paths(self) -> int:
        """In one block."""
        return self.block * lives(self.problem)

    def cost(self) -> Cost:
        date = self.warm_start.cost(self.problem, self.block)
        return date._replace(work=date.work * turns(self.problem))

    def sampler(self) -> Sampler:
        dynamics = Dynamics(self.problem)
        elasticity = Lanes(lambda state, t: _elasticity(dynamics.path, state, t), dynamics.path.state, DATE)
        steering = None if self.pull is None else Steering(dynamics, self.pull)
        walk = Walk(dynamics, FittedMartingale(dynamics, self.warm_start), elasticity=elasticity, steering=steering)

        def sample(keys: streams.Words) -> Bracket:
            followed, lean = walk.follow(keys, self.block), None
            lower, upper = jnp.minimum(followed.earned, self.cut[1]), jnp.maximum(followed.best, self.cut[0])
            drift, steered = followed.drift, followed.steered
            if steering:  # Only the differences from the fitted value are weighed, so the weights add no noise to it.
                weight, value = steering.weight(steered, dynamics.steps), self.warm_start.values.table[0, -1]
                lower, upper, drift = value + weight * (lower - value), value + weight * (upper - value), weight * drift
                mass = weight * jnp.maximum(followed.peak - value, 0)
                lean = Lean(mass, mass[None] * steered.total / dynamics.steps, mass * steered.edge)
            return path_means(Bracket(lower, upper, upper - lower, drift, followed.witness, lean))

        return sample
