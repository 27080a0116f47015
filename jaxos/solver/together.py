"""Several cases of one problem in one program: their first fits, and their first bounds."""

import dataclasses
import functools
from collections.abc import Callable, Generator, Sequence
from typing import ClassVar, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh, PartitionSpec
from jaxtyping import Array

from jaxos.aliases import AnyArray, KeyData, Statistic
from jaxos.batching.chunks import AXIS, Sampler, from_all, on_every_device
from jaxos.batching.runner import Runner
from jaxos.expansion.bounds import BoundsKernel, BoundStatistics
from jaxos.fitting.programs import FitInputs, FitSizes, fit_whole
from jaxos.fitting.training import Training
from jaxos.fitting.value_function import ValueTable
from jaxos.limits import Cost, ceil_div
from jaxos.methods import ladder
from jaxos.sampling.estimate import Moments
from jaxos.solver.groups import Grouping
from jaxos.tracing import faults
from jaxos.tracing.checked import CheckedProblem

Case = TypeVar("Case", FitInputs, BoundsKernel)
Result = TypeVar("Result")


def _stack(cases: Sequence[Case], size: int) -> Case:
    """Pytrees along a new first axis. The last is repeated up to `size`, so one program serves."""
    padding = [cases[-1]] * (size - len(cases))
    return jax.tree.map(lambda *leaves: np.stack(leaves), *cases, *padding)


def _take(stacked: Result, index: int) -> Result:
    return jax.tree.map(lambda leaf: leaf[index, ...], stacked)


def _axes_in_ladder(part: object) -> list[int | None]:
    """For each leaf of `part`, 0 if each case of a ladder has its own, and None if they agree."""
    leaves = range(len(jax.tree.leaves(part)))
    if isinstance(part, CheckedProblem):
        return [None if index in part.facts.dynamic_leaves else 0 for index in leaves]
    return [0 if isinstance(part, ValueTable) else None for _ in leaves]


def _map_ladder(function: Callable[[Case], Result], stacked: Case) -> Result:
    """`vmap`, with one copy of all that the cases agree in."""
    parts = jax.tree.leaves(
        stacked, is_leaf=lambda part: isinstance(part, CheckedProblem | ValueTable)
    )
    axes = [axis for part in parts for axis in _axes_in_ladder(part)]
    leaves, structure = jax.tree.flatten(stacked)
    arguments = [leaf[0] if axis is None else leaf for leaf, axis in zip(leaves, axes, strict=True)]

    def of_leaves(*leaves: Array) -> Result:
        return function(jax.tree.unflatten(structure, leaves))

    return jax.vmap(of_leaves, axes, axis_name=ladder.AXIS)(*arguments)


def _map_cases(function: Callable[[Case], Result], stacked: Case, *, is_ladder: bool) -> Result:
    """A CPU takes cases that share nothing in turn, to stay in its cache."""
    if is_ladder:
        return _map_ladder(function, stacked)
    if stacked.problem.for_accelerator:
        return jax.vmap(function)(stacked)
    return lax.map(function, stacked)


@functools.partial(jax.jit, static_argnames=("mesh", "sizes", "is_ladder"))
def _fit_cases(jobs: FitInputs, *, mesh: Mesh, sizes: FitSizes, is_ladder: bool) -> ValueTable:
    """Each device fits its own share of the stacked `jobs`, and all get every result."""

    def fit_share(share: FitInputs) -> ValueTable:
        fit_one = functools.partial(fit_whole, sizes=sizes)
        return from_all(_map_cases(fit_one, share, is_ladder=is_ladder), mesh.size)

    return on_every_device(fit_share, mesh, inputs=PartitionSpec(AXIS))(jobs)


def _fits_per_device(runner: Runner, problem: CheckedProblem, grouping: Grouping) -> int:
    """In one call. A fit keeps only one core busy, so each core gets a part of a ladder."""
    if grouping.ladders:
        return ceil_div(grouping.size, runner.workers(grouping.size) * runner.mesh.size)
    return grouping.size if problem.for_accelerator else 1


def _fit_in_calls(
    runner: Runner,
    training: Training,
    jobs: list[FitInputs],
    grouping: Grouping,
    meanwhile: Callable[[], object],
    done: int,
    tables: list[ValueTable],
    width: int,
) -> Generator[tuple[int, list[ValueTable]], None, None]:
    """The `advance` of a runner's stage: fits the jobs from `done` on."""
    per_call = _fits_per_device(runner, jobs[0].problem, grouping) * runner.mesh.size
    sizes = training.sizes(runner, width)
    if sizes.tasks:  # One call runs the whole schedule.
        sizes = sizes._replace(tasks=len(jobs[0].schedule))
    program = runner.compile(
        _fit_cases,
        _stack(jobs[:1], per_call),
        returns=jobs[0].values,
        sizes=sizes,
        is_ladder=grouping.ladders,
    )
    meanwhile()
    placed = (
        runner.place(_stack(jobs[first : first + per_call], per_call))
        for first in range(done, len(jobs), per_call)
    )
    for _, stacked in runner.pipeline(lambda x: jax.device_get(runner.call(program, x)), placed):
        new = [_take(stacked, index) for index in range(min(per_call, len(jobs) - done))]
        tables = tables[:done] + new + tables[done + len(new) :]
        done += len(new)
        yield done, tables


def fit_together(
    runner: Runner,
    trainings: list[Training],
    key: KeyData,
    grouping: Grouping,
    meanwhile: Callable[[], object],
) -> list[ValueTable | None]:
    """The result of each of `trainings`, which have one shape, or None where it is of no use.

    The host calls `meanwhile` as their program compiles.
    """
    jobs = [training.inputs(key) for training in trainings]
    _, tables = runner.stage(
        "ladder" if grouping.ladders else "fits",
        ([job.problem for job in jobs], key, trainings[0].identity(runner), jobs[0].values),
        functools.partial(_fit_in_calls, runner, trainings[0], jobs, grouping, meanwhile),
        [job.control_variate.values for job in jobs],
        len(jobs),
        trainings[0].block,
        least=len(jobs),
    )
    fits = [values if faults.all_finite(values.table) else None for values in tables]
    shared = trainings[0].method.needs(jobs[0].problem).common_in_ladders
    return _still_a_ladder(fits, shared) if grouping.ladders else fits


def _still_a_ladder(fits: list[ValueTable | None], shared: int) -> list[ValueTable | None]:
    """`fits`, with None for each that differs from the first in its `shared` first weights.

    That happens if one call had to leave out training states that another kept.
    """

    def common(values: ValueTable) -> AnyArray:
        return values.table[:, :shared]

    first = next((common(values) for values in fits if values), np.empty(0))
    return [values if values and np.array_equal(common(values), first) else None for values in fits]


class _CaseStatistics(NamedTuple):
    bracket: BoundStatistics
    faulty: Statistic  # 1 for a block with a statistic that is not finite, and else 0.


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class _CasesKernel:
    """The bounds of `count` cases on the same keys. One case's fault spoils no other."""

    stacked: BoundsKernel
    count: int = dataclasses.field(metadata={"static": True})
    is_ladder: bool = dataclasses.field(metadata={"static": True})

    reusable: ClassVar[bool] = True  # See `batching.program_keys`.

    @property
    def layout(self) -> _CaseStatistics:
        per_case = np.zeros(self.count)
        bracket = jax.tree.map(lambda _: per_case, BoundStatistics())
        return _CaseStatistics(bracket=bracket, faulty=per_case)

    def cost(self) -> Cost:
        one = _take(self.stacked, 0).cost()
        at_once = self.is_ladder or self.stacked.problem.for_accelerator
        side_by_side = self.count if at_once else 1
        return Cost(
            work=self.count * one.work,
            memory=side_by_side * one.memory,
            cache_bytes=side_by_side * one.cache_bytes,
        )

    def sampler(self) -> Sampler:
        return self._sample

    def _sample(self, keys: KeyData) -> _CaseStatistics:
        bracket = _map_cases(
            lambda one: one.sampler()(keys), self.stacked, is_ladder=self.is_ladder
        )
        faulty = ~jnp.isfinite(jnp.stack(jax.tree.leaves(bracket))).all(axis=0)
        return _CaseStatistics(
            bracket=jax.tree.map(lambda statistic: jnp.where(faulty, 0, statistic), bracket),
            faulty=faulty.astype(float),
        )


def _side_by_side(kernels: list[BoundsKernel], grouping: Grouping) -> _CasesKernel:
    return _CasesKernel(_stack(kernels, grouping.size), grouping.size, grouping.ladders)


def prepare_bounds(runner: Runner, kernel: BoundsKernel, blocks: int, grouping: Grouping) -> None:
    """Start to compile `bound_together` for any kernels of this shape."""
    runner.prepare(_side_by_side([kernel], grouping), blocks)


def bound_together(
    runner: Runner, kernels: list[BoundsKernel], key: KeyData, blocks: int, grouping: Grouping
) -> list[BoundStatistics | None]:
    """The moments of one group's `kernels` on the same keys, or None where one had a fault."""
    found = runner.average("bounds", _side_by_side(kernels, grouping), key, blocks)
    return [
        None if found.faulty.mean[index] else _moments_of_case(found.bracket, index)
        for index in range(len(kernels))
    ]


def _moments_of_case(bracket: BoundStatistics, index: int) -> BoundStatistics:
    return jax.tree.map(
        lambda moments: moments.of(index), bracket, is_leaf=lambda node: isinstance(node, Moments)
    )
