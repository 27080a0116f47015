"""`solve_many`: one problem at many values of its `params`.

The cases are fitted side by side, and their first runs share their paths and samples. Only those that are still too
wide then get a search of their own.
"""

import dataclasses
import functools
import math
from collections.abc import Generator, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh, PartitionSpec

from jaxos import checks, limits
from jaxos.aliases import KeyData, Tree
from jaxos.batching.archive import FilePath
from jaxos.batching.chunks import AXIS, Sampler, from_all, on_every_device
from jaxos.batching.progress import Progress
from jaxos.batching.runner import Devices, Interrupted, Runner
from jaxos.expansion.bounds import BoundsKernel, BoundStatistics
from jaxos.fitting.training import FitInputs, FitSizes, fitted, simulated
from jaxos.fitting.value_function import ValueTable
from jaxos.kinds.checking import check_concrete, check_problem
from jaxos.limits import Cost
from jaxos.problem.problem import Problem
from jaxos.problem.switching import Switching
from jaxos.sampling import streams
from jaxos.sampling.estimate import Moments, rounded
from jaxos.solver.confidence import Confidence, solution_of, unsolved
from jaxos.solver.search import Search
from jaxos.solver.solution import Solution
from jaxos.solver.solving import budget_for, searched
from jaxos.solver.trial import Trial
from jaxos.tracing import faults
from jaxos.tracing.checked import CheckedProblem

_SIDE_BY_SIDE, _IN_TURN = 32, 8  # The cases in one group, on an accelerator and on a CPU.


class Solutions(tuple[Solution, ...]):
    """The result of `solve_many`: a `Solution` for each case. It prints as a table. `cases` has what was varied.

    >>> print(jaxos.solve_many(jax.random.key(0), jaxos.models.iid_uniform(4), {"discount": [0.9, 1]}))
    discount    value  ...
    """

    cases: dict[str, np.ndarray]

    def __repr__(self) -> str:
        rows = [[*self.cases, "value", "interval", "converged"]]
        for i, found in enumerate(self):
            value, low, high = (
                rounded(x, (found.interval[1] - found.interval[0]) / 2)
                for x in (found.value, *found.interval)
            )
            given = [
                ",".join(f"{x:g}" for x in np.ravel(column[i])) for column in self.cases.values()
            ]
            rows.append(
                [
                    *given,
                    value,
                    f"[{low}, {high}]",
                    "yes" if found.converged else f"no. {found.note}",
                ]
            )
        widths = [max(len(row[i]) for row in rows) for i in range(len(rows[0]) - 1)] + [0]
        return "\n".join(
            "  ".join(cell.rjust(width) for cell, width in zip(row, widths, strict=True))
            for row in rows
        )


def _each(function: Any, stacked: Tree, wide: bool) -> Tree:
    """`function` of each case. An accelerator takes them at once, and a CPU in turn, to stay in its cache."""
    return jax.vmap(function)(stacked) if wide else lax.map(function, stacked)


def _stacked(trees: Sequence[Tree], size: int) -> Tree:
    return jax.tree.map(
        lambda *parts: np.stack([*parts, *parts[-1:] * (size - len(parts))]), *trees
    )


@functools.partial(jax.jit, static_argnames=("mesh", "shape"))
def _fit_cases(jobs: FitInputs, *, mesh: Mesh, shape: FitSizes) -> ValueTable:
    def one(job: FitInputs) -> ValueTable:
        states, values = simulated(job, shape, 1)
        span = jnp.array([0, len(job.schedule)], jnp.int32)
        return dataclasses.replace(
            values, table=fitted(job.holding(values), states, span, shape, 1)
        )

    def share(jobs: FitInputs) -> ValueTable:
        return from_all(_each(one, jobs, jobs.problem.for_accelerator), mesh.size)

    return on_every_device(share, mesh, inputs=PartitionSpec(AXIS))(jobs)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class _Together:
    """`Bounds` for several cases on the same keys. A case with a fault is marked, so that it spoils no other."""

    stacked: BoundsKernel
    count: int = dataclasses.field(metadata={"static": True})

    @property
    def layout(self) -> tuple[BoundStatistics, Any]:
        return jax.tree.map(lambda _: np.zeros(self.count), BoundStatistics()), np.zeros(self.count)

    def cost(self) -> Cost:
        one, together = (
            jax.tree.map(lambda x: x[0], self.stacked).cost(),
            self.count if self.stacked.problem.for_accelerator else 1,
        )
        return Cost(self.count * one.work, together * one.memory, together * one.cache_bytes)

    def sampler(self) -> Sampler:
        def sample(keys: KeyData) -> tuple[BoundStatistics, Array]:
            bracket = _each(
                lambda bounds: bounds.sampler()(keys),
                self.stacked,
                self.stacked.problem.for_accelerator,
            )
            spoiled = ~jnp.isfinite(jnp.stack(jax.tree.leaves(bracket))).all(axis=0)
            return jax.tree.map(lambda x: jnp.where(spoiled, 0, x), bracket), spoiled.astype(float)

        return sample


def _columns(problem: CheckedProblem, cases: Mapping[str, Any]) -> dict[str, np.ndarray]:
    params = problem.params
    if not isinstance(cases, Mapping) or not cases or not isinstance(params, dict):
        raise TypeError(
            'solve_many needs a problem whose params is a dict, and cases such as {"strike": [36, 40]}.'
        )
    columns = {}
    for name, given in cases.items():
        if not isinstance(params.get(name), np.ndarray):
            arrays = [other for other, x in params.items() if isinstance(x, np.ndarray)]
            raise ValueError(f"cases names {name!r}, but the arrays in params are {arrays}.")
        columns[name] = column = np.asarray(given)
        if (
            column.dtype.kind not in "iubf"
            or column.shape[1:] != params[name].shape
            or not column.ndim
            or not len(column)
        ):
            raise ValueError(
                f"cases[{name!r}] must be numbers of shape {params[name].shape}, with one more axis in front for "
                f"the cases, but got {checks.describe(given)}."
            )
    if len({len(column) for column in columns.values()}) > 1:
        raise ValueError(
            f"The entries of cases must be equally long, but are { ({n: len(c) for n, c in columns.items()}) }."
        )
    return columns


def _fit(
    runner: Runner, searches: list[Search], key: KeyData, size: int
) -> list[ValueTable | None]:
    """The first fit of each case, or None where it is not finite. Each call fits `size` of them."""
    trainings = [search.training() for search in searches]
    jobs, block = [training.job(key) for training in trainings], trainings[0].block

    def advance(
        done: int, tables: list[ValueTable], width: int
    ) -> Generator[tuple[int, list[ValueTable]], None, None]:
        shape = trainings[0].shape(runner, width)
        shape = shape._replace(turns=shape.turns and len(jobs[0].schedule))
        program = runner.compile(_fit_cases, _stacked(jobs[:1], size), shape=shape)
        groups = [
            range(first, min(first + size, len(jobs))) for first in range(done, len(jobs), size)
        ]
        placed = (
            (group, runner.place(_stacked([jobs[i] for i in group], size))) for group in groups
        )
        for (group, _), found in runner.pipeline(
            lambda job: jax.device_get(runner.call(program, job[1])), placed
        ):
            tables = (
                tables[: group[0]]
                + [jax.tree.map(lambda x, i=i: x[i, ...], found) for i in range(len(group))]
                + tables[group[-1] + 1 :]
            )
            yield group[-1] + 1, tables

    blanks = [job.control_variate.values for job in jobs]
    tables = runner.stage(
        "fits",
        ([job.problem for job in jobs], key),
        advance,
        blanks,
        len(jobs),
        block,
        least=len(jobs),
    )[1]
    return [values if faults.all_finite(values.table) else None for values in tables]


@streams.key_first
def solve_many(
    key: Any,
    problem: Problem | Switching,
    cases: Mapping[str, Any],
    *,
    tol: float | None = None,
    rtol: float | None = None,
    confidence: float = 0.95,
    checkpoint: FilePath | None = None,
    devices: Devices = None,
    memory: float | None = None,
    max_work: float | None = None,
    progress: bool = False,
) -> Solutions:
    """`solve` for each of `cases`: entries of `params`, each with one leading axis of the same length.

    Each case has its own interval and policy, and its own `max_work`. One that fails has the value NaN, no interval
    and the cause as its `note`. On Ctrl-C, `partial` has the cases that were finished.

    >>> book = jaxos.solve_many(jax.random.key(0), jaxos.models.put(dates=4), {"strike": [40, 48]})
    >>> [round(solution.value, 2) for solution in book]
    [4.36, 12.0]
    """
    base = check_concrete("solve_many", "jax.vmap of jaxos.value", problem, key, cases)
    runner, words = (
        Runner(devices, memory, False, checkpoint=checkpoint),
        streams.derive(streams.key_data(key), "solve"),
    )
    base, columns, shown = (
        base.on(runner.platform),
        _columns(base, cases),
        checks.flag("progress", progress) and not jax.process_index(),
    )
    goal, budget = (
        Confidence.of(base, tol, rtol, confidence),
        budget_for(runner, tol is None and rtol is None, max_work),
    )
    Search(base, words, goal, runner, budget).check(limits.MAX_WORK if max_work is None else budget)
    if runner.checkpoint:
        runner.checkpoint.begin("solve_many", words, base, (list(columns), list(columns.values())))
    count = len(next(iter(columns.values())))
    goals: dict[int, Confidence] = {}
    found: dict[int, Solution] = {}

    def fail(i: int, error: ValueError) -> None:
        found[i] = unsolved(goals.get(i, goal), runner, math.nan, f"It failed: {error}")

    for i in range(count):
        entries = {
            name: column[i].astype(np.result_type(column, base.params[name]))
            for name, column in columns.items()
        }
        try:
            goals[i] = dataclasses.replace(
                goal,
                problem=check_problem(base.with_params(base.params | entries).given).on(
                    runner.platform
                ),
            )
        except ValueError as error:
            fail(i, error)

    def search(i: int, values: ValueTable | None = None) -> Search:
        return Search(
            goals[i].problem,
            streams.derive(words, f"case {i}"),
            goals[i],
            runner,
            budget,
            values,
            fitted=values is not None,
        )

    def first_runs(group: list[int], size: int) -> dict[int, Trial]:
        together = size * runner.mesh.size if base.for_accelerator else runner.mesh.size
        fits = dict(
            zip(
                group,
                _fit(runner, [search(i) for i in group], streams.derive(words, "fit"), together),
                strict=True,
            )
        )
        settings = {i: search(i).first_setting(values) for i, values in fits.items() if values}
        if not settings:
            return {}
        kernels, usual = (
            [goals[i].kernel(setting) for i, setting in settings.items()],
            search(group[0]),
        )
        blocks = math.ceil(usual.pilot_blocks(usual.first_setting())[0])
        bracket, spoiled = runner.average(
            "bounds",
            _Together(_stacked(kernels, size), size),
            streams.derive(words, "first"),
            blocks,
        )
        cut = [
            jax.tree.map(lambda m, j=j: m.of(j), bracket, is_leaf=lambda x: isinstance(x, Moments))
            for j in range(len(kernels))
        ]
        return {
            i: Trial(setting, [kernels[j]], cut[j], [])
            for j, (i, setting) in enumerate(settings.items())
            if not spoiled.mean[j]
        }

    def result() -> Solutions:
        solutions = Solutions(found[i] for i in sorted(found))
        solutions.cases = {name: column[sorted(found)] for name, column in columns.items()}
        return solutions

    bar, order = Progress("cases", len(found), count, shown), list(goals)
    room = runner.memory / Search(base, words, goal, runner, budget).training().memory(1)
    size = int(max(min(_SIDE_BY_SIDE if base.for_accelerator else _IN_TURN, count, room), 1))
    try:
        for group in (order[first : first + size] for first in range(0, len(order), size)):
            trials = {} if base.infinite_horizon else first_runs(group, size)
            for i in group:
                try:
                    first = solution_of(goals[i], trials[i], runner) if i in trials else None
                    own = search(i, trials[i].setting.values if first else None)
                    found[i] = (
                        first
                        if first and first.converged
                        else searched(goals[i], own, runner, words, trials.get(i))
                    )
                except ValueError as error:
                    fail(i, error)
                bar.reach(len(found))
    except KeyboardInterrupt:
        raise Interrupted(result() if found else None) from None
    finally:
        bar.close()
    return result()
