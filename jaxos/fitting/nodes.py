"""Training states for an approximator that chooses its own, guided by a sample of paths."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from jaxos.aliases import Date, KeyData, Tree
from jaxos.fitting.approximator import Approximator
from jaxos.fitting.states import BLOCK, plain_paths, training_states
from jaxos.fitting.value_function import Inputs, ValueTable
from jaxos.kinds.kind import Terminal
from jaxos.kinds.registry import kind_of
from jaxos.sampling import streams
from jaxos.tracing import faults
from jaxos.tracing.dynamics import Dynamics
from jaxos.tracing.importance import Directions

_BLOCKS = 128  # Of paths. Every device follows the same ones.


class Survey(NamedTuple):
    """What the paths show."""

    values: ValueTable  # With each date's `layout` for its row.
    first_path: Tree  # Its leaves are `[dates, *one_path]`.
    terminal: Terminal | None


def _fault(dynamics: Dynamics, state: Tree, t: Date, reward: Array) -> Float[Array, ""]:
    """NaN if the user's functions fail on a path. A fault at a node would not show."""
    batch = (_BLOCKS, BLOCK)
    of_going_on = dynamics.running(state, t, batch) + dynamics.cancel(state, t, batch).amount
    of_going_on = dynamics.with_law_fault(of_going_on, state)
    faulty = jnp.isnan(reward).reshape(-1, *batch).any(axis=0)  # With modes, it has more axes.
    faulty |= ~kind_of(dynamics.problem).is_last(t) & jnp.isnan(of_going_on)
    may_be_infinite = (t == 0) & (dynamics.steps > 0)  # As a running maximum is at first.
    faulty |= ~may_be_infinite & jnp.isnan(dynamics.nan_unless_finite(state, batch))
    return jnp.where(faulty.any(), jnp.nan, 0)


def survey(
    dynamics: Dynamics, values: ValueTable, key: KeyData, drift_shift: Directions | None
) -> Survey:
    """With a `drift_shift`, the nodes also cover the states that importance sampling reaches."""
    kind = kind_of(dynamics.problem)
    approximator = values.approximator
    inputs = Inputs(dynamics, approximator)
    batch = (_BLOCKS, BLOCK)
    keys = streams.block_keys(streams.derive(key, "survey"), jnp.arange(_BLOCKS))
    states = training_states(dynamics, keys, drift_shift=drift_shift)

    def layout(t: Date) -> Float[Array, " row_size"]:
        state = jax.tree.map(lambda leaf: leaf[t], states)
        reward = dynamics.reward(state, t, batch)
        # The inputs are 0 at date 0, but the nodes must be the state there.
        row = approximator.layout(inputs(state, jnp.maximum(t, 1), reward))
        return faults.carry_nan(jnp.nan_to_num(row), _fault(dynamics, state, t, reward))

    rows = lax.map(layout, jnp.arange(dynamics.steps + 1, dtype=jnp.int32))
    table = jnp.pad(rows, ((0, 0), (0, values.table.shape[1] - approximator.row_size)))
    last = jax.tree.map(lambda leaf: leaf[-1], states)
    rewards = kind.reward_feature(dynamics.reward(last, jnp.int32(dynamics.steps), batch))
    return Survey(
        values=dataclasses.replace(values, table=table),
        first_path=jax.tree.map(lambda leaf: leaf[..., 0, 0], states),
        terminal=kind.terminal(
            rewards.reshape(-1), plain_paths(rewards.size, drift_shift is not None)
        ),
    )


def node_states(approximator: Approximator, found: Survey, index: Int[Array, "*batch"]) -> Tree:
    """The nodes with these numbers at every date, shaped `[dates, *one_path, *batch]`."""
    flat = jnp.minimum(index.reshape(-1), approximator.node_count - 1)
    rows = jnp.asarray(found.values.table)[:, : approximator.row_size]
    states = jax.vmap(approximator.node_states, in_axes=(0, 0, None))(rows, found.first_path, flat)
    return jax.tree.map(lambda leaf: leaf.reshape(*leaf.shape[:-1], *index.shape), states)
