"""What a fit's rule earns and its derivatives, block by block.

The decision at date 0 is given as `at_once`. A fit has seen only one state there, so its own decision would be
wrong as soon as `params` move that state.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxos.batching.chunks import SCALAR, Sampler, path_means
from jaxos.batching.support import Witness
from jaxos.expansion.bounds import Stopped
from jaxos.expansion.recursion import Paths, Recursion, Seen, weighted
from jaxos.expansion.term import recursion_cost
from jaxos.limits import Cost
from jaxos.sampling import streams
from jaxos.tracing.admitted import Admitted
from jaxos.tracing.dynamics import Dynamics
from jaxos.warm_start.martingale import FittedMartingale, WarmStart
from jaxos.warm_start.values import ValueFunction, Values

STENCIL = (-2, -1, 0, 1, 2)
_SAMPLES, _DIFFERENTIATED = 64, 4  # One-step samples for the martingale, and for its derivative.


class Earned(NamedTuple):
    earned: Any = SCALAR  # Z - M where the rule stops.
    opening: Any = SCALAR  # The reward at date 0.
    witness: Witness = Witness()


class Differenced(NamedTuple):
    """The first and the second central difference, for a step of 1 and for a step of 2."""

    near: Any
    far: Any


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Earning:
    """A differentiable kernel, whose decisions have no derivative."""

    problem: Admitted
    warm_start: WarmStart
    at_once: Any
    block: int = dataclasses.field(metadata={"static": True})

    @staticmethod
    def of(problem: Admitted, values: Values, at_once: bool = False) -> "Earning":
        warm_start = WarmStart.of(problem, values, None, _SAMPLES)
        return Earning(problem, warm_start, np.bool_(at_once), warm_start.block(problem))

    @property
    def layout(self) -> Earned:
        return Earned()

    def cost(self) -> Cost:
        return recursion_cost(self.problem, self.warm_start, (), self.block)

    def sampler(self) -> Sampler:
        dynamics = Dynamics(self.problem)
        martingale = FittedMartingale(dynamics, self.warm_start, _DIFFERENTIATED)
        baseline = self.warm_start.values.table[0, -1]

        def observe(stopped: Stopped, paths: Paths, seen: Seen, t: Array) -> Stopped:
            earned = weighted(seen.reward - paths.martingale, paths.weight, baseline)
            return stopped.offer(jnp.where(t == 0, self.at_once, seen.advised), earned)

        def sample(keys: streams.Words) -> Earned:
            batch, recursion = (keys.shape[1], self.block), Recursion(dynamics, martingale, keys, differentiable=True)
            _, stopped, witness = recursion.walk(self.block, observe, Stopped.none(batch))
            opening = dynamics.reward(dynamics.start(batch), jnp.int32(0), batch)
            return path_means(Earned(stopped.earned, opening, witness))

        return sample


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Pathwise:
    """The gradient of the reward where the rule stops, by the index of each of the problem's `leaves`.

    There is no martingale here. The fit knows nothing of how values move with `params`, so as a control it would
    gain less than the many more paths that its cost can buy.
    """

    problem: Admitted
    values: Values
    at_once: Any
    leaves: tuple[int, ...] = dataclasses.field(metadata={"static": True})
    block: int = dataclasses.field(metadata={"static": True})

    @property
    def layout(self) -> Any:
        return {i: np.zeros(jax.tree.leaves(self.problem)[i].shape) for i in self.leaves}

    def cost(self) -> Cost:
        facts, network, dates = self.problem.facts, self.values.network, self.problem.steps + 1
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
            return (stopped.earned + 0 * witness.rewards).mean()

        def one(key: streams.Words) -> dict[int, Array]:
            mean, slopes = jax.value_and_grad(earned)({i: leaves[i] for i in self.leaves}, key)
            return {i: slopes[i].astype(float) + 0 * mean for i in self.leaves}

        # Reverse mode gives one gradient for all that it sums, so blocks take turns.
        return lambda keys: jax.tree.map(lambda x: jnp.moveaxis(x, 0, -1), lax.map(one, keys.T))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Differences:
    """Central differences with common noise. Every leaf of `earnings` is stacked over the points of `STENCIL`."""

    earnings: Any

    @property
    def layout(self) -> Differenced:
        return Differenced(np.zeros(2), np.zeros(2))

    def cost(self) -> Cost:
        one = jax.tree.map(lambda x: x[0], self.earnings).cost()
        return one._replace(work=len(STENCIL) * one.work)

    def sampler(self) -> Sampler:
        def sample(keys: streams.Words) -> Differenced:
            rows = lax.map(lambda earning: earning.sampler()(keys), self.earnings)
            far_down, down, _, up, far_up = rows.earned - rows.earned[2:3] + 0 * rows.witness.rewards
            near, far = [(up - down) / 2, up + down], [(far_up - far_down) / 4, (far_up + far_down) / 4]
            return Differenced(jnp.stack(near), jnp.stack(far))

        return sample
