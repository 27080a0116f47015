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
from jaxos.batching.chunks import AXIS, device_index, from_all, on_every_device
from jaxos.batching.runner import ANY_KEY, ANY_SPAN, Runner, aside
from jaxos.problem.problem import Tree
from jaxos.sampling import streams
from jaxos.tracing import faults
from jaxos.tracing.admitted import Admitted
from jaxos.tracing.dynamics import Dynamics
from jaxos.warm_start.effort import Effort, batch_size, footprint, schedule
from jaxos.warm_start.martingale import FittedMartingale, WarmStart
from jaxos.warm_start.network import Network
from jaxos.warm_start.regression import Descent, policy_step, regress
from jaxos.warm_start.states import BLOCK, PLAIN, sound, training_states, widening
from jaxos.warm_start.values import Model, Values

_SPREAD = PartitionSpec(AXIS)
_SWEEPS_AT_ONCE, _SETTLED = 3, 2e-6  # Policy iteration ends once that many move the mean value by less than this.
_WILD = 1e10  # A moved path whose target is this many times those of plain paths would only cost precision.


class Job(NamedTuple):
    """What the compiled programs need. None of it changes shape with the effort."""

    problem: Admitted
    warm_start: WarmStart
    key: Any
    schedule: Any
    pull: Any  # Steers the paths, or is None.

    def holding(self, values: Values) -> "Job":
        return self._replace(warm_start=dataclasses.replace(self.warm_start, values=values))


class Shape(NamedTuple):
    """The static sizes of those programs."""

    paths: int
    width: int  # The blocks in one batch.
    optimizer: Any
    # On an accelerator, the regressions in one call and the updates in each. Traced counts would wait for the host.
    turns: int | None
    updates: int | None  # With 0, on any device, the program has no optimizer.

    def descent(self, problem: Admitted, scheduled: Array) -> Descent | None:
        return None if self.updates == 0 else Descent(self.optimizer, batch_size(problem), self.updates or scheduled)

    def batches(self, devices: int) -> int:
        return -(-self.paths // (BLOCK * self.width * devices))

    def keys(self, key: streams.Words, batch: Array, devices: int) -> Array:
        """Of one of this device's batches."""
        first = device_index(devices) * self.batches(devices) + batch
        return streams.block_keys(key, first * self.width + jnp.arange(self.width))

    def gathered(self, rows: Array, devices: int) -> Array:
        """Each device's `[batches, rows, width, BLOCK]` as one `[rows, paths]` on them all."""
        return jnp.moveaxis(from_all(rows, devices), 1, 0).reshape(rows.shape[1], -1)[:, : self.paths]


def simulated(job: Job, shape: Shape, devices: int) -> tuple[Tree, Values]:
    """One device's states `[batches, dates, *one_path, width, BLOCK]`, and the values with the last date settled."""
    dynamics, values = Dynamics(job.problem), job.warm_start.values
    spread = widening(dynamics, values.model)

    def one(batch: Array) -> tuple[Tree, Array]:
        states = training_states(dynamics, shape.keys(job.key, batch, devices), spread, job.pull)
        last = jax.tree.map(lambda x: x[-1], states)
        rewards = dynamics.reward(last, jnp.int32(dynamics.steps), (shape.width, BLOCK))
        return states, sound(jnp.isfinite(rewards), rewards).reshape(-1, shape.width, BLOCK)[:1]

    states, rewards = lax.map(one, jnp.arange(shape.batches(devices)))
    if job.problem.moves is not None or job.problem.endless:
        return states, values
    rewards = shape.gathered(rewards, devices)[0]
    least, plain = rewards.min(), np.arange(shape.paths) % BLOCK < PLAIN
    # With a discount, only 0 is the same reward at every date.
    common = ((rewards == least).sum(dtype=float) > shape.paths // 500 + 1) & ((least == 0) | (not job.problem.accrues))
    floor = jnp.where(common & (job.problem.given.running is None), least, -jnp.inf)
    centre = rewards[0] + jnp.where(plain, rewards - rewards[0], 0).sum() / plain.sum()
    return states, dataclasses.replace(values, table=values.table.at[-1, -1].set(centre), floor=floor)


def fitted(job: Job, states: Tree, span: Array, shape: Shape, devices: int) -> Array:
    """The table after the regressions `span[0]` to `span[1]` of the schedule."""
    dynamics, model, batch = Dynamics(job.problem), job.warm_start.values.model, (shape.width, BLOCK)
    endless, outputs = job.problem.endless, math.prod(model.outputs)
    moved = job.pull is not None or widening(dynamics, model) is not None
    plain = np.arange(shape.paths) % BLOCK < (PLAIN if moved else BLOCK)

    def turn(i: Array, table: Array) -> Array:
        (t, start, updates), values = job.schedule[i], dataclasses.replace(job.warm_start.values, table=table)
        martingale = FittedMartingale(dynamics, dataclasses.replace(job.warm_start, values=values))
        inputs, following = martingale.function.inputs, martingale.function.at(t + 1)

        def with_basis(reached: Tree, batch: tuple[int, ...]) -> Array:
            reward = dynamics.reward(reached, t, batch)
            (value, stop), basis = following(reached, reward), model.basis(following.row, inputs(reached, t, reward))
            return jnp.concatenate(
                [value[None], jnp.where(stop[None], 0, dynamics.discount * basis.reshape(-1, *batch))]
            )

        def sample(i: Array) -> Array:
            keys, state = shape.keys(job.key, i, devices), jax.tree.map(lambda x: x[i, t], states)
            mean = functools.partial(martingale.successors.mean, with_basis) if endless else martingale.expected
            x, y = inputs(state, t, dynamics.reward(state, t, batch)), mean(keys, state, t + 1, batch)
            return jnp.concatenate([x.reshape(-1, *batch), y.reshape(-1, *batch)])

        rows = lax.map(sample, jnp.arange(shape.batches(devices)))
        if moved:
            sizes = jnp.abs(rows[:, model.inputs])
            usual = from_all(sizes[..., :PLAIN].max()[None], devices).max()
            tame = (sizes <= _WILD * usual) | (usual < 1 / _WILD)
            rows = jax.vmap(sound)(jnp.isfinite(rows).all(axis=1) & tame, rows)
        rows, weights = shape.gathered(rows, devices), jnp.asarray(plain / plain.sum(), float)
        x, y, onward = jnp.split(rows, [model.inputs, model.inputs + outputs])
        if endless:
            y = policy_step(model, following.row, x, y[0], onward, weights)
        descent = shape.descent(job.problem, updates)
        row = regress(model, descent, values.row(start)[0], x, y, following.centre, weights)
        return lax.dynamic_update_index_in_dim(table, jnp.where(i < span[1], row, table[t]), t, 0)

    if shape.turns is None:
        return lax.fori_loop(span[0], span[1], turn, job.warm_start.values.table)
    return lax.fori_loop(0, shape.turns, lambda i, table: turn(span[0] + i, table), job.warm_start.values.table)


@functools.partial(jax.jit, static_argnames=("mesh", "shape"))
def simulate_states(job: Job, *, mesh: Mesh, shape: Shape) -> tuple[Tree, Values]:
    share = functools.partial(simulated, shape=shape, devices=mesh.size)
    return on_every_device(share, mesh, outputs=(_SPREAD, PartitionSpec()))(job)


@functools.partial(jax.jit, static_argnames=("mesh", "shape"))
def fit_dates(job: Job, states: Tree, span: Array, *, mesh: Mesh, shape: Shape) -> Array:
    share = functools.partial(fitted, shape=shape, devices=mesh.size)
    return on_every_device(share, mesh, inputs=(PartitionSpec(), _SPREAD, PartitionSpec()))(job, states, span)


class Training:
    """One fit of an admitted problem. Each date starts from its weights in `earlier`, if that is given."""

    def __init__(
        self,
        problem: Admitted,
        model: Model,
        effort: Effort,
        optimizer: Any = None,
        earlier: Values | None = None,
        pull: Any = None,
    ) -> None:
        self._problem, self._model, self._effort, self._earlier = problem, model, effort, earlier
        self._optimizer, self._pull = optimizer, pull
        self._schedule = schedule(problem, model, effort, earlier is None).astype(np.int32)
        # The bounds give each core its own batch. Here the cores split one, which pays only if it is large.
        block = WarmStart.of(problem, Values.blank(model, 0), effort.rounds).cost(problem, BLOCK)
        self.block = block._replace(hot=block.hot / (1 if problem.endless else 8))

    @property
    def work(self) -> float:
        """In the units of the bounds, which make better use of a CPU's cores."""
        model, problem, facts = self._model, self._problem, self._problem.facts
        targets = self.block.work / BLOCK * (1 + problem.endless * model.terms / 30)
        solving = model.terms**2 / 2 if isinstance(model, Network) else model.terms * (20 + sum(model.outputs))
        ageing = problem.endless * 8 * problem.dates * (facts.path_work + facts.noise_work)
        update = 6 * batch_size(problem) * model.work + 3e5
        each = len(self._schedule) * (targets + solving + model.work) + ageing
        return 1.6 * self._effort.paths * each + float(self._schedule[:, 2].sum(dtype=float)) * update

    def check(self, runner: Runner, max_work: float) -> None:
        moves = self._problem.moves
        advice = "Use fewer steps" if moves is None else f"It has {len(moves.labels):,} modes. Use fewer modes or steps"
        limits.check_work("The fit", self.work, max_work, advice)
        limits.check_memory(
            "The fit", self.memory(runner.mesh.size), runner.memory, f"{advice} or paths, or a smaller state"
        )

    def memory(self, devices: int) -> float:
        return footprint(self._problem, self._model, self._effort.paths, devices)

    def _turns(self, runner: Runner) -> int:
        """The regressions in one call."""
        if self._problem.endless:
            return _SWEEPS_AT_ONCE
        count = len(self._schedule)
        return -(-count // -(-count // max(int(10 * runner.call_work * count / self.work), 1)))

    def shape(self, runner: Runner, width: int | None = None) -> Shape:
        paths, wide = self._effort.paths, self._problem.wide
        width = min(width or runner.width(self.block), max(paths // (BLOCK * (runner.mesh.size if wide else 8)), 1))
        turns, updates = self._turns(runner) if wide else None, self._effort.updates
        return Shape(paths, width, self._optimizer, turns, None if updates and not wide else updates)

    def job(self, key: streams.Words) -> Job:
        values, model = self._earlier, self._model
        if values is None:
            values = Values.blank(model, self._problem.steps)
            if isinstance(model, Network):
                values.table[-1, : model.size] = model.initial(np.random.default_rng(key))
        warm_start = WarmStart.of(self._problem, values, self._effort.rounds)
        return Job(self._problem, warm_start, key, self._schedule, self._pull)

    def prepare(self, runner: Runner, width: int | None = None) -> tuple[Any, Any]:
        """Start to compile both programs."""
        shape, job = self.shape(runner, width), self.job(ANY_KEY)
        batches, sharding = shape.batches(runner.mesh.size) * runner.mesh.size, NamedSharding(runner.mesh, _SPREAD)

        def spread(leaf: Any) -> jax.ShapeDtypeStruct:
            sizes = (batches, self._problem.steps + 1, *leaf.shape, shape.width, BLOCK)
            return jax.ShapeDtypeStruct(sizes, leaf.dtype, sharding=sharding)

        simulating = runner.compile(simulate_states, job, shape=shape)
        states = jax.tree.map(spread, self._problem.facts.state)
        return simulating, runner.compile(fit_dates, job, states, ANY_SPAN, shape=shape)

    def run(self, runner: Runner, key: streams.Words, meanwhile: Callable[[], Any] = lambda: None) -> Values:
        """The fitted values. Fitting takes at most half of the time left; dates that it misses copy a later one.

        The host calls `meanwhile` as the devices work on the first dates.
        """
        job, count, turns = self.job(key), len(self._schedule), self._turns(runner)

        def advance(done: int, values: Values, width: int) -> Generator[tuple[int, Values], None, None]:
            (simulating, fitting), placed = self.prepare(runner, width), runner.place(job.holding(values))
            spans = [np.array([first, min(first + turns, count)], np.int32) for first in range(done, count, turns)]

            def fits() -> Iterator[Values]:
                states, held = runner.call(simulating, placed)
                for span in spans:
                    table = runner.call(fitting, placed.holding(held), states, runner.place(span))
                    yield (held := dataclasses.replace(held, table=table))

            begun = aside(next, later := fits())
            meanwhile()
            for span, held in zip(spans, itertools.chain([begun.result()], later), strict=True):
                before, values = values.table[0, -1], jax.tree.map(np.asarray, held)
                if not faults.all_finite(values.table):
                    with runner.active():
                        faults.explain(job, functools.partial(_rerun, runner.mesh, self.shape(runner, width), span))
                settled = self._problem.endless and math.isclose(values.table[0, -1], before, rel_tol=_SETTLED)
                yield count if settled else int(span[1]), values
                if settled:
                    return

        values, left = job.warm_start.values, runner.seconds_left()
        inputs, spare = (self._problem, values, self._effort, key, self._pull), left / 2 if left < np.inf else 0
        done, values = runner.stage("fit", inputs, advance, values, count, self.block, least=1, spare=spare)
        rows = np.maximum(np.arange(self._problem.steps + 1), self._schedule[done - 1, 0])
        return dataclasses.replace(values, table=values.table[rows])


def _rerun(mesh: Mesh, shape: Shape, span: np.ndarray, job: Job) -> Array:
    states, values = simulate_states(job, mesh=mesh, shape=shape)
    return fit_dates(job.holding(values), states, span, mesh=mesh, shape=shape)
