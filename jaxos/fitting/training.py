"""The host's side of a fit: its cost, its sizes, and the loop that calls its programs."""

import contextlib
import dataclasses
import functools
import itertools
from collections.abc import Callable, Generator, Iterator

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding
from jaxtyping import Array, Int

from jaxos import calls, limits
from jaxos.aliases import KeyData, Tree
from jaxos.batching.compiling import ANY_KEY, ANY_SPAN, Compiling
from jaxos.batching.devices import batch_width, dates_in_batch
from jaxos.batching.runner import Runner
from jaxos.batching.threads import in_background
from jaxos.fitting.control_variate import ControlVariate, in_rounds
from jaxos.fitting.programs import (
    ACROSS_DEVICES,
    FitInputs,
    FitSizes,
    fit_at_once,
    fit_dates,
    simulate_states,
)
from jaxos.fitting.schemes import Task, as_array, scheme_for
from jaxos.fitting.screening import screen
from jaxos.fitting.sizing import footprint
from jaxos.fitting.value_function import ValueTable
from jaxos.methods.descent import minibatch
from jaxos.methods.method import Method, first_weights, having, packing, shape_of
from jaxos.methods.needs import BLOCK
from jaxos.methods.own import has_user_code, probe
from jaxos.tracing import faults
from jaxos.tracing.checked import CheckedProblem
from jaxos.tracing.importance import Directions

_SLOWER_THAN_BOUNDS = 1.6  # For the same operations: the bounds make better use of a CPU's cores.
_UPDATE_OVERHEAD = 3e5  # The operations in an update, beside those for its paths.
_LONGER_CALLS = 10  # One call of a fit does this many times the work of a chunk of the bounds.
_MOST_POINTS_ON_ACCELERATOR = 128  # In one round of inner samples.
_LEAST_BATCHES = 8  # On a CPU, so that one width serves up to this many devices.
_SHARED_WIDTH = 4
# A fit of more work than this, about 10 s on two cores, is screened for faults first. A shorter one
# finds them soon enough itself, and saves compiling the screening.
_SCREENED_BEFORE = 1e11
# From this much work on, screening names a fault sooner than repeating the fit's last call would.
_SCREENED_AFTER_FAULT = 5e9

_Span = Int[np.ndarray, "2"]


class Training:
    """One fit of a checked problem, by a `method` that has all its sizes.

    Args:
        earlier: If these values have the method's shape, each date starts from its weights there.
        drift_shift: That of importance sampling, if the training paths should have it.
        fixed_loops: Whether no loop may have a traced length. That holds on any accelerator.
    """

    def __init__(
        self,
        problem: CheckedProblem,
        method: Method,
        earlier: ValueTable | None = None,
        drift_shift: Directions | None = None,
        fixed_loops: bool = False,
    ) -> None:
        self._problem = problem
        self.method = method
        assert method.paths is not None and method.updates is not None
        self._paths = method.paths
        self._updates = method.updates
        self._earlier = earlier if earlier and earlier.method == shape_of(method) else None
        self._scheme = scheme_for(problem, method)
        self._hedged = self._scheme.needs.hedge is not None
        self._drift_shift = None if self._hedged else drift_shift  # It would bias the cash flows.
        self._fixed_loops = fixed_loops or problem.for_accelerator
        blank = self._control_variate(ValueTable.blank(method, 0))
        block = blank.cost(problem, BLOCK, in_fit=True)
        self.block = block._replace(cache_bytes=block.cache_bytes * self._scheme.cache_share)

    @functools.cached_property
    def _schedule(self) -> list[Task]:
        """It has an entry for each date, so it is not built for a fit that `check` refuses."""
        return self._scheme.schedule(self._updates, self._earlier is None, self._fixed_loops)

    def _control_variate(self, values: ValueTable) -> ControlVariate:
        rounds, points = in_rounds(self.method.inner)
        if self._problem.for_accelerator:  # Its dates go one by one, so each should be wide.
            rounds, points = in_rounds(self.method.inner, _MOST_POINTS_ON_ACCELERATOR)
        usual = ControlVariate.of(self._problem, values, rounds, points)
        return dataclasses.replace(usual, samples=usual.samples.for_fitting(), hedged=self._hedged)

    @property
    def work(self) -> float:
        """In the units of the bounds."""
        work = self.method.work
        inner_means = self.block.work / BLOCK * self._scheme.inner_work_factor
        per_task = inner_means + work.regression + work.value
        per_path = len(self._schedule) * per_task + self._scheme.simulation_work
        paths_in_update = minibatch(self._problem) if work.minibatched else self._paths
        updates = sum(int(task.updates) for task in self._schedule)
        of_updates = updates * (paths_in_update * work.update + _UPDATE_OVERHEAD)
        return _SLOWER_THAN_BOUNDS * self._paths * per_path + of_updates

    def memory(self, devices: int) -> float:
        return footprint(self._problem, self.method, devices)

    def check(self, runner: Runner, max_work: float) -> None:
        """Refuse a fit that is past the limits, before anything is compiled."""
        advice = self._problem.decisions.advice_on_size
        needed = self.memory(runner.mesh.size)
        limits.check_memory(
            "The fit", needed, runner.memory, f"{advice} or paths, or a smaller state"
        )
        limits.check_work("The fit", self.work, max_work, advice)

    def _tasks_per_call(self, runner: Runner) -> int:
        tasks = len(self._schedule)
        if self._hedged:  # The paths' cash flows do not outlast a call.
            return tasks
        affordable = int(_LONGER_CALLS * runner.call_work * tasks / self.work)
        return self._scheme.tasks_per_call(tasks, affordable)

    def sizes(self, runner: Runner, width: int | None = None) -> FitSizes:
        """The static arguments of the programs, with at most `width` blocks in a batch."""
        tasks = self._tasks_per_call(runner)
        return self._sizes(
            width or runner.width(self.block), runner.mesh.size, tasks, runner.memory
        )

    def whole_sizes(self) -> FitSizes:
        """Those for `fit_whole`, where there is no runner."""
        width = batch_width(self.block, self._problem.platform)
        return self._sizes(width, devices=1, tasks=len(self._schedule))

    def _sizes(
        self, width: int, devices: int, tasks: int, memory: float = limits.MEMORY
    ) -> FitSizes:
        paths = self._paths
        least_batches = devices if self._problem.for_accelerator else _LEAST_BATCHES
        # Nodes with a shared basis are so cheap that narrow batches would be mostly overhead.
        narrowest = min(_SHARED_WIDTH, paths // BLOCK) if self._scheme.needs.shared_value else 1
        widest = max(paths // (BLOCK * least_batches), narrowest)
        fixed = self._fixed_loops
        updates = self._updates
        # Dates are drawn side by side only if one batch then holds all the paths of all of them.
        has_room = dates_in_batch(self._problem, tasks, self.block, widest) == tasks
        has_room &= tasks * widest * self.block.memory <= memory
        is_one_batch = width >= widest and paths == widest * BLOCK * devices
        return FitSizes(
            paths=paths,
            width=min(width, widest),
            optimizer=getattr(self.method, "optimizer", None),
            tasks=tasks if fixed else None,
            updates=updates if fixed or updates == 0 else None,
            together=tasks if has_room and is_one_batch and self._problem.steps else 1,
        )

    def inputs(self, key: KeyData) -> FitInputs:
        """The traced arguments of the programs, before the first regression."""
        values = self._earlier
        if values is None:
            values = ValueTable.blank(self.method, self._problem.steps)
            table = np.array(values.table)
            flat = packing(values.method)
            table[-1, : flat.size] = flat.pack(first_weights(values.method, key))
            values = dataclasses.replace(values, table=table)
        return FitInputs(
            problem=self._problem,
            control_variate=self._control_variate(values),
            key=key,
            schedule=as_array(self._schedule),
            drift_shift=self._drift_shift,
        )

    def prepare(self, runner: Runner, width: int | None = None) -> list[Compiling]:
        """Start to compile the simulation and the regressions, or one program for both."""
        sizes = self.sizes(runner, width)
        inputs = self.inputs(ANY_KEY)
        # On a CPU, two programs compile side by side, which is sooner.
        if self._problem.for_accelerator and sizes.tasks == len(self._schedule):
            return [runner.compile(fit_at_once, inputs, returns=inputs.values, sizes=sizes)]
        batches = sizes.batches(runner.mesh.size) * runner.mesh.size
        sharding = NamedSharding(runner.mesh, ACROSS_DEVICES)

        def of_all_paths(leaf: jax.ShapeDtypeStruct) -> jax.ShapeDtypeStruct:
            shape = (batches, self._problem.steps + 1, *leaf.shape, *sizes.batch)
            return jax.ShapeDtypeStruct(shape, leaf.dtype, sharding=sharding)

        states = jax.tree.map(of_all_paths, self._problem.facts.state)
        return [
            runner.compile(simulate_states, inputs, returns=(states, inputs.values), sizes=sizes),
            runner.compile(fit_dates, _for_regressions(inputs), states, ANY_SPAN, sizes=sizes),
        ]

    def run(
        self, runner: Runner, key: KeyData, meanwhile: Callable[[], object] = lambda: None
    ) -> ValueTable:
        """The whole fit, whatever the clock says. The host calls `meanwhile` as devices start."""
        inputs = self.inputs(key)
        # Only the first fit of a call asks. Once it has finished, it has visited every date.
        calls.once_per_call(
            ("screening", self._problem.facts),
            functools.partial(self._screen, runner, key, _SCREENED_BEFORE),
        )
        _, values = runner.stage(
            "fit",
            (self._problem, inputs.values, self.identity(runner), key, self._drift_shift),
            functools.partial(self._advance, runner, inputs, meanwhile),
            inputs.values,
            total=len(self._schedule),
            cost=self.block,
            least=len(self._schedule),
        )
        return values

    def identity(self, runner: Runner) -> list[str]:
        """What a checkpoint tells methods apart by. It cannot see into a user's own code."""
        identity = [repr(having(self.method, bounds_inner=None))]
        if runner.checkpoint and has_user_code(self.method):
            sample = probe(shape_of(self.method), self._problem)
            identity.append(np.array2string(sample, precision=3))
        return identity

    def _screen(self, runner: Runner, key: KeyData, least_work: float) -> None:
        """Look for a fault, if the fit has `least_work`. With one date, it meets any at once."""
        is_long = self.work > limits.usual(least_work, self._problem.platform)
        if is_long and self._problem.steps > 1:
            screen(self._problem, shape_of(self.method), key, self.sizes(runner).width)

    @contextlib.contextmanager
    def _naming_own_method(self, values: ValueTable) -> Iterator[None]:
        """Where the problem's functions are not at fault, a user's method is the likely cause."""
        try:
            yield
        except faults.Diverged:
            if not has_user_code(self.method):
                raise
            date = np.flatnonzero(~np.isfinite(np.asarray(values.table)).all(axis=1)).max()
            raise faults.Diverged(
                f"The fit by {type(self.method).__name__} is not finite at date {date}, although "
                "every state and reward is. Guard its divisions: an input may be constant, all are "
                "0 at date 0, and its function must be finite for weights that are all 0."
            ) from None

    def _advance(
        self,
        runner: Runner,
        inputs: FitInputs,
        meanwhile: Callable[[], object],
        done: int,
        values: ValueTable,
        width: int,
    ) -> Generator[tuple[int, ValueTable], None, None]:
        """After each call, the number of regressions that are done and the values so far."""
        total = len(self._schedule)
        per_call = self._tasks_per_call(runner)
        firsts = range(done, total, per_call)
        spans = [np.array([first, min(first + per_call, total)], np.int32) for first in firsts]
        programs = self.prepare(runner, width)
        tables = _calls(runner, programs, runner.place(inputs.with_values(values)), spans)
        first_call = in_background(next, tables)
        meanwhile()
        results = itertools.chain([first_call.result()], tables)
        for span, on_devices in zip(spans, results, strict=True):
            before = values
            values = jax.device_get(on_devices)
            if not faults.all_finite(values.table):
                self._screen(runner, inputs.key, _SCREENED_AFTER_FAULT)
                again = functools.partial(_rerun, runner.mesh, self.sizes(runner, width), span)
                with runner.active(), self._naming_own_method(values):
                    faults.explain(inputs, again)
            if self._scheme.settled(before, values):
                yield total, values
                return
            yield int(span[1]), values


def _for_regressions(inputs: FitInputs) -> FitInputs:
    """Without a drift shift that would change nothing in them, and yet compile them again."""
    needs = inputs.values.method.needs(inputs.problem)
    return inputs._replace(drift_shift=None) if needs.exploration or needs.nodes else inputs


def _calls(
    runner: Runner, programs: list[Compiling], inputs: FitInputs, spans: list[_Span]
) -> Iterator[ValueTable]:
    """The values on the devices after each of `spans`."""
    if len(programs) == 1:
        yield runner.call(programs[0], inputs)
        return
    simulate, fit = programs
    states, values = runner.call(simulate, inputs)
    inputs = _for_regressions(inputs)
    for span in spans:
        table = runner.call(fit, inputs.with_values(values), states, runner.place(span))
        values = dataclasses.replace(values, table=table)
        yield values


def _rerun(mesh: Mesh, sizes: FitSizes, span: _Span, inputs: FitInputs) -> Array:
    """One call again from the start, for `faults.explain` to bisect."""
    states: Tree
    states, values = simulate_states(inputs, mesh=mesh, sizes=sizes)
    return fit_dates(inputs.with_values(values), states, span, mesh=mesh, sizes=sizes)
