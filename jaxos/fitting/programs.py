"""A fit as two pure functions: `simulated` makes the training states, and `fitted` regresses.

Devices share the simulation and the inner means. They then gather those, and all run the same
regression, so that no number depends on how many devices there are.
"""

import dataclasses
import functools
import math
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.sharding import Mesh, PartitionSpec
from jaxtyping import Array, Float, Int

from jaxos import limits
from jaxos.aliases import AnyArray, Batch, KeyData, Tree
from jaxos.batching.chunks import AXIS, device_index, from_all, on_every_device
from jaxos.fitting.cash_flows import fitted_to_cash_flows
from jaxos.fitting.control_variate import ControlVariate, FittedMartingale
from jaxos.fitting.nodes import node_states, survey
from jaxos.fitting.schemes import Sampled, Task, scheme_for
from jaxos.fitting.states import plain_paths, replace_unusable, training_states
from jaxos.fitting.value_function import ValueAtDate, ValueTable
from jaxos.kinds.kind import Terminal
from jaxos.methods import ladder
from jaxos.methods.descent import Descent, minibatch
from jaxos.methods.linear_algebra import product
from jaxos.methods.method import Regression, packing
from jaxos.methods.needs import BLOCK, PLAIN, Nodes
from jaxos.sampling import streams
from jaxos.tracing import faults
from jaxos.tracing.checked import CheckedProblem
from jaxos.tracing.dynamics import Dynamics
from jaxos.tracing.fission import scan_in_batches
from jaxos.tracing.importance import Directions

if TYPE_CHECKING:
    import optax

ACROSS_DEVICES = PartitionSpec(AXIS)
_ON_EVERY_DEVICE = PartitionSpec()
_OUTLIER = 1e10  # A changed path whose target is this many times the usual would only cost digits.

_Table = Float[Array, "dates numbers"]
_BatchedRows = Float[Array, "batches rows width BLOCK"]


class FitInputs(NamedTuple):
    """The traced arguments of the programs. None of them changes shape with the sizes."""

    problem: CheckedProblem
    control_variate: ControlVariate  # The values so far, and the inner samples for the targets.
    key: KeyData
    schedule: Int[AnyArray, "tasks 3"]  # Each row is a `Task`.
    drift_shift: Directions | None

    @property
    def reusable(self) -> bool:
        """See `batching.program_keys`."""
        return True

    @property
    def values(self) -> ValueTable:
        return self.control_variate.values

    def with_values(self, values: ValueTable) -> "FitInputs":
        control_variate = dataclasses.replace(self.control_variate, values=values)
        return self._replace(control_variate=control_variate)


class FitSizes(NamedTuple):
    """The static arguments of the programs.

    `tasks` and `updates` are given on an accelerator, which would wait for the host to read a
    traced count. Otherwise they are None, and come from the span and the schedule, so that other
    sizes compile nothing.
    """

    paths: int
    width: int  # The blocks in one batch.
    optimizer: "optax.GradientTransformation | None"
    tasks: int | None  # The regressions in one call.
    updates: int | None  # In each regression. With 0, on any device, there is no optimizer.
    together: int = (
        1  # The tasks whose successor states are one batch, before any of them is fitted.
    )

    @property
    def batch(self) -> Batch:
        return (self.width, BLOCK)

    def descent(self, problem: CheckedProblem, task: Task) -> Descent | None:
        if self.updates == 0:
            return None
        updates = task.updates if self.updates is None else self.updates
        return Descent(self.optimizer, minibatch(problem), updates)

    def batches(self, devices: int) -> int:
        """On each device."""
        return limits.ceil_div(self.paths, BLOCK * self.width * devices)

    def blocks(self, batch: Int[Array, ""], devices: int) -> Int[Array, " width"]:
        """The numbers, among all, of the blocks in one of this device's batches."""
        among_all = device_index(devices) * self.batches(devices) + batch
        return among_all * self.width + jnp.arange(self.width)

    def gathered(self, rows: _BatchedRows, devices: int) -> Float[Array, "rows paths"]:
        """The `rows` of all devices, on each of them."""
        rows_first = jnp.moveaxis(from_all(rows, devices), 1, 0)
        return rows_first.reshape(rows.shape[1], -1)[:, : self.paths]


def simulated(inputs: FitInputs, sizes: FitSizes, devices: int) -> tuple[Tree, ValueTable]:
    """This device's training states, and the values with what the last date tells filled in.

    The leaves of the states are shaped `[batches, dates, *one_path, width, BLOCK]`.
    """
    needs = inputs.values.method.needs(inputs.problem)
    if needs.nodes:
        return _at_nodes(needs.nodes, inputs, sizes, devices)
    dynamics = Dynamics(inputs.problem)
    problem = inputs.problem
    values = inputs.values

    def one_batch(batch: Int[Array, ""]) -> tuple[Tree, Float[Array, "1 width BLOCK"]]:
        keys = streams.block_keys(inputs.key, sizes.blocks(batch, devices))
        states = training_states(dynamics, keys, needs.exploration, inputs.drift_shift)
        last = jax.tree.map(lambda leaf: leaf[-1], states)
        rewards = problem.decisions.reward_feature(
            dynamics.reward(last, jnp.int32(dynamics.steps), sizes.batch)
        )
        return states, replace_unusable(jnp.isfinite(rewards), rewards)[None]

    states, last_rewards = lax.map(one_batch, jnp.arange(sizes.batches(devices)))
    terminal = problem.horizon.terminal(
        sizes.gathered(last_rewards, devices)[0], plain_paths(sizes.paths, changed=True)
    )
    return states, _with_terminal(values, terminal)


def _at_nodes(
    nodes: Nodes, inputs: FitInputs, sizes: FitSizes, devices: int
) -> tuple[Tree, ValueTable]:
    """`simulated` for a method that chooses its own states."""
    found = survey(Dynamics(inputs.problem), nodes, inputs.values, inputs.key, inputs.drift_shift)

    def one_batch(batch: Int[Array, ""]) -> Tree:
        index = sizes.blocks(batch, devices)[:, None] * BLOCK + jnp.arange(BLOCK)[None]
        return node_states(nodes, found, index)

    states = lax.map(one_batch, jnp.arange(sizes.batches(devices)))
    return states, _with_terminal(found.values, found.terminal)


def _with_terminal(values: ValueTable, terminal: Terminal | None) -> ValueTable:
    if terminal is None:
        return values
    table = jnp.asarray(values.table).at[-1, -1].set(terminal.centre)
    return dataclasses.replace(values, table=table, floor=terminal.floor)


def _without_outliers(rows: _BatchedRows, first_target: int, devices: int) -> _BatchedRows:
    """`rows`, with plain paths in place of changed ones that are not finite or far too large."""
    sizes = jnp.abs(rows[:, first_target])
    usual = from_all(sizes[..., :PLAIN].max()[None], devices).max()
    moderate = (sizes <= _OUTLIER * usual) | (usual < 1 / _OUTLIER)
    usable = jnp.isfinite(rows).all(axis=1) & moderate
    # The cases of a ladder must keep the same states. One with a fault on a plain path has no say.
    usable = ladder.in_every_case(usable, ignored=~jnp.isfinite(usual))
    return jax.vmap(replace_unusable)(usable, rows)


def _hurdle(following: ValueAtDate, state: Tree, reward: Array) -> Float[Array, "*batch"]:
    """The target below which the rule stops at the date before `following`. It is finite."""
    dynamics = following.dynamics
    t = following.t - 1
    discount = dynamics.discount_at(state, t, reward.shape)
    even = (reward - dynamics.running(state, t, reward.shape)) / discount
    may_stop, must_stop = dynamics.leeway(state, t, reward.shape)
    may_stop = may_stop & ~must_stop & (reward > following.floor) & jnp.isfinite(even)
    return jnp.where(may_stop, even - following.centre, jnp.finfo(even.dtype).min / 2)


def _regress(
    inputs: FitInputs, dynamics: Dynamics, states: Tree, task: Task, sizes: FitSizes, devices: int
) -> Float[Array, " numbers"]:
    """The new line of the table for the date of `task`."""
    method = inputs.values.method
    scheme = scheme_for(inputs.problem, method)
    nodes = scheme.needs.nodes
    martingale = FittedMartingale(dynamics, inputs.control_variate)
    t = jnp.asarray(task.t)
    following = martingale.function.at(t + 1)
    has_hurdles = inputs.problem.decisions.optional_stops.any()

    def inputs_and_means(batch: Int[Array, ""]) -> Float[Array, "rows width BLOCK"]:
        blocks = sizes.blocks(batch, devices)
        shape = sizes.batch
        if nodes:  # They share their inner samples, to get smooth targets. So they are one block.
            blocks, shape = jnp.zeros(1, blocks.dtype), (1, math.prod(shape))
        keys = streams.block_keys(inputs.key, blocks)
        state = jax.tree.map(lambda leaf: leaf[batch, t].reshape(leaf.shape[2:-2] + shape), states)
        reward = dynamics.reward(state, t, shape)
        parts = [
            martingale.function.inputs(state, t, reward),
            scheme.inner_means(martingale, following, keys, state, shape),
        ]
        if has_hurdles:
            parts.append(_hurdle(following, state, reward))
        return jnp.concatenate([part.reshape(-1, *sizes.batch) for part in parts])

    if sizes.together > 1:  # There is one batch, and a loop would hide what is in it.
        rows = inputs_and_means(jnp.int32(0))[None]
    else:
        rows = lax.map(inputs_and_means, jnp.arange(sizes.batches(devices)))
    changed = not nodes and (bool(scheme.needs.exploration) or inputs.drift_shift is not None)
    if changed:
        rows = _without_outliers(rows, method.inputs, devices)
    ends = [method.inputs, method.inputs + math.prod(method.outputs)]
    x, targets, more = jnp.split(sizes.gathered(rows, devices), ends)
    is_plain = plain_paths(sizes.paths, changed)
    plain = jnp.asarray(is_plain / is_plain.sum(), float)
    x = ladder.common(x)
    targets = scheme.improved(Sampled(x, targets, more, plain), following)

    weights = inputs.values.line(task.start).weights
    if nodes:  # A node may be a state where the user's functions fail. `survey` finds true faults.
        typical = jnp.nan_to_num(targets[:, nodes.middle(weights)], posinf=0, neginf=0)
    else:
        typical = faults.carry_nan(product(targets, plain), x.sum(axis=0).min())
    offset = following.centre.reshape(-1)
    centre = offset + typical
    taken_off = centre - offset  # `centre` was rounded, so this is not quite `typical`.
    data = Regression(
        inputs=x,
        targets=targets - taken_off[:, None],
        centre=centre,
        plain=plain,
        descent=sizes.descent(inputs.problem, task),
        hurdles=more[-1] - taken_off if has_hurdles else None,
        steps=dynamics.steps,
        values=more - taken_off[:, None] if scheme.needs.shared_value else None,
    )
    return jnp.concatenate([packing(method).pack(method.regress(weights, data)), centre])


def fitted(
    inputs: FitInputs, states: Tree, span: Int[AnyArray, "2"], sizes: FitSizes, devices: int
) -> _Table:
    """The table after a `span` of the schedule: the first task, and the one after the last."""
    dynamics = Dynamics(inputs.problem)
    if inputs.control_variate.hedged:  # Its one span is the whole schedule.
        blocks = jax.vmap(sizes.blocks, (0, None))(jnp.arange(sizes.batches(devices)), devices)
        keys = streams.block_keys(inputs.key, blocks.reshape(-1))
        gathered = functools.partial(sizes.gathered, devices=devices)
        return fitted_to_cash_flows(dynamics, inputs.values, states, keys, gathered)
    first, end = span

    def run_task(i: Int[Array, ""], table: _Table) -> _Table:
        task = Task(*jnp.asarray(inputs.schedule)[i])
        so_far = inputs.with_values(dataclasses.replace(inputs.values, table=table))
        line = _regress(so_far, dynamics, states, task, sizes, devices)
        # A loop of fixed length may run past the span, and must then change nothing.
        line = jnp.where(i < end, line, table[task.t])
        return lax.dynamic_update_index_in_dim(table, line, task.t, 0)

    table = jnp.asarray(inputs.values.table)
    if sizes.tasks is None:
        return lax.fori_loop(first, end, run_task, table)
    tasks = first + jnp.arange(sizes.tasks)
    return scan_in_batches(
        lambda table, i: (run_task(i, table), None), table, tasks, sizes.together
    )[0]


def fit_whole(inputs: FitInputs, sizes: FitSizes, devices: int = 1) -> ValueTable:
    """A whole fit, as one pure function."""
    states, values = simulated(inputs, sizes, devices)
    whole_schedule = jnp.array([0, len(inputs.schedule)], jnp.int32)
    table = fitted(inputs.with_values(values), states, whole_schedule, sizes, devices)
    return dataclasses.replace(values, table=table)


@functools.partial(jax.jit, static_argnames=("mesh", "sizes"))
def fit_at_once(inputs: FitInputs, *, mesh: Mesh, sizes: FitSizes) -> ValueTable:
    """`fit_whole` on every device of `mesh`."""
    on_one = functools.partial(fit_whole, sizes=sizes, devices=mesh.size)
    return on_every_device(on_one, mesh)(inputs)


@functools.partial(jax.jit, static_argnames=("mesh", "sizes"))
def simulate_states(inputs: FitInputs, *, mesh: Mesh, sizes: FitSizes) -> tuple[Tree, ValueTable]:
    """`simulated` on every device of `mesh`."""
    on_one = functools.partial(simulated, sizes=sizes, devices=mesh.size)
    return on_every_device(on_one, mesh, outputs=(ACROSS_DEVICES, _ON_EVERY_DEVICE))(inputs)


@functools.partial(jax.jit, static_argnames=("mesh", "sizes"))
def fit_dates(
    inputs: FitInputs, states: Tree, span: Int[AnyArray, "2"], *, mesh: Mesh, sizes: FitSizes
) -> _Table:
    """`fitted` on every device of `mesh`."""
    on_one = functools.partial(fitted, sizes=sizes, devices=mesh.size)
    placement = (_ON_EVERY_DEVICE, ACROSS_DEVICES, _ON_EVERY_DEVICE)
    return on_every_device(on_one, mesh, inputs=placement)(inputs, states, span)
