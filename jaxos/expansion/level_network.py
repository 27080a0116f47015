"""The network that stands for one level's conditional mean G^k, at all dates.

The constants here give saved weights their meaning, so a change to one needs a new file format.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jaxos.aliases import Batch, Date, KeyData, Tree
from jaxos.methods.method import having
from jaxos.methods.network import Network
from jaxos.tracing.checked import CheckedProblem

# An embedding is a few learned numbers for each date, or for each pair of a date and an integer
# state. The last is added to the network's output, and the others are inputs.
_EMBEDDING_SIZE = 4
# Such pairs are hashed to this many embeddings. It is a prime.
_HASHED_EMBEDDINGS = 4093
# Beside a value function's inputs come R - Z, the excess of the level before, the time that is
# left, and the embedding.
_EXTRA_INPUTS = 3 + (_EMBEDDING_SIZE - 1)


class Scales(NamedTuple):
    """The typical sizes that put one level's inputs and output in standard units."""

    gap: Float[Array, "..."]  # Of R - Z.
    previous_excess: Float[Array, "..."]  # Of G - R in the level before.
    excess: Float[Array, "..."]  # Of the level's own G - R.
    # Before the first date that allows stopping R is -inf, and the network gives G itself.
    centre: Float[Array, "..."]
    spread: Float[Array, "..."]


class Observation(NamedTuple):
    """What all levels see of a batch of states."""

    features: Float[Array, " features *batch"]
    embedding_index: Int[Array, "*batch"]
    z: Float[Array, "*batch"]  # The paper's Z^1, also at a date that does not allow stopping.
    t: Float[Array, "*batch"]


@dataclasses.dataclass(frozen=True)
class LevelNetwork:
    """An architecture. A level's weights are one vector: those of `dense`, then the embeddings."""

    dense: Network
    steps: int
    embeddings: int

    @staticmethod
    def of(problem: CheckedProblem, hidden: tuple[int, ...]) -> "LevelNetwork":
        network = Network(hidden).for_problem(problem)
        embeddings = problem.steps + 1
        if _integer_leaves(problem.facts.state):
            embeddings = max(embeddings, _HASHED_EMBEDDINGS)
        return LevelNetwork(
            dense=having(network, inputs=network.inputs + _EXTRA_INPUTS),
            steps=problem.steps,
            embeddings=embeddings,
        )

    @property
    def features(self) -> int:
        return self.dense.inputs - _EXTRA_INPUTS

    @property
    def size(self) -> int:
        return self.dense.size + _EMBEDDING_SIZE * self.embeddings

    def initial(self, key: KeyData) -> np.ndarray:
        """Random weights, and embeddings of zero."""
        weights = np.zeros(self.size, jnp.result_type(float))
        weights[: self.dense.size] = self.dense.random_weights(np.random.default_rng(key))
        return weights

    def embedding_index(self, states: Tree, t: Date, batch: Batch) -> Int[Array, "*batch"]:
        """A hash of the date and of the integers in each state."""
        code = jnp.zeros(batch, jnp.uint32)
        for leaf in _integer_leaves(states):
            digits = leaf.reshape(-1, *batch).astype(jnp.uint32)
            powers = np.array([pow(3, i, 2**32) for i in range(len(digits))], np.uint32)
            terms = digits * lax.expand_dims(powers, range(1, digits.ndim))
            code = code * 31 + terms.sum(axis=0, dtype=jnp.uint32)
        code = code * (self.steps + 1) + t.astype(jnp.uint32)
        return (code % self.embeddings).astype(jnp.int32)

    def conditional_mean(
        self,
        weights: Float[Array, " size"],
        scales: Scales,
        observation: Observation,
        maximum: Float[Array, "*batch"],
        previous_excess: Float[Array, "*batch"],
    ) -> Float[Array, "*batch"]:
        """G^k where R^k is `maximum`, for features in standard units.

        R can only rise on average, so G is R plus an excess that is positive, and 0 at the end.
        """
        begun = maximum > -jnp.inf
        count = maximum.size
        table = weights[self.dense.size :].reshape(_EMBEDDING_SIZE, -1)
        indices = observation.embedding_index.reshape(-1)
        embedding = table.at[:, indices].get(mode="promise_in_bounds")

        # The offsets and factors bring each of these near to mean 0 and deviation 1.
        time_left = jnp.sqrt((self.steps - observation.t) / self.steps) * 4 - 2.5
        gap = jnp.where(begun, maximum - observation.z, 0) / scales.gap - 1
        previous = jnp.sqrt(previous_excess / scales.previous_excess + 0.01) - 1
        inputs = jnp.concatenate(
            [
                observation.features.reshape(-1, count),
                jnp.stack([gap, previous, time_left]).reshape(-1, count),
                embedding[:-1],
            ]
        )
        layers = self.dense.unpack(weights[: self.dense.size])
        output = (self.dense.apply(layers, inputs) + embedding[-1]).reshape(maximum.shape)

        excess = jnp.where(observation.t < self.steps, scales.excess * jax.nn.softplus(output), 0)
        finite_maximum = jnp.where(begun, maximum, 0)  # An infinity would spoil derivatives.
        return jnp.where(begun, finite_maximum + excess, scales.centre + scales.spread * output)

    def excess_at_record(
        self,
        weights: Float[Array, " size"],
        scales: Scales,
        observation: Observation,
        previous: Float[Array, "*batch"],
    ) -> Float[Array, "*batch"]:
        """G^k - Z, were Z the running maximum of this level and of all before it.

        `previous` is the same for the level before. The accelerated rule stops where this is small.
        In the limit, Z is the running maximum at the best date to stop, so that loses nothing. And
        the rule needs no R, and thus no inner samples.
        """
        # G - R does not depend on the size of Z, so 0 can stand for it.
        zeros = jnp.zeros_like(observation.z)
        return self.conditional_mean(
            weights, scales, observation._replace(z=zeros), zeros, previous
        )


def _integer_leaves(state: Tree) -> list[Array]:
    return [leaf for leaf in jax.tree.leaves(state) if leaf.dtype.kind in "iu"]
