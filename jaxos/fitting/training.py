"""Fitting backwards through the dates. Devices share the simulation and the targets, and all train alike."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Callable, Generator, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxos import limits
from jaxos.aliases import KeyData, Tree
from jaxos.batching.chunks import AXIS, device_index, from_all, on_every_device
from jaxos.batching.runner import ANY_KEY, ANY_SPAN, Runner, in_background
from jaxos.fitting.control_variate import ControlVariate, FittedMartingale
from jaxos.fitting.effort import Effort, batch_size, footprint, schedule
from jaxos.fitting.network import Network
from jaxos.fitting.regression import Descent, policy_step, regress
from jaxos.fitting.states import BLOCK, PLAIN, sound, training_states, widening
from jaxos.fitting.value_function import Approximator, ValueTable
from jaxos.sampling import streams
from jaxos.tracing import faults
from jaxos.tracing.checked import CheckedProblem
from jaxos.tracing.dynamics import Dynamics

_SPREAD = PartitionSpec(AXIS)
_SWEEPS_AT_ONCE, _SETTLED = (
    3,
    2e-6,
)  # Policy iteration ends once that many move the mean value by less than this.
_WILD = 1e10  # A moved path whose target is this many times those of plain paths would only cost precision.


class FitInputs(NamedTuple):
    """What the compiled programs need. None of it changes shape with the effort."""

    problem: CheckedProblem
    control_variate: ControlVariate
    key: Any
    schedule: Any
    drift_shift: Any  # Steers the paths, or is None.

    def holding(self, values: ValueTable) -> "FitInputs":
        return self._replace(
            control_variate=dataclasses.replace(self.control_variate, values=values)
        )


class FitSizes(NamedTuple):
    """The static sizes of those programs."""

    paths: int
    width: int  # The blocks in one batch.
    optimizer: Any
    # On an accelerator, the regressions in one call and the updates in each. Traced counts would wait for the host.
    turns: int | None
    updates: int | None  # With 0, on any device, the program has no optimizer.

    def descent(self, problem: CheckedProblem, scheduled: Array) -> Descent | None:
        return (
            None
            if self.updates == 0
            else Descent(self.optimizer, batch_size(problem), self.updates or scheduled)
        )

    def batches(self, devices: int) -> int:
        return -(-self.paths // (BLOCK * self.width * devices))

    def keys(self, key: KeyData, batch: Array, devices: int) -> Array:
        """Of one of this device's batches."""
        first = device_index(devices) * self.batches(devices) + batch
        return streams.block_keys(key, first * self.width + jnp.arange(self.width))

    def gathered(self, rows: Array, devices: int) -> Array:
        """Each device's `[batches, rows, width, BLOCK]` as one `[rows, paths]` on them all."""
        return jnp.moveaxis(from_all(rows, devices), 1, 0).reshape(rows.shape[1], -1)[
            :, : self.paths
        ]


def simulated(job: FitInputs, shape: FitSizes, devices: int) -> tuple[Tree, ValueTable]:
    """One device's states `[batches, dates, *one_path, width, BLOCK]`, and the values with the last date settled."""
    dynamics, values = Dynamics(job.problem), job.control_variate.values
    spread = widening(dynamics, values.approximator)

    def one(batch: Array) -> tuple[Tree, Array]:
        states = training_states(
            dynamics, shape.keys(job.key, batch, devices), spread, job.drift_shift
        )
        last = jax.tree.map(lambda x: x[-1], states)
        rewards = dynamics.reward(last, jnp.int32(dynamics.steps), (shape.width, BLOCK))
        return states, sound(jnp.isfinite(rewards), rewards).reshape(-1, shape.width, BLOCK)[:1]

    states, rewards = lax.map(one, jnp.arange(shape.batches(devices)))
    if job.problem.moves is not None or job.problem.infinite_horizon:
        return states, values
    rewards = shape.gathered(rewards, devices)[0]
    least, plain = rewards.min(), np.arange(shape.paths) % BLOCK < PLAIN
    # With a discount, only 0 is the same reward at every date.
    common = ((rewards == least).sum(dtype=float) > shape.paths // 500 + 1) & (
        (least == 0) | (not job.problem.has_running_or_discount)
    )
    floor = jnp.where(common & (job.problem.given.running is None), least, -jnp.inf)
    centre = rewards[0] + jnp.where(plain, rewards - rewards[0], 0).sum() / plain.sum()
    return states, dataclasses.replace(
        values, table=values.table.at[-1, -1].set(centre), floor=floor
    )


def fitted(job: FitInputs, states: Tree, span: Array, shape: FitSizes, devices: int) -> Array:
    """The table after the regressions `span[0]` to `span[1]` of the schedule."""
    dynamics, approximator, batch = (
        Dynamics(job.problem),
        job.control_variate.values.approximator,
        (shape.width, BLOCK),
    )
    endless, outputs = job.problem.infinite_horizon, math.prod(approximator.outputs)
    moved = job.drift_shift is not None or widening(dynamics, approximator) is not None
    plain = np.arange(shape.paths) % BLOCK < (PLAIN if moved else BLOCK)

    def turn(i: Array, table: Array) -> Array:
        (t, start, updates), values = (
            job.schedule[i],
            dataclasses.replace(job.control_variate.values, table=table),
        )
        martingale = FittedMartingale(
            dynamics, dataclasses.replace(job.control_variate, values=values)
        )
        inputs, following = martingale.function.inputs, martingale.function.at(t + 1)

        def with_basis(reached: Tree, batch: tuple[int, ...]) -> Array:
            reward = dynamics.reward(reached, t, batch)
            (value, stop), basis = (
                following(reached, reward),
                approximator.basis(following.row, inputs(reached, t, reward)),
            )
            return jnp.concatenate(
                [
                    value[None],
                    jnp.where(stop[None], 0, dynamics.discount * basis.reshape(-1, *batch)),
                ]
            )

        def sample(i: Array) -> Array:
            keys, state = shape.keys(job.key, i, devices), jax.tree.map(lambda x: x[i, t], states)
            mean = (
                functools.partial(martingale.successors.mean, with_basis)
                if endless
                else martingale.expected
            )
            x, y = (
                inputs(state, t, dynamics.reward(state, t, batch)),
                mean(keys, state, t + 1, batch),
            )
            return jnp.concatenate([x.reshape(-1, *batch), y.reshape(-1, *batch)])

        rows = lax.map(sample, jnp.arange(shape.batches(devices)))
        if moved:
            sizes = jnp.abs(rows[:, approximator.inputs])
            usual = from_all(sizes[..., :PLAIN].max()[None], devices).max()
            tame = (sizes <= _WILD * usual) | (usual < 1 / _WILD)
            rows = jax.vmap(sound)(jnp.isfinite(rows).all(axis=1) & tame, rows)
        rows, weights = shape.gathered(rows, devices), jnp.asarray(plain / plain.sum(), float)
        x, y, onward = jnp.split(rows, [approximator.inputs, approximator.inputs + outputs])
        if endless:
            y = policy_step(approximator, following.row, x, y[0], onward, weights)
        descent = shape.descent(job.problem, updates)
        row = regress(approximator, descent, values.row(start)[0], x, y, following.centre, weights)
        return lax.dynamic_update_index_in_dim(table, jnp.where(i < span[1], row, table[t]), t, 0)

    if shape.turns is None:
        return lax.fori_loop(span[0], span[1], turn, job.control_variate.values.table)
    return lax.fori_loop(
        0, shape.turns, lambda i, table: turn(span[0] + i, table), job.control_variate.values.table
    )


@functools.partial(jax.jit, static_argnames=("mesh", "shape"))
def simulate_states(job: FitInputs, *, mesh: Mesh, shape: FitSizes) -> tuple[Tree, ValueTable]:
    share = functools.partial(simulated, shape=shape, devices=mesh.size)
    return on_every_device(share, mesh, outputs=(_SPREAD, PartitionSpec()))(job)


@functools.partial(jax.jit, static_argnames=("mesh", "shape"))
def fit_dates(job: FitInputs, states: Tree, span: Array, *, mesh: Mesh, shape: FitSizes) -> Array:
    share = functools.partial(fitted, shape=shape, devices=mesh.size)
    return on_every_device(share, mesh, inputs=(PartitionSpec(), _SPREAD, PartitionSpec()))(
        job, states, span
    )


class Training:
    """One fit of an admitted problem. Each date starts from its weights in `earlier`, if that is given."""

    def __init__(
        self,
        problem: CheckedProblem,
        approximator: Approximator,
        effort: Effort,
        optimizer: Any = None,
        earlier: ValueTable | None = None,
        drift_shift: Any = None,
    ) -> None:
        self._problem, self._model, self._effort, self._earlier = (
            problem,
            approximator,
            effort,
            earlier,
        )
        self._optimizer, self._drift_shift = optimizer, drift_shift
        self._schedule = schedule(problem, approximator, effort, earlier is None).astype(np.int32)
        # The bounds give each core its own batch. Here the cores split one, which pays only if it is large.
        block = ControlVariate.of(problem, ValueTable.blank(approximator, 0), effort.rounds).cost(
            problem, BLOCK
        )
        self.block = block._replace(
            cache_bytes=block.cache_bytes / (1 if problem.infinite_horizon else 8)
        )

    @property
    def work(self) -> float:
        """In the units of the bounds, which make better use of a CPU's cores."""
        approximator, problem, facts = self._model, self._problem, self._problem.facts
        targets = self.block.work / BLOCK * (1 + problem.infinite_horizon * approximator.terms / 30)
        solving = (
            approximator.terms**2 / 2
            if isinstance(approximator, Network)
            else approximator.terms * (20 + sum(approximator.outputs))
        )
        ageing = problem.infinite_horizon * 8 * problem.dates * (facts.path_work + facts.noise_work)
        update = 6 * batch_size(problem) * approximator.work + 3e5
        each = len(self._schedule) * (targets + solving + approximator.work) + ageing
        return (
            1.6 * self._effort.paths * each + float(self._schedule[:, 2].sum(dtype=float)) * update
        )

    def check(self, runner: Runner, max_work: float) -> None:
        moves = self._problem.moves
        advice = (
            "Use fewer steps"
            if moves is None
            else f"It has {len(moves.labels):,} modes. Use fewer modes or steps"
        )
        limits.check_work("The fit", self.work, max_work, advice)
        limits.check_memory(
            "The fit",
            self.memory(runner.mesh.size),
            runner.memory,
            f"{advice} or paths, or a smaller state",
        )

    def memory(self, devices: int) -> float:
        return footprint(self._problem, self._model, self._effort.paths, devices)

    def _turns(self, runner: Runner) -> int:
        """The regressions in one call."""
        if self._problem.infinite_horizon:
            return _SWEEPS_AT_ONCE
        count = len(self._schedule)
        return -(-count // -(-count // max(int(10 * runner.call_work * count / self.work), 1)))

    def shape(self, runner: Runner, width: int | None = None) -> FitSizes:
        paths, wide = self._effort.paths, self._problem.for_accelerator
        width = min(
            width or runner.width(self.block),
            max(paths // (BLOCK * (runner.mesh.size if wide else 8)), 1),
        )
        turns, updates = self._turns(runner) if wide else None, self._effort.updates
        return FitSizes(
            paths, width, self._optimizer, turns, None if updates and not wide else updates
        )

    def job(self, key: KeyData) -> FitInputs:
        values, approximator = self._earlier, self._model
        if values is None:
            values = ValueTable.blank(approximator, self._problem.steps)
            if isinstance(approximator, Network):
                values.table[-1, : approximator.size] = approximator.initial(
                    np.random.default_rng(key)
                )
        control_variate = ControlVariate.of(self._problem, values, self._effort.rounds)
        return FitInputs(self._problem, control_variate, key, self._schedule, self._drift_shift)

    def prepare(self, runner: Runner, width: int | None = None) -> tuple[Any, Any]:
        """Start to compile both programs."""
        shape, job = self.shape(runner, width), self.job(ANY_KEY)
        batches, sharding = (
            shape.batches(runner.mesh.size) * runner.mesh.size,
            NamedSharding(runner.mesh, _SPREAD),
        )

        def spread(leaf: Any) -> jax.ShapeDtypeStruct:
            sizes = (batches, self._problem.steps + 1, *leaf.shape, shape.width, BLOCK)
            return jax.ShapeDtypeStruct(sizes, leaf.dtype, sharding=sharding)

        simulating = runner.compile(simulate_states, job, shape=shape)
        states = jax.tree.map(spread, self._problem.facts.state)
        return simulating, runner.compile(fit_dates, job, states, ANY_SPAN, shape=shape)

    def run(
        self, runner: Runner, key: KeyData, meanwhile: Callable[[], Any] = lambda: None
    ) -> ValueTable:
        """The fitted values. Fitting takes at most half of the time left; dates that it misses copy a later one.

        The host calls `meanwhile` as the devices work on the first dates.
        """
        job, count, turns = self.job(key), len(self._schedule), self._turns(runner)

        def advance(
            done: int, values: ValueTable, width: int
        ) -> Generator[tuple[int, ValueTable], None, None]:
            (simulating, fitting), placed = (
                self.prepare(runner, width),
                runner.place(job.holding(values)),
            )
            spans = [
                np.array([first, min(first + turns, count)], np.int32)
                for first in range(done, count, turns)
            ]

            def fits() -> Iterator[ValueTable]:
                states, held = runner.call(simulating, placed)
                for span in spans:
                    table = runner.call(fitting, placed.holding(held), states, runner.place(span))
                    yield (held := dataclasses.replace(held, table=table))

            begun = in_background(next, later := fits())
            meanwhile()
            for span, held in zip(spans, itertools.chain([begun.result()], later), strict=True):
                before, values = values.table[0, -1], jax.tree.map(np.asarray, held)
                if not faults.all_finite(values.table):
                    with runner.active():
                        faults.explain(
                            job,
                            functools.partial(_rerun, runner.mesh, self.shape(runner, width), span),
                        )
                settled = self._problem.infinite_horizon and math.isclose(
                    values.table[0, -1], before, rel_tol=_SETTLED
                )
                yield count if settled else int(span[1]), values
                if settled:
                    return

        values, left = job.control_variate.values, runner.seconds_left()
        inputs, spare = (
            (self._problem, values, self._effort, key, self._drift_shift),
            left / 2 if left < np.inf else 0,
        )
        done, values = runner.stage(
            "fit", inputs, advance, values, count, self.block, least=1, spare=spare
        )
        rows = np.maximum(np.arange(self._problem.steps + 1), self._schedule[done - 1, 0])
        return dataclasses.replace(values, table=values.table[rows])


def _rerun(mesh: Mesh, shape: FitSizes, span: np.ndarray, job: FitInputs) -> Array:
    states, values = simulate_states(job, mesh=mesh, shape=shape)
    return fit_dates(job.holding(values), states, span, mesh=mesh, shape=shape)
