"""The learned value function: what it sees of a state, and what it says."""

import dataclasses
import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxos.problem.oracle import OracleStep
from jaxos.problem.problem import Tree
from jaxos.tracing.admitted import Admitted
from jaxos.tracing.dynamics import Dynamics
from jaxos.tracing.lanes import Lanes
from jaxos.tracing.path import DATE, OnePath
from jaxos.warm_start.network import Network

_FEW_FEATURES = 12


class Row(NamedTuple):
    """One date's network, and the units of its inputs and of its output."""

    weights: Array
    input_centre: Array
    input_gain: Array  # 0 for an input that is constant at this date.
    scale: Array
    centre: Array

    def packed(self) -> Array:
        return jnp.concatenate([part.reshape(-1) for part in self])


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Values:
    """A value function for the rewards that the library maximises."""

    table: Any  # One packed `Row` for each date. A single array keeps the compiled programs small.
    floor: Any  # The least reward at the last date, where many paths get exactly that. Else -inf.
    limits: Any  # The range that continuation values are clipped to.
    network: Network = dataclasses.field(metadata={"static": True})

    @staticmethod
    def blank(network: Network, steps: int) -> "Values":
        dtype = jnp.result_type(float)
        table = np.zeros((steps + 1, network.size + 2 * network.inputs + 2), dtype)
        return Values(table, np.array(-np.inf, dtype), np.array([-np.inf, np.inf], dtype), network)

    def row(self, t: Array) -> Row:
        packed = lax.dynamic_index_in_dim(self.table, t, keepdims=False, allow_negative_indices=False)
        *vectors, scale, centre = lax.split(packed, (self.network.size, *[self.network.inputs] * 2, 1, 1))
        return Row(vectors[0], vectors[1], vectors[2], scale.reshape(()), centre.reshape(()))


def _summary(path: OnePath, state: Tree, t: Array) -> Array:
    """The user's features. Without them, the whole state and the extremes of each array in it."""
    if path.problem.features is not None:
        return path.features(state, t)
    leaves = jax.tree.leaves(state)
    whole = []
    if isinstance(path.problem.step, OracleStep):  # The present row moves along the path: give it a fixed place.
        whole, leaves = leaves, [leaf[t] for leaf in leaves]
    flat = [leaf.reshape(-1).astype(float) for leaf in leaves]
    extremes = [jnp.stack([x.max(), x.min()]) for x in flat if x.size > 2]
    return jnp.concatenate([jnp.zeros(0), *flat, *(leaf.reshape(-1).astype(float) for leaf in whole), *extremes])


def architecture(problem: Admitted, hidden: tuple[int, ...]) -> Network:
    """The network for the inputs of an admitted problem: its summary, and its reward."""
    facts = problem.facts
    if problem.given.features is not None:
        return Network(facts.features + 1, facts.features if facts.features > _FEW_FEATURES else 0, hidden)
    oracle = isinstance(problem.given.step, OracleStep)
    sizes = [math.prod(leaf.shape[oracle:]) for leaf in jax.tree.leaves(facts.state)]
    arrays = sum(size > 2 for size in sizes)
    whole = sum(sizes) + oracle * facts.state_size
    return Network(whole + 2 * arrays + 1, whole if arrays or oracle else 0, hidden)


class ValueFunction:
    """`values` on batches of states. Make it inside a traced function, and outside its loops."""

    def __init__(self, dynamics: Dynamics, values: Values) -> None:
        self.dynamics, self.values = dynamics, values
        self._summary = Lanes(functools.partial(_summary, dynamics.path), dynamics.path.state, DATE, stacks=True)

    def inputs(self, state: Tree, t: Array, reward: Array) -> Array:
        """The network's inputs in their own units, `[inputs, paths]`. All paths are alike at date 0."""
        summary = self._summary(state, t)
        rows = jnp.concatenate([summary.reshape(len(summary), reward.size), reward.reshape(1, -1)])
        return jnp.where(t > 0, rows, 0)

    def at(self, t: Array) -> "Date":
        return Date(self, t)


class Date:
    """The value function at one date. Its values leave out the date's `centre`, which keeps them precise."""

    def __init__(self, function: ValueFunction, t: Array) -> None:
        self._function, self._t = function, t
        self._row = function.values.row(t)
        self._parts = function.values.network.unpack(self._row.weights)

    def __call__(self, state: Tree, reward: Array) -> tuple[Array, Array]:
        """The value, and whether to stop."""
        function, row, t = self._function, self._row, self._t
        values, dynamics = function.values, function.dynamics
        x = (function.inputs(state, t, reward) - row.input_centre[:, None]) * row.input_gain[:, None]
        onward = row.scale * values.network.apply(self._parts, x).reshape(reward.shape)
        onward = jnp.clip(onward, values.limits[0] - row.centre, values.limits[1] - row.centre)
        now, last = reward - row.centre, t == dynamics.steps
        value = jnp.where(last, now, jnp.where(dynamics.allowed(t), jnp.maximum(now, onward), onward))
        return value, last | (dynamics.allowed(t) & (now >= onward) & (reward > values.floor))
