"""What a fit's rule earns and its derivatives, block by block.

The decision at date 0 is given as `at_once`. A fit has seen only one state there, so its own decision would be
wrong as soon as `params` move that state.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxos.batching.chunks import Sampler
from jaxos.bounds import Stopped
from jaxos.core import streams, support
from jaxos.core.dynamics import Dynamics
from jaxos.core.limits import Cost
from jaxos.core.problem import Problem
from jaxos.core.profile import profile
from jaxos.recursion import Paths, Recursion, Seen, weighted
from jaxos.term import recursion_cost
from jaxos.warm_start.martingale import FittedMartingale, WarmStart
from jaxos.warm_start.values import ValueFunction, Values

STENCIL = (-2, -1, 0, 1, 2)
EARNED, OPENING = range(2)
_SAMPLES, _DIFFERENTIATED = 64, 4  # One-step samples for the martingale, and for its derivative.


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Earning:
    """A differentiable kernel, whose decisions have no derivative. Its rows are these, then `jaxos.core.support`'s.

    EARNED: Z - M where the rule stops.
    OPENING: the reward at date 0.
    """

    problem: Problem
    warm_start: WarmStart
    at_once: Any
    block: int = dataclasses.field(metadata={"static": True})

    @staticmethod
    def of(problem: Problem, values: Values, at_once: bool = False) -> "Earning":
        warm_start = WarmStart.of(problem, values, None, _SAMPLES)
        return Earning(problem, warm_start, np.bool_(at_once), warm_start.block(problem))

    @property
    def rows(self) -> int:
        return 2 + support.ROWS

    def cost(self) -> Cost:
        return recursion_cost(self.problem, self.warm_start, (), self.block)

    def sampler(self) -> Sampler:
        dynamics = Dynamics(self.problem)
        martingale = FittedMartingale(dynamics, self.warm_start, _DIFFERENTIATED)
        baseline = self.warm_start.values.table[0, -1]

        def observe(stopped: Stopped, paths: Paths, seen: Seen, t: Array) -> Stopped:
            earned = weighted(seen.reward - paths.martingale, paths.weight, baseline)
            return stopped.offer(jnp.where(t == 0, self.at_once, seen.advised), earned)

        def sample(keys: streams.Words) -> Array:
            batch, recursion = (keys.shape[1], self.block), Recursion(dynamics, martingale, keys, differentiable=True)
            _, stopped, witness = recursion.walk(self.block, observe, Stopped.none(batch))
            opening = dynamics.reward(dynamics.start(batch), jnp.int32(0), batch)
            return jnp.concatenate([jnp.stack([stopped.earned, opening]), witness]).mean(axis=2)

        return sample


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Pathwise:
    """Rows: the gradient of the reward where the rule stops, in the problem's `leaves`, flattened.

    There is no martingale here. The fit knows nothing of how values move with `params`, so as a control it would
    gain less than the many more paths that its cost can buy.
    """

    problem: Problem
    values: Values
    at_once: Any
    leaves: tuple[int, ...] = dataclasses.field(metadata={"static": True})
    block: int = dataclasses.field(metadata={"static": True})

    @property
    def rows(self) -> int:
        return sum(jax.tree.leaves(self.problem)[i].size for i in self.leaves)

    def cost(self) -> Cost:
        facts, network, dates = profile(self.problem), self.values.network, self.problem.steps + 1
        work = 3 * (facts.path_work + facts.noise_work) + facts.feature_work + network.work
        hot = 8 * self.block * max(facts.widest, network.widest)
        return Cost(self.block * dates * work, 4 * (hot + 8 * self.block * facts.widest * dates), hot)

    def sampler(self) -> Sampler:
        leaves, structure = jax.tree.flatten(self.problem)
        function = ValueFunction(Dynamics(self.problem), self.values)

        def observe(stopped: Stopped, paths: Paths, seen: Seen, t: Array) -> Stopped:
            value, stop = function.at(t)(*lax.stop_gradient((paths.state, seen.reward)))
            stop = jnp.where(t == 0, self.at_once, stop)
            return stopped.offer(stop, weighted(seen.reward, paths.weight, self.values.table[0, -1]) + 0 * value)

        def earned(chosen: dict[int, Array], key: streams.Words) -> Array:
            problem = jax.tree.unflatten(structure, [chosen.get(i, leaf) for i, leaf in enumerate(leaves)])
            recursion = Recursion(Dynamics(problem), None, key[:, None], differentiable=True)
            _, stopped, witness = recursion.walk(self.block, observe, Stopped.none((1, self.block)))
            return (stopped.earned + 0 * witness[0]).mean()

        def one(key: streams.Words) -> Array:
            mean, slopes = jax.value_and_grad(earned)({i: leaves[i] for i in self.leaves}, key)
            return jnp.concatenate([slopes[i].reshape(-1).astype(float) for i in self.leaves]) + 0 * mean

        # Reverse mode gives one gradient for all that it sums, so blocks take turns.
        return lambda keys: lax.map(one, keys.T).T


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Differences:
    """Central differences with common noise. Every leaf of `earnings` is stacked over the points of `STENCIL`.

    Rows: the first and the second difference for a step of 1, and then the same for a step of 2.
    """

    earnings: Any

    @property
    def rows(self) -> int:
        return 4

    def cost(self) -> Cost:
        one = jax.tree.map(lambda x: x[0], self.earnings).cost()
        return one._replace(work=len(STENCIL) * one.work)

    def sampler(self) -> Sampler:
        def sample(keys: streams.Words) -> Array:
            rows = lax.map(lambda earning: earning.sampler()(keys), self.earnings)
            far_down, down, _, up, far_up = rows[:, EARNED] - rows[2:3, EARNED] + 0 * rows[:, support.REWARDS]
            return jnp.stack([(up - down) / 2, up + down, (far_up - far_down) / 4, (far_up + far_down) / 4])

        return sample
