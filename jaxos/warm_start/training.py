"""Fitting backwards through the dates. Devices share the simulation and the targets, and all train alike."""

import dataclasses
import functools
from collections.abc import Generator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxos import limits
from jaxos.batching.chunks import AXIS, on_every_device
from jaxos.batching.runner import ANY_KEY, ANY_SPAN, Runner
from jaxos.problem.problem import Tree
from jaxos.sampling import sobol, streams
from jaxos.tracing import faults
from jaxos.tracing.admitted import Admitted
from jaxos.tracing.dynamics import Dynamics
from jaxos.warm_start.effort import Effort, footprint
from jaxos.warm_start.martingale import FittedMartingale, WarmStart
from jaxos.warm_start.network import Network
from jaxos.warm_start.regression import BATCH, default_optimizer, regress
from jaxos.warm_start.values import Values

BLOCK = 16
_SPREAD = PartitionSpec(AXIS)


class _Job(NamedTuple):
    """What the compiled program needs. None of it changes shape with the effort, except through `paths`."""

    problem: Admitted
    warm_start: WarmStart
    key: Any
    updates: Any  # For each date.
    carried: Any  # Whether each date starts from the weights of the next, or from its own.


def _batches(paths: int, mesh: Mesh, width: int) -> int:
    return -(-paths // (BLOCK * width * mesh.size))


def _keys(key: streams.Words, batch: Array, width: int) -> Array:
    return streams.block_keys(key, batch * width + jnp.arange(width))


def _gathered(rows: Array, paths: int) -> Array:
    """Each device's `[batches, rows, paths of a batch]` as one `[rows, paths]` on them all."""
    rows = lax.all_gather(rows, AXIS, tiled=True)
    return jnp.moveaxis(rows, 1, 0).reshape(rows.shape[1], -1)[:, :paths]


@functools.partial(jax.jit, static_argnames=("mesh", "width", "paths"))
def simulate_states(problem: Admitted, key: streams.Words, *, mesh: Mesh, width: int, paths: int) -> tuple[Tree, Array]:
    """The states `[batches, dates, *one_path, width, BLOCK]`, spread over the devices, and the last rewards."""
    each = _batches(paths, mesh, width)

    def share(problem: Admitted, key: streams.Words) -> tuple[Tree, Array]:
        dynamics = Dynamics(problem)

        def one(batch: Array) -> tuple[Tree, Array]:
            states = dynamics.trajectories(_keys(key, batch, width), BLOCK)
            last = jax.tree.map(lambda x: x[-1], states)
            return states, dynamics.reward(last, jnp.int32(dynamics.steps), (width, BLOCK)).reshape(1, -1)

        states, rewards = lax.map(one, lax.axis_index(AXIS) * each + jnp.arange(each))
        return states, _gathered(rewards, paths)[0]

    return on_every_device(share, mesh, outputs=(_SPREAD, PartitionSpec()))(problem, key)


@functools.partial(jax.jit, static_argnames=("mesh", "width", "paths", "optimizer"))
def fit_dates(job: _Job, states: Tree, span: Array, *, mesh: Mesh, width: int, paths: int, optimizer: Any) -> Array:
    """The table with the dates from `steps - 1 - span[0]` down to `steps - span[1]` fitted."""
    each, shape = _batches(paths, mesh, width), (width, BLOCK)

    def share(job: _Job, states: Tree, span: Array) -> Array:
        dynamics = Dynamics(job.problem)

        def date(done: Array, table: Array) -> Array:
            t, values = dynamics.steps - 1 - done, dataclasses.replace(job.warm_start.values, table=table)
            martingale = FittedMartingale(dynamics, dataclasses.replace(job.warm_start, values=values))

            def sample(i: Array) -> Array:
                keys = _keys(job.key, lax.axis_index(AXIS) * each + i, width)
                state = jax.tree.map(lambda x: x[i, t], states)
                inputs = martingale.function.inputs(state, t, dynamics.reward(state, t, shape))
                return jnp.concatenate([inputs, martingale.expected(keys, state, t + 1, shape).reshape(1, -1)])

            rows, start = _gathered(lax.map(sample, jnp.arange(each)), paths), values.row(t + job.carried).weights
            row = regress(values.network, optimizer, start, rows, values.row(t + 1).centre, job.updates[t])
            return lax.dynamic_update_index_in_dim(table, row.packed(), t, 0)

        return lax.fori_loop(span[0], span[1], date, job.warm_start.values.table)

    return on_every_device(share, mesh, inputs=(PartitionSpec(), _SPREAD, PartitionSpec()))(job, states, span)


def _ending(values: Values, rewards: np.ndarray) -> Values:
    """`values` with what the rewards at the last date decide: its centre, and the floor."""
    table, least = values.table.copy(), rewards.min()
    with np.errstate(invalid="ignore"):
        table[-1, -1] = rewards.mean(dtype=np.float64)
    floor = least if (rewards == least).sum() > len(rewards) // 500 + 1 else -np.inf
    return dataclasses.replace(values, table=table, floor=np.array(floor, table.dtype))


class Training:
    """One fit of an admitted problem. Each date starts from its weights in `earlier`, if that is given."""

    def __init__(
        self, problem: Admitted, network: Network, effort: Effort, optimizer: Any = None, earlier: Values | None = None
    ) -> None:
        self._problem, self._network, self._effort, self._earlier = problem, network, effort, earlier
        self._optimizer = optimizer or default_optimizer()
        # The bounds give each core its own batch. Here the cores split one, which pays only if it is large.
        block = self._blank(0).cost(problem, BLOCK)
        self._block = block._replace(hot=block.hot / 8)
        # The first dates to be fitted start from random weights, and lie near the reward's kinks: they get more.
        self._extra = 0 if earlier or not effort.updates else max(2 * effort.updates, 600)

    def _blank(self, steps: int) -> WarmStart:
        return WarmStart.of(self._problem, Values.blank(self._network, steps), self._effort.rounds, design=sobol.blank)

    @property
    def work(self) -> float:
        """In the units of the bounds, which make better use of a CPU's cores."""
        network, effort = self._network, self._effort
        each_date = 1.6 * effort.paths * (self._block.work / BLOCK + network.terms**2 / 2 + network.work)
        updates = (self._problem.steps - 1) * effort.updates + 2 * self._extra
        return self._problem.steps * each_date + updates * (6 * BATCH * network.work + 3e5)

    def check(self, runner: Runner, max_work: float) -> None:
        limits.check_work("The fit", self.work, max_work, "Use fewer steps")
        needed = footprint(self._problem, self._network, self._effort.paths, runner.mesh.size)
        limits.check_memory("The fit", needed, runner.memory, "Use fewer steps or paths, or a smaller state")

    def _static(self, width: int) -> dict[str, int]:
        return {"width": min(width, max(self._effort.paths // (8 * BLOCK), 1)), "paths": self._effort.paths}

    def _job(self, warm_start: WarmStart, key: streams.Words) -> _Job:
        updates = self._effort.updates + self._extra / np.arange(self._problem.steps, 0, -1) ** 1.5
        updates[0] = 0  # Date 0 has one state, whose value is the mean of the targets.
        return _Job(self._problem, warm_start, key, updates.astype(np.int32), np.int32(self._earlier is None))

    def prepare(self, runner: Runner, width: int | None = None) -> tuple[Any, Any]:
        """Start to compile both programs."""
        static = self._static(width or runner.width(self._block))
        batches, sharding = _batches(static["paths"], runner.mesh, static["width"]), NamedSharding(runner.mesh, _SPREAD)

        def spread(leaf: Any) -> jax.ShapeDtypeStruct:
            shape = (batches * runner.mesh.size, self._problem.steps + 1, *leaf.shape, static["width"], BLOCK)
            return jax.ShapeDtypeStruct(shape, leaf.dtype, sharding=sharding)

        job = self._job(self._blank(self._problem.steps), ANY_KEY)
        arguments = job, jax.tree.map(spread, self._problem.facts.state), ANY_SPAN
        fitting = runner.compile(fit_dates, *arguments, optimizer=self._optimizer, **static)
        return runner.compile(simulate_states, self._problem, ANY_KEY, **static), fitting

    def run(self, runner: Runner, key: streams.Words) -> Values:
        """The fitted values. Fitting takes at most half of the time left; dates that it misses copy a later one."""
        problem, steps, values = self._problem, self._problem.steps, self._earlier
        if values is None:
            values = Values.blank(self._network, steps)
            values.table[-1, : self._network.size] = self._network.initial(np.random.default_rng(key))
        dates_per_call = max(int(10 * runner.call_work * steps / self.work), 1)

        def advance(done: int, values: Values, width: int) -> Generator[tuple[int, Values], None, None]:
            simulating, fitting = self.prepare(runner, width)
            warm_start = WarmStart.of(problem, values, self._effort.rounds)
            states, rewards = simulating.result()(*runner.place((problem, key)))
            values = _ending(values, np.asarray(rewards))
            for first in range(done, steps, dates_per_call):
                job = self._job(dataclasses.replace(warm_start, values=values), key)
                span = np.array([first, min(first + dates_per_call, steps)], np.int32)
                table = np.asarray(fitting.result()(runner.place(job), states, runner.place(span)))
                if not faults.all_finite(table):
                    faults.explain(job, functools.partial(self._rerun, runner.mesh, self._static(width), span))
                values = dataclasses.replace(values, table=table)
                yield int(span[1]), values

        inputs, left = (problem, values, self._effort, key), runner.seconds_left()
        spare = left / 2 if left < np.inf else 0
        done, values = runner.stage("fit", inputs, advance, values, steps, self._block, least=1, spare=spare)
        return dataclasses.replace(values, table=values.table[np.maximum(np.arange(steps + 1), steps - done)])

    def _rerun(self, mesh: Mesh, static: dict[str, int], span: np.ndarray, job: _Job) -> Array:
        states, _ = simulate_states(job.problem, job.key, mesh=mesh, **static)
        return fit_dates(job, states, span, mesh=mesh, optimizer=self._optimizer, **static)
