"""`solve_many`: one problem at many values of its `params`.

The cases are fitted side by side, and their first runs share their paths and inner samples. Only
those that are still too wide then get a driver of their own.
"""

import dataclasses
import functools
import itertools
import math
import time
from collections.abc import Mapping
from typing import TYPE_CHECKING, TypeAlias

import jax
import numpy as np
from numpy.typing import ArrayLike

from jaxos import checks
from jaxos.aliases import Key, KeyData
from jaxos.batching.devices import Devices
from jaxos.batching.files import FilePath
from jaxos.batching.progress import Progress
from jaxos.batching.runner import Interrupted, Runner
from jaxos.fitting.result import Fit
from jaxos.kinds.checking import check_concrete, check_params, check_problem
from jaxos.limits import TooExpensive
from jaxos.methods.method import Method
from jaxos.problem.control import Control
from jaxos.problem.problem import Problem
from jaxos.problem.ranges import check_ranges
from jaxos.problem.switching import Switching
from jaxos.sampling import frames, streams
from jaxos.solver import report
from jaxos.solver.budget import allowed_work, refusal_limit
from jaxos.solver.candidates import Plan, Request
from jaxos.solver.confidence import Confidence
from jaxos.solver.driver import Driver
from jaxos.solver.groups import Grouping, grouped
from jaxos.solver.solution import Solution
from jaxos.solver.solving import drive, unsolved
from jaxos.solver.together import bound_together, fit_together, prepare_bounds
from jaxos.solver.trial import Trial
from jaxos.tracing.checked import CheckedProblem

if TYPE_CHECKING:
    import pandas

Columns: TypeAlias = dict[str, np.ndarray]
"""Entries of `params`, each with one more axis in front for the cases."""

# The most cases that share a program.
_GROUP_ON_ACCELERATOR = 32
_GROUP_ON_CPU = 8


class Solutions(tuple[Solution, ...]):
    """The result of `solve_many`: a `Solution` for each case. It prints as a table.

    Attributes:
        cases: The entries of `params` that were varied.

    >>> problem = jaxos.models.iid_uniform(4)
    >>> print(jaxos.solve_many(jax.random.key(0), problem, {"discount": [0.9, 1]}))
    discount    value  ...
    """

    cases: Columns

    def to_pandas(self) -> "pandas.DataFrame":
        """A row for each case: its entries, `value`, `low`, `high`, `converged` and `note`."""
        columns = [
            column
            for name, entries in self.cases.items()
            for column in frames.element_columns(name, entries)
        ]
        columns += [
            ("value", [solution.value for solution in self]),
            ("low", [solution.interval[0] for solution in self]),
            ("high", [solution.interval[1] for solution in self]),
            ("converged", [solution.converged for solution in self]),
            ("note", [solution.note for solution in self]),
        ]
        return frames.data_frame(columns)

    def __repr__(self) -> str:
        header = [*self.cases, "value", "interval", "converged"]
        return report.table([header, *map(self._row, range(len(self)))])

    def _row(self, case: int) -> list[str]:
        solution = self[case]
        entries = [np.ravel(column[case]) for column in self.cases.values()]
        return [
            *(",".join(f"{number:g}" for number in entry) for entry in entries),
            report.value_text(solution.value, solution.interval),
            report.interval_text(solution.interval),
            report.converged_text(solution.converged, solution.note),
        ]


@streams.key_first
def solve_many(
    key: Key,
    problem: Problem | Switching | Control,
    cases: Mapping[str, ArrayLike],
    *,
    tol: float | None = None,
    rtol: float | None = None,
    seconds: float | None = None,
    confidence: float = 0.95,
    method: Method | None = None,
    start: Fit | Solution | None = None,
    checkpoint: FilePath | None = None,
    devices: Devices = None,
    memory: float | None = None,
    max_work: float | None = None,
    progress: bool = False,
) -> Solutions:
    """`solve` for each of `cases`: entries of `params`, each with a leading axis of one length.

    Each case has its own interval and policy, and its own `max_work`. One that fails, is refused by
    the problem's `ranges` or `check`, or costs too much has the value NaN, no interval and the
    cause as its `note`. `seconds` is for the whole book, whose cases share it evenly once each has
    its first round. On Ctrl-C, `partial` has the finished cases.

    >>> put = jaxos.models.put(dates=4)
    >>> book = jaxos.solve_many(jax.random.key(0), put, {"strike": [40, 48]})
    >>> [round(solution.value, 2) for solution in book]
    [4.36, 12.0]
    """
    base = check_concrete(
        "solve_many", "jax.vmap of jaxos.optimum", problem, key, cases, needs_finite=False
    )
    runner = Runner(devices, memory, progress=False, seconds=seconds, checkpoint=checkpoint)
    key_data = streams.derive(streams.key_data(key), "solve")
    base = base.on(runner.platform)
    columns = _checked_columns(base, cases)
    shows_progress = checks.flag("progress", progress) and jax.process_index() == 0
    goal = Confidence.of(base, tol, rtol, confidence)
    budget = allowed_work(
        runner, base.platform, max_work, has_target=tol is not None or rtol is not None
    )
    book = _Book(key_data, goal, Request.of(base, method, start), columns, runner, budget)
    book.check(refusal_limit(max_work))
    if runner.checkpoint:
        settings = (list(columns), list(columns.values()))
        runner.checkpoint.begin("solve_many", key_data, base, settings)
    return book.solve(shows_progress)


def _checked_columns(problem: CheckedProblem, cases: Mapping[str, ArrayLike]) -> Columns:
    if not (isinstance(cases, Mapping) and cases and isinstance(problem.params, dict)):
        raise TypeError(
            "solve_many needs a problem whose params is a dict, "
            'and cases such as {"strike": [36, 40]}.'
        )
    columns = {name: _checked_column(problem, name, given) for name, given in cases.items()}
    lengths = {name: len(column) for name, column in columns.items()}
    if len(set(lengths.values())) > 1:
        raise ValueError(f"The entries of cases must be equally long, but are {lengths}.")
    return columns


def _checked_column(problem: CheckedProblem, name: str, given: ArrayLike) -> np.ndarray:
    arrays = [other for other, entry in problem.params.items() if isinstance(entry, np.ndarray)]
    if name not in arrays:
        raise ValueError(f"cases names {name!r}, but the arrays in params are {arrays}.")
    shape = problem.params[name].shape
    column = np.asarray(given)
    has_cases = column.ndim > 0 and len(column) > 0
    if not (has_cases and column.dtype.kind in "iubf" and column.shape[1:] == shape):
        raise ValueError(
            f"cases[{name!r}] must be numbers of shape {shape}, with one more axis in front for "
            f"the cases, but got {checks.describe(given)}."
        )
    return column


class _Book:
    """The cases of one call, known by their positions, and the solutions found so far."""

    def __init__(
        self,
        key: KeyData,
        base_goal: Confidence,
        request: Request,
        columns: Columns,
        runner: Runner,
        budget: float,
    ) -> None:
        self._key = key
        self._base_goal = base_goal
        self._base = base_goal.problem
        self._columns = columns
        self._runner = runner
        self._budget = budget
        self._count = len(next(iter(columns.values())))
        with runner.sharing(self._count):
            self._plan = Plan.of(self._base, request, runner)
        self._drivers: dict[int, Driver] = {}  # Of the cases that passed their checks.
        self._solutions: dict[int, Solution] = {}

    def check(self, max_work: float) -> None:
        """Check each case as `solve` would. If all cost too much, the call itself is refused."""
        too_expensive = []
        for case in range(self._count):
            try:
                self._admit(case, max_work)
            except ValueError as error:
                self._fail(case, error)
                if isinstance(error, TooExpensive):
                    too_expensive.append(error)
        if len(too_expensive) == self._count:
            raise too_expensive[0]

    def solve(self, shows_progress: bool) -> Solutions:
        """The cases that passed `check`, group by group."""
        if not self._drivers:
            return self._result()
        grouping = self._grouping()
        bar = Progress("cases", len(self._solutions), self._count, shows_progress)
        # Under a deadline, every case has its first round before any goes on.
        batches = [grouping.groups] if self._runner.timed else [[each] for each in grouping.groups]
        try:
            for groups in batches:
                for group in groups:
                    self._first_rounds(group, grouping)
                for case in itertools.chain(*groups):
                    self._finish(case)
                    bar.reach(len(self._solutions))
        except KeyboardInterrupt:
            raise Interrupted(self._result() if self._solutions else None) from None
        finally:
            bar.close()
        return self._result()

    def _admit(self, case: int, max_work: float) -> None:
        """Give `case` its driver, or raise the reason why it cannot be solved."""
        params = dict(self._base.params)
        for name, column in self._columns.items():
            params[name] = column[case].astype(np.result_type(column, params[name]))
        given = self._base.with_params(params).given
        problem = check_problem(given).on(self._runner.platform)
        check_params(problem.given)
        check_ranges(problem.given)
        problem.decisions.check_concrete()
        goal = dataclasses.replace(self._base_goal, problem=problem)
        key = streams.derive(self._key, f"case {case}")
        driver = Driver(goal, self._plan, key, self._runner, self._budget)
        driver.check(max_work)
        self._drivers[case] = driver

    def _fail(self, case: int, error: ValueError) -> None:
        driver = self._drivers.pop(case, None)
        problem = driver.goal.problem if driver else self._base
        goal = dataclasses.replace(self._base_goal, problem=problem)
        self._solutions[case] = unsolved(goal, self._runner, math.nan, f"It failed: {error}")

    def _grouping(self) -> Grouping:
        training = next(iter(self._drivers.values())).first_training()
        most = _GROUP_ON_ACCELERATOR if self._base.for_accelerator else _GROUP_ON_CPU
        size = int(max(min(most, self._count, self._runner.memory / training.memory(1)), 1))
        problems = {case: driver.goal.problem for case, driver in self._drivers.items()}
        return grouped(problems, training.method, size)

    def _first_rounds(self, group: list[int], grouping: Grouping) -> None:
        """Play the first round of each case in `group`, all on the same keys.

        A case with a fault is left out. Its own driver will meet the fault again, and name it.
        """
        # With no last date, each case's discount sets the length of its paths.
        if not self._base.horizon.fixed_length:
            return
        drivers = [self._drivers[case] for case in group]
        blank = drivers[0].first_setting()
        blocks = math.ceil(drivers[0].pilots.blocks(blank)[0])
        fits = fit_together(
            self._runner,
            [driver.first_training() for driver in drivers],
            streams.derive(self._key, "fit"),
            grouping,
            meanwhile=functools.partial(
                prepare_bounds, self._runner, drivers[0].goal.kernel(blank), blocks, grouping
            ),
        )
        fitted = [
            (driver, blank._replace(values=values))
            for driver, values in zip(drivers, fits, strict=True)
            if values
        ]
        if not fitted:
            return
        kernels = [driver.goal.kernel(setting) for driver, setting in fitted]
        started = time.monotonic()
        key = streams.derive(self._key, "first")
        brackets = bound_together(self._runner, kernels, key, blocks, grouping)
        seconds = (time.monotonic() - started) / len(kernels)
        for (driver, setting), kernel, bracket in zip(fitted, kernels, brackets, strict=True):
            if bracket is not None:
                driver.adopt(Trial(setting, [kernel], bracket, deeper=[]), seconds)

    def _finish(self, case: int) -> None:
        try:
            with self._runner.sharing(len(self._drivers)):
                self._solutions[case] = drive(self._drivers[case])
            del self._drivers[case]
        except ValueError as error:
            self._fail(case, error)

    def _result(self) -> Solutions:
        finished = sorted(self._solutions)
        solutions = Solutions(self._solutions[case] for case in finished)
        solutions.cases = {name: column[finished] for name, column in self._columns.items()}
        return solutions
