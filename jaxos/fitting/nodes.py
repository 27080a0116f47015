"""Training states for a method that chooses its own, guided by a sample of paths."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from jaxos.aliases import Date, KeyData, Tree
from jaxos.fitting.states import plain_paths, training_states
from jaxos.fitting.value_function import Inputs, ValueTable
from jaxos.kinds.kind import Terminal
from jaxos.methods.method import packing
from jaxos.methods.needs import BLOCK, Nodes
from jaxos.methods.reach import SCOUTS
from jaxos.sampling import streams
from jaxos.tracing import faults
from jaxos.tracing.dynamics import Dynamics
from jaxos.tracing.importance import Directions


class Survey(NamedTuple):
    """What the paths show."""

    values: ValueTable  # With each date's `layout` for its weights.
    first_path: Tree  # Its leaves are `[dates, *one_path]`.
    terminal: Terminal | None


def _fault(dynamics: Dynamics, state: Tree, t: Date, reward: Array) -> Float[Array, ""]:
    """NaN if the user's functions fail on a path. A fault at a node would not show."""
    batch = reward.shape[-2:]
    of_going_on = dynamics.with_law_fault(dynamics.side_total(state, t, batch), state)
    faulty = jnp.isnan(reward).reshape(-1, *batch).any(axis=0)  # With modes, it has more axes.
    faulty |= ~dynamics.problem.horizon.is_last(t) & jnp.isnan(of_going_on)
    may_be_infinite = (t == 0) & (dynamics.steps > 0)  # As a running maximum is at first.
    faulty |= ~may_be_infinite & jnp.isnan(dynamics.nan_unless_finite(state, batch))
    return jnp.where(faulty.any(), jnp.nan, 0)


def survey(
    dynamics: Dynamics,
    nodes: Nodes,
    values: ValueTable,
    key: KeyData,
    drift_shift: Directions | None,
) -> Survey:
    """With a `drift_shift`, the nodes also cover the states that importance sampling reaches."""
    problem = dynamics.problem
    flat = packing(values.method)
    inputs = Inputs(dynamics, values.method)
    batch = (nodes.blocks, BLOCK)
    keys = streams.block_keys(streams.derive(key, "survey"), jnp.arange(nodes.blocks))
    states = training_states(dynamics, keys, drift_shift=drift_shift)
    scouts = nodes.scouts(dynamics) if nodes.scouts else None

    def layout(t: Date) -> Float[Array, " row_size"]:
        state = jax.tree.map(lambda leaf: leaf[t], states)
        reward = dynamics.reward(state, t, batch)
        later = jnp.maximum(t, 1)  # The inputs are 0 at date 0, but the nodes must be the state.
        sample = inputs(state, later, reward)
        if scouts is not None:
            far = jax.tree.map(lambda leaf: leaf[t], scouts)
            far_reward = dynamics.reward(far, t, (SCOUTS // BLOCK, BLOCK))
            sample = jnp.hstack([sample, inputs(far, later, far_reward)])
        row = flat.pack(nodes.layout(sample))
        return faults.carry_nan(jnp.nan_to_num(row), _fault(dynamics, state, t, reward))

    rows = lax.map(layout, jnp.arange(dynamics.steps + 1, dtype=jnp.int32))
    table = jnp.pad(rows, ((0, 0), (0, values.table.shape[1] - flat.size)))
    last = jax.tree.map(lambda leaf: leaf[-1], states)
    rewards = problem.decisions.reward_feature(
        dynamics.reward(last, jnp.int32(dynamics.steps), batch)
    )
    return Survey(
        values=dataclasses.replace(values, table=table),
        first_path=jax.tree.map(lambda leaf: leaf[..., 0, 0], states),
        terminal=problem.horizon.terminal(
            rewards.reshape(-1), plain_paths(rewards.size, drift_shift is not None)
        ),
    )


def node_states(nodes: Nodes, found: Survey, index: Int[Array, "*batch"]) -> Tree:
    """The nodes with these numbers at every date, shaped `[dates, *one_path, *batch]`."""
    numbers = jnp.minimum(index.reshape(-1), nodes.size - 1)
    flat = packing(found.values.method)

    def at_one_date(row: Float[Array, " row_size"], like: Tree) -> Tree:
        return nodes.states(flat.unpack(row), like, numbers)

    states = jax.vmap(at_one_date)(
        jnp.asarray(found.values.table)[:, : flat.size], found.first_path
    )
    return jax.tree.map(lambda leaf: leaf.reshape(*leaf.shape[:-1], *index.shape), states)
