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

from jaxos.aliases import KeyData, Statistic
from jaxos.batching.chunks import AXIS, Sampler, from_all, on_every_device
from jaxos.batching.runner import Runner
from jaxos.expansion.bounds import BoundsKernel, BoundStatistics
from jaxos.fitting.programs import FitInputs, FitSizes, fit_whole
from jaxos.fitting.training import Training
from jaxos.fitting.value_function import ValueTable
from jaxos.limits import Cost
from jaxos.sampling.estimate import Moments
from jaxos.tracing import faults

Case = TypeVar("Case")
Result = TypeVar("Result")


def _stack(cases: Sequence[Case], size: int) -> Case:
    """Pytrees along a new first axis. The last is repeated up to `size`, so one program serves."""
    padding = [cases[-1]] * (size - len(cases))
    return jax.tree.map(lambda *leaves: np.stack(leaves), *cases, *padding)


def _take(stacked: Case, index: int) -> Case:
    return jax.tree.map(lambda leaf: leaf[index, ...], stacked)


def _map_cases(function: Callable[[Case], Result], stacked: Case, *, at_once: bool) -> Result:
    """An accelerator takes the cases at once. A CPU takes them in turn, to stay in its cache."""
    return jax.vmap(function)(stacked) if at_once else lax.map(function, stacked)


@functools.partial(jax.jit, static_argnames=("mesh", "sizes"))
def _fit_cases(jobs: FitInputs, *, mesh: Mesh, sizes: FitSizes) -> ValueTable:
    """Each device fits its own share of the stacked `jobs`, and all get every result."""

    def fit_share(share: FitInputs) -> ValueTable:
        fit_one = functools.partial(fit_whole, sizes=sizes)
        return from_all(_map_cases(fit_one, share, at_once=jobs.problem.for_accelerator), mesh.size)

    return on_every_device(fit_share, mesh, inputs=PartitionSpec(AXIS))(jobs)


def _fit_in_calls(
    runner: Runner,
    training: Training,
    jobs: list[FitInputs],
    per_call: int,
    done: int,
    tables: list[ValueTable],
    width: int,
) -> Generator[tuple[int, list[ValueTable]], None, None]:
    """The `advance` of a runner's stage: fits the jobs from `done` on, `per_call` at a time."""
    sizes = training.sizes(runner, width)
    if sizes.tasks:  # One call runs the whole schedule.
        sizes = sizes._replace(tasks=len(jobs[0].schedule))
    program = runner.compile(_fit_cases, _stack(jobs[:1], per_call), sizes=sizes)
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
    runner: Runner, trainings: list[Training], key: KeyData, per_call: int
) -> list[ValueTable | None]:
    """The result of each of `trainings`, which have one shape, or None where it is not finite."""
    jobs = [training.inputs(key) for training in trainings]
    _, tables = runner.stage(
        "fits",
        ([job.problem for job in jobs], key),
        functools.partial(_fit_in_calls, runner, trainings[0], jobs, per_call),
        [job.control_variate.values for job in jobs],
        len(jobs),
        trainings[0].block,
        least=len(jobs),
    )
    return [values if faults.all_finite(values.table) else None for values in tables]


class _CaseStatistics(NamedTuple):
    bracket: BoundStatistics
    faulty: Statistic  # 1 for a block with a statistic that is not finite, and else 0.


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class _CasesKernel:
    """The bounds of `count` cases on the same keys. One case's fault spoils no other."""

    stacked: BoundsKernel
    count: int = dataclasses.field(metadata={"static": True})

    reusable: ClassVar[bool] = True  # See `program_keys.key_of`.

    @property
    def _at_once(self) -> bool:
        return self.stacked.problem.for_accelerator

    @property
    def layout(self) -> _CaseStatistics:
        per_case = np.zeros(self.count)
        bracket = jax.tree.map(lambda _: per_case, BoundStatistics())
        return _CaseStatistics(bracket=bracket, faulty=per_case)

    def cost(self) -> Cost:
        one = _take(self.stacked, 0).cost()
        side_by_side = self.count if self._at_once else 1
        return Cost(
            work=self.count * one.work,
            memory=side_by_side * one.memory,
            cache_bytes=side_by_side * one.cache_bytes,
        )

    def sampler(self) -> Sampler:
        return self._sample

    def _sample(self, keys: KeyData) -> _CaseStatistics:
        bracket = _map_cases(lambda one: one.sampler()(keys), self.stacked, at_once=self._at_once)
        faulty = ~jnp.isfinite(jnp.stack(jax.tree.leaves(bracket))).all(axis=0)
        return _CaseStatistics(
            bracket=jax.tree.map(lambda statistic: jnp.where(faulty, 0, statistic), bracket),
            faulty=faulty.astype(float),
        )


def bound_together(
    runner: Runner, kernels: list[BoundsKernel], key: KeyData, blocks: int, size: int
) -> list[BoundStatistics | None]:
    """The moments of up to `size` `kernels` on the same paths, or None where one had a fault."""
    found = runner.average("bounds", _CasesKernel(_stack(kernels, size), size), key, blocks)
    return [
        None if found.faulty.mean[index] else _moments_of_case(found.bracket, index)
        for index in range(len(kernels))
    ]


def _moments_of_case(bracket: BoundStatistics, index: int) -> BoundStatistics:
    return jax.tree.map(
        lambda moments: moments.of(index), bracket, is_leaf=lambda node: isinstance(node, Moments)
    )
