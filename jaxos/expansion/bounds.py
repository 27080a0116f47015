"""Both bounds from one set of paths: what the fitted rule earns, and the first term of the expansion."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxos.batching.chunks import SCALAR, Sampler, path_means
from jaxos.batching.support import Witness
from jaxos.expansion.recursion import Paths, Recursion, Seen
from jaxos.limits import Cost
from jaxos.problem.problem import Tree
from jaxos.sampling import streams
from jaxos.tracing.admitted import Admitted
from jaxos.tracing.dynamics import Dynamics
from jaxos.tracing.lanes import Lanes
from jaxos.tracing.path import DATE, OnePath
from jaxos.warm_start.martingale import FittedMartingale, WarmStart


class Bracket(NamedTuple):
    """The statistics of `Bounds`."""

    lower: Any = SCALAR  # Z - M where the rule stops.
    upper: Any = SCALAR  # The maximum of Z - M.
    gap: Any = SCALAR
    drift: Any = SCALAR  # How far the reward would move if every step scaled the state by 1 + x, per unit of x.
    witness: Witness = Witness()


def rounding(problem: Admitted, bracket: Bracket) -> float:
    """A floor for the error of a bound. Rounding errors in the state can all point one way, and then add up."""
    return float(problem.facts.rounding * (2 * abs(bracket.lower.mean) + bracket.drift.mean))


class Stopped(NamedTuple):
    """Which paths have stopped, and Z - M on those."""

    done: Array
    earned: Array

    @staticmethod
    def none(batch: tuple[int, ...]) -> "Stopped":
        return Stopped(jnp.zeros(batch, bool), jnp.zeros(batch))

    def offer(self, stop: Array, earned: Array) -> "Stopped":
        return Stopped(self.done | stop, jnp.where(stop & ~self.done, earned, self.earned))


def _elasticity(path: OnePath, state: Tree, t: Array) -> Array:
    def reward(factor: Array) -> Array:
        scaled = jax.tree.map(lambda x: x * factor if jnp.issubdtype(x.dtype, jnp.floating) else x, state)
        return path.reward(path.cast(scaled), t).astype(float)

    try:
        slope = jax.jvp(reward, (1.0,), (1.0,))[1]
    except (TypeError, ValueError, NotImplementedError):  # A reward need not have a derivative.
        slope = reward(jnp.ones(()))
    return jnp.where(jnp.isfinite(slope), jnp.abs(slope), 0)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Bounds:
    """The kernel for both bounds. The lower is cut off above `cut[1]`, and the upper below `cut[0]`."""

    problem: Admitted
    warm_start: WarmStart
    block: int = dataclasses.field(metadata={"static": True})
    cut: Any = dataclasses.field(default_factory=lambda: np.array([-np.inf, np.inf]))

    @property
    def layout(self) -> Bracket:
        return Bracket()

    def cost(self) -> Cost:
        date = self.warm_start.cost(self.problem, self.block)
        return date._replace(work=date.work * (self.problem.steps + 1))

    def sampler(self) -> Sampler:
        dynamics = Dynamics(self.problem)
        martingale = FittedMartingale(dynamics, self.warm_start)
        elasticity = Lanes(lambda state, t: _elasticity(dynamics.path, state, t), dynamics.path.state, DATE)

        def observe(notes: Tree, paths: Paths, seen: Seen, t: Array) -> Tree:
            stopped, drift = notes
            drift = jnp.where(stopped.done, drift, t * elasticity(paths.state, t))
            return stopped.offer(seen.advised, seen.reward - paths.martingale), drift

        def sample(keys: streams.Words) -> Bracket:
            batch, recursion = (keys.shape[1], self.block), Recursion(dynamics, martingale, keys)
            notes = Stopped.none(batch), jnp.zeros(batch)
            paths, (stopped, drift), witness = recursion.walk(self.block, observe, notes)
            lower, upper = jnp.minimum(stopped.earned, self.cut[1]), jnp.maximum(paths.maxima[0], self.cut[0])
            return path_means(Bracket(lower, upper, upper - lower, drift, witness))

        return sample
