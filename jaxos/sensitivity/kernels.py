"""Derivatives of what a rule earns, block by block, so that each has a standard error."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxos.batching.chunks import Sampler
from jaxos.core import streams
from jaxos.core.limits import Cost
from jaxos.sensitivity.pure import Earning

STENCIL = (-2, -1, 0, 1, 2)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Pathwise:
    """Rows: the gradient in the problem's `leaves`, flattened, and then the rows of `earning`.

    Reverse mode gives one gradient for all that it sums. So a block here is a `group` of the blocks of `earning`.
    """

    earning: Earning
    leaves: tuple[int, ...] = dataclasses.field(metadata={"static": True})
    group: int = dataclasses.field(metadata={"static": True})

    @property
    def rows(self) -> int:
        leaves = jax.tree.leaves(self.earning.problem)
        return sum(leaves[i].size for i in self.leaves) + self.earning.rows

    def cost(self) -> Cost:
        work, memory, _ = (self.group * part for part in self.earning.cost())
        return Cost(3 * work, memory * (self.earning.problem.steps + 1), 2**40)  # Groups run one at a time.

    def sampler(self) -> Sampler:
        leaves, structure = jax.tree.flatten(self.earning.problem)

        def earned(chosen: dict[int, Array], keys: streams.Words) -> tuple[Array, Array]:
            problem = jax.tree.unflatten(structure, [chosen.get(i, leaf) for i, leaf in enumerate(leaves)])
            means = dataclasses.replace(self.earning, problem=problem).sampler()(keys).mean(axis=1)
            return means[0], means

        def one(key: streams.Words) -> Array:
            slopes, means = jax.grad(earned, has_aux=True)(
                {i: leaves[i] for i in self.leaves}, streams.children(key, self.group)
            )
            return jnp.concatenate([*(slopes[i].reshape(-1).astype(float) for i in self.leaves), means])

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
            far_down, down, _, up, far_up = rows[:, 0] - rows[2, 0] + 0 * rows[:, 1]
            return jnp.stack([(up - down) / 2, up + down, (far_up - far_down) / 4, (far_up + far_down) / 4])

        return sample
