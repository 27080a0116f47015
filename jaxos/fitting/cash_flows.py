"""Backward induction on each training path's own cash flow, for a method that has a hedge."""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxos.aliases import Date, KeyData, Tree
from jaxos.fitting.control_variate import moves_of
from jaxos.fitting.value_function import ValueFunction, ValueTable
from jaxos.methods.least_squares import onward_value
from jaxos.methods.method import Regression, packing
from jaxos.methods.needs import BLOCK
from jaxos.tracing import faults
from jaxos.tracing.dynamics import Dynamics

_Table = Float[Array, "dates numbers"]
_Cash = Float[Array, "blocks BLOCK"]


def fitted_to_cash_flows(
    dynamics: Dynamics,
    values: ValueTable,
    states: Tree,
    keys: KeyData,
    gathered: Callable[[Float[Array, "1 rows blocks BLOCK"]], Float[Array, "rows paths"]],
) -> _Table:
    """The whole table, from this device's `states` of `programs.simulated` and their `keys`."""
    method = values.method
    hedge = method.needs(dynamics.problem).hedge
    assert hedge is not None
    batch = (keys.shape[1], BLOCK)

    def function_of(table: _Table) -> ValueFunction:
        return ValueFunction(dynamics, dataclasses.replace(values, table=table))

    def states_at(t: Date) -> Tree:
        in_batches = jax.tree.map(lambda leaf: jnp.moveaxis(leaf[:, t], 0, -3), states)
        return jax.tree.map(lambda leaf: leaf.reshape(*leaf.shape[:-3], *batch), in_batches)

    def step_back(later: tuple[_Table, _Cash], t: Date) -> tuple[tuple[_Table, _Cash], None]:
        """`cash` is what each path earns from the next date on, less that date's centre."""
        table, cash = later
        state = states_at(t)
        reward = dynamics.reward(state, t, batch)
        inputs = function_of(table).inputs(state, t, reward)
        moves = moves_of(dynamics, keys, t + 1, BLOCK)
        rows = jnp.concatenate([inputs, moves, cash.reshape(1, -1)])
        rows = gathered(rows.reshape(1, -1, *batch))
        x, all_moves, targets = jnp.split(rows, [len(inputs), len(rows) - 1])

        weights, offset = function_of(table).values.line(t + 1)
        centre = (offset + faults.carry_nan(targets.mean(), x.sum(axis=0).min()))[None]
        taken_off = centre - offset
        plain = jnp.full(x.shape[1], 1 / x.shape[1])
        data = Regression(x, targets - taken_off[:, None], centre, plain, moves=all_moves)
        weights = method.regress(weights, data)
        line = jnp.concatenate([packing(method).pack(weights), centre])
        table = lax.dynamic_update_index_in_dim(table, line, t, 0)

        fitted = method.function(weights)(inputs)
        hedged_cash = cash.reshape(-1) - taken_off - hedge(weights, inputs, moves)
        date = function_of(table).at(t)
        backup = date.predicting(fitted)(state, reward)
        realised = date.predicting(onward_value(fitted, hedged_cash, dynamics.steps))
        going_on = realised.continuation(state, reward)
        return (table, jnp.where(backup.choice, backup.value, going_on)), None

    last = jnp.int32(dynamics.steps)
    table = jnp.asarray(values.table)
    state = states_at(last)
    cash = function_of(table).at(last)(state, dynamics.reward(state, last, batch)).value
    dates = jnp.arange(dynamics.steps, dtype=jnp.int32)
    (table, _), _ = lax.scan(step_back, (table, cash), dates, reverse=True)
    return table
