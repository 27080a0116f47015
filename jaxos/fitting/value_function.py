"""The learned value function: what it sees of a state, and what it says."""

import dataclasses
import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxos.aliases import Tree
from jaxos.fitting.network import Network
from jaxos.fitting.spline import Spline
from jaxos.problem.oracle import OracleStep
from jaxos.tracing.batched import Batched, expand_to
from jaxos.tracing.checked import CheckedProblem
from jaxos.tracing.dynamics import Dynamics
from jaxos.tracing.path import DATE, OnePath

Approximator = Network | Spline
_FEW_FEATURES = 12
_MOST_FLAGS, _MOST_CHANNELS = 2, 4


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class ValueTable:
    """For each date, the mean of the next date's value, in the rewards that the library maximises."""

    table: Any  # For each date the model's row, then the centre of each output. One array keeps programs small.
    floor: Any  # The least reward at the last date, where many paths get exactly that. Else -inf.
    limits: Any  # The range that continuation values are clipped to.
    approximator: Approximator = dataclasses.field(metadata={"static": True})

    @staticmethod
    def blank(approximator: Approximator, steps: int) -> "ValueTable":
        dtype = jnp.result_type(float)
        table = np.zeros(
            (steps + 1, approximator.row_size + math.prod(approximator.outputs)), dtype
        )
        return ValueTable(
            table, np.array(-np.inf, dtype), np.array([-np.inf, np.inf], dtype), approximator
        )

    def row(self, t: Any) -> tuple[Array, Array]:
        """The model's row for date `t`, and the centre that its outputs leave out."""
        packed = lax.dynamic_index_in_dim(
            self.table, t, keepdims=False, allow_negative_indices=False
        )
        row, centre = lax.split(
            packed, (self.approximator.row_size, math.prod(self.approximator.outputs))
        )
        return row, centre.reshape(self.approximator.outputs)


def _leaves(path: OnePath, state: Tree, t: Array) -> list[Array]:
    """Of the state, or of an oracle's present row, which moves along its path."""
    leaves = jax.tree.leaves(state)
    return [leaf[t] for leaf in leaves] if isinstance(path.problem.step, OracleStep) else leaves


def _channels(shapes: list[tuple[int, ...]]) -> int:
    """How many numbers each of several like things has, if the arrays in a state look like that. Else 1."""
    arrays = [shape for shape in shapes if math.prod(shape) > 2]
    lengths = {max(shape) for shape in arrays}
    count = sum(math.prod(shape) // max(shape) for shape in arrays)
    return count if len(lengths) == 1 and count <= _MOST_CHANNELS else 1


def _summary(network: Network, path: OnePath, state: Tree, t: Array) -> Array:
    """The user's features. Without them, the whole state and the extremes of each array in it."""
    if path.problem.features is not None:
        return path.features(state, t)
    whole = jax.tree.leaves(state) if isinstance(path.problem.step, OracleStep) else []
    leaves = _leaves(path, state, t)
    if network.channels > 1:  # The arrays go first, each with its longest axis last.
        leaves = sorted(leaves, key=lambda leaf: leaf.size <= 2)
        leaves = [jnp.moveaxis(x, int(np.argmax(x.shape)), -1) if x.ndim > 1 else x for x in leaves]
    flat = [leaf.reshape(-1).astype(float) for leaf in leaves]
    extremes = [jnp.stack([x.max(), x.min()]) for x in flat if x.size > 2]
    return jnp.concatenate(
        [jnp.zeros(0), *flat, *(leaf.reshape(-1).astype(float) for leaf in whole), *extremes]
    )


def _place(spline: Spline, path: OnePath, state: Tree, t: Array) -> list[Array]:
    leaves = _leaves(path, state, t)
    curve = sum(
        (2.0**power * leaves[i].reshape(()) for power, i in enumerate(spline.flags)), jnp.zeros(())
    )
    return [leaves[spline.leaf].reshape(()).astype(float), curve]


def _outputs(problem: CheckedProblem) -> tuple[int, ...]:
    return () if problem.moves is None else (len(problem.moves.labels),)


def architecture(problem: CheckedProblem, hidden: tuple[int, ...]) -> Network:
    """The network for the inputs of an admitted problem: its summary, and its reward."""
    facts, outputs = problem.facts, _outputs(problem)
    if problem.given.features is not None:
        return Network(
            facts.features + 1,
            facts.features if facts.features > _FEW_FEATURES else 0,
            hidden,
            outputs,
        )
    oracle = isinstance(problem.given.step, OracleStep)
    sizes = [math.prod(leaf.shape[oracle:]) for leaf in jax.tree.leaves(facts.state)]
    arrays = sum(size > 2 for size in sizes)
    whole = sum(sizes) + oracle * facts.state_size
    channels = 1 if oracle else _channels([leaf.shape for leaf in jax.tree.leaves(facts.state)])
    pooled = (
        sum(size for size in sizes if size > 2)
        if channels > 1
        else whole
        if arrays or oracle
        else 0
    )
    return Network(whole + 2 * arrays + 1, pooled, hidden, outputs, channels)


def spline_for(problem: CheckedProblem) -> Spline | None:
    """A spline, if all that varies in the state is one number and a few flags. Of an oracle it sees the present."""
    oracle, leaves = (
        isinstance(problem.given.step, OracleStep),
        jax.tree.leaves(problem.facts.state),
    )
    varying = [
        i for i, moving in enumerate(problem.facts.moving) if moving or problem.infinite_horizon
    ]
    if not varying or any(math.prod(leaves[i].shape[oracle:]) != 1 for i in varying):
        return None
    number, *flags = sorted(varying, key=lambda i: leaves[i].dtype == bool)
    labels = (
        leaves[number].dtype.kind in "iu" and problem.given.features is not None
    )  # They may have no order.
    if labels or len(flags) > _MOST_FLAGS or any(leaves[i].dtype != bool for i in flags):
        return None
    return Spline(number, tuple(flags), _outputs(problem))


class Inputs:
    """What `model` sees of batches of states. Make it inside a traced function, and outside its loops."""

    def __init__(self, dynamics: Dynamics, approximator: Approximator) -> None:
        self._dynamics, self._spline, path = (
            dynamics,
            isinstance(approximator, Spline),
            dynamics.path,
        )
        seen = (
            functools.partial(_place, approximator, path)
            if isinstance(approximator, Spline)
            else functools.partial(_summary, approximator, path)
        )
        self._seen = Batched(seen, path.state, DATE, stacks=True)

    def __call__(self, state: Tree, t: Array, reward: Array) -> Array:
        """`[inputs, paths]`, in their own units. All paths are alike at date 0."""
        seen, dynamics = self._seen(state, t), self._dynamics
        if self._spline:
            rows = jnp.stack([x.reshape(-1) for x in seen])
        else:
            reward = reward if dynamics.moves is None else reward.mean(axis=(0, 1))
            rows = jnp.concatenate([seen.reshape(len(seen), reward.size), reward.reshape(1, -1)])
        return rows if dynamics.problem.infinite_horizon else jnp.where(t > 0, rows, 0)


class ValueFunction:
    """`values` on batches of states. Make it inside a traced function, and outside its loops."""

    def __init__(self, dynamics: Dynamics, values: ValueTable) -> None:
        self.dynamics, self.values, self.inputs = (
            dynamics,
            values,
            Inputs(dynamics, values.approximator),
        )

    def at(self, t: Array) -> "ValueAtDate":
        return ValueAtDate(self, t)


class ValueAtDate:
    """The value function at one date. Its values leave out the date's `centre`, which keeps them precise."""

    def __init__(self, function: ValueFunction, t: Array) -> None:
        self._function, self._t = function, t
        self.row, self.centre = function.values.row(
            0 if function.dynamics.problem.infinite_horizon else t
        )
        self._model = function.values.approximator.function(self.row)

    def onward(self, state: Tree, reward: Array) -> Array:
        """The value of going on: with modes, in each of them."""
        function, t, dynamics = self._function, self._t, self._function.dynamics
        if dynamics.moves is not None:
            onward = self._model(function.inputs(state, t, reward)).reshape(reward.shape[1:])
            return jnp.where(t == dynamics.steps, -expand_to(self.centre, onward.ndim), onward)
        onward = self._model(function.inputs(state, t, reward)).reshape(reward.shape)
        if dynamics.problem.has_running_or_discount:
            shrunk = dynamics.discount * onward + (dynamics.discount - 1) * self.centre
            onward = dynamics.running(state, t, reward.shape) + shrunk
        return jnp.clip(
            onward, function.values.limits[0] - self.centre, function.values.limits[1] - self.centre
        )

    def __call__(self, state: Tree, reward: Array) -> tuple[Array, Array]:
        """The value, and whether to stop. With modes, each one's value and the index of its best move."""
        dynamics, t, onward = self._function.dynamics, self._t, self.onward(state, reward)
        if (moves := dynamics.moves) is not None:
            shift, usable = self.centre[moves.targets] - self.centre[None], moves.usable(t)
            options = reward + onward[moves.targets] + expand_to(shift, reward.ndim)
            options = jnp.where(expand_to(usable, reward.ndim), options, -jnp.inf)
            return jnp.where(
                expand_to(usable.any(axis=0), onward.ndim), options.max(axis=0), 0
            ), options.argmax(axis=0)
        now, last = (
            reward - self.centre,
            (t == dynamics.steps) & (not dynamics.problem.infinite_horizon),
        )
        value = jnp.where(
            last, now, jnp.where(dynamics.allowed(t), jnp.maximum(now, onward), onward)
        )
        return value, last | (
            dynamics.allowed(t) & (now >= onward) & (reward > self._function.values.floor)
        )
