"""The host's side of learning the levels: its sizes, its cost, and the loop over the levels."""

import dataclasses
import functools
import math
from collections.abc import Callable, Generator
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxos import limits
from jaxos.aliases import AnyArray, KeyData
from jaxos.batching.runner import Runner
from jaxos.expansion import level_fit
from jaxos.expansion.level_fit import BLOCK, Drawn, Fitted, Inherited, LevelRow, TrainingPaths
from jaxos.expansion.level_paths import level_cost, levels_control_variate, point_count
from jaxos.expansion.levels import Levels
from jaxos.limits import Cost
from jaxos.tracing import faults
from jaxos.tracing.inner_samples import InnerSamples

_MORE_ON_ACCELERATOR = 8  # The factor on the training rows.
_LEAST_PATHS = 256  # Even where memory is short.
# The rows whose points go through a network at once.
_BATCH_ROWS = 2**10
_ACCELERATOR_BATCH_ROWS = 2**20
# The work of an optimizer's update for one row, in evaluations of the network.
_UPDATE_WORK = 6


class _Tables(NamedTuple):
    """The arrays of `Levels`, as a checkpoint keeps them."""

    units: Float[AnyArray, "2 features dates"]
    weights: Float[AnyArray, "depth size"]
    scales: Float[AnyArray, "depth scales"]
    thresholds: Float[AnyArray, " depth"]

    def row(self, index: int) -> LevelRow:
        return LevelRow(self.weights[index], self.scales[index], self.thresholds[index])

    def with_row(self, index: int, parameters: LevelRow) -> "_Tables":
        tables = _Tables(*map(np.array, self))
        tables.weights[index] = parameters.weights
        tables.scales[index] = parameters.scales
        tables.thresholds[index] = parameters.threshold
        return tables


def _power_of_two_below(number: float) -> int:
    return 2 ** int(math.log2(max(number, 1)))


class Learning:
    """The training of `blank` levels within `memory` bytes.

    All devices do the same, so no number depends on their count.
    """

    def __init__(self, blank: Levels, memory: float) -> None:
        problem = blank.problem
        self._blank = blank
        self._problem = problem
        self._network = blank.network
        self._series = blank.series
        self._samples = InnerSamples.of(problem, None, blank.sample_counts.training)
        self._control_variate = levels_control_variate(blank)
        self._points = point_count(problem, self._samples)

        # A point has its inputs and four more numbers, of 4 bytes each, in up to three copies.
        point_bytes = 3 * 4 * (self._network.dense.inputs + 4)
        self._path_bytes = (problem.steps + 1) * self._points * point_bytes
        rows = self._series.training_rows * (_MORE_ON_ACCELERATOR if problem.for_accelerator else 1)
        wanted = max(rows / (problem.steps + 1), self._series.training_paths)
        affordable = min(memory, limits.MEMORY) / self._path_bytes
        # The factor rounds `wanted` to the nearest power of two, and not down.
        self._paths = _power_of_two_below(max(min(1.5 * wanted, affordable), _LEAST_PATHS))

    def _passes(self, index: int) -> int:
        first = self._series.first_passes
        return first[index] if index < len(first) else 1

    def _path_cost(self, passes: int) -> Cost:
        return level_cost(self._blank, self._control_variate, passes, self._points)

    @property
    def work(self) -> float:
        passes = sum(self._passes(index) for index in range(self._blank.depth))
        descent = (
            _UPDATE_WORK * level_fit.UPDATES * level_fit.MINIBATCH * self._network.dense.work.value
        )
        return self._paths * self._path_cost(passes).work + passes * descent

    @property
    def memory(self) -> float:
        return self._paths * self._path_bytes

    def run(self, runner: Runner, key: KeyData, meanwhile: Callable[[], object]) -> Levels:
        """Learn the levels. The host calls `meanwhile` as their two programs compile."""
        blank = self._blank
        empty = _Tables(blank.units, blank.weights, blank.scales, blank.thresholds)
        block_bytes = BLOCK * self._path_cost(1).cache_bytes
        _, tables = runner.stage(
            "levels",
            (blank, self._paths, key),
            functools.partial(self._learn, runner, key, meanwhile),
            empty,
            blank.depth,
            Cost(work=0, memory=4 * block_bytes, cache_bytes=block_bytes / 8),
            blank.depth,
        )
        return dataclasses.replace(blank, **tables._asdict())

    def _learn(
        self,
        runner: Runner,
        key: KeyData,
        meanwhile: Callable[[], object],
        done: int,
        tables: _Tables,
        width: int,
    ) -> Generator[tuple[int, _Tables], None, None]:
        """Learn the levels past the first `done`. After each, yield the count and the tables."""
        parameters = tables.row(0)._replace(weights=self._network.initial(key))
        draw = self._compile_draw(runner, key, width)
        fit = self._compile_fit(runner, parameters)
        meanwhile()

        drawn = draw()
        tables = tables._replace(units=np.asarray(drawn.units))
        inherited = drawn.inherited
        for index in range(self._blank.depth):
            if index < done:  # It is in the checkpoint, and only leads on to the next.
                fitted = fit(drawn.paths, inherited, index + 1, tables.row(index), train=False)
            else:
                # Each pass starts from the last weights, and has their martingale as its control.
                for _ in range(self._passes(index)):
                    fitted = fit(drawn.paths, inherited, index + 1, parameters, train=True)
                    parameters = fitted.parameters
                    inherited = inherited._replace(control=fitted.increments)
                if not faults.all_finite(parameters):
                    raise ValueError(
                        f"Level {index + 1} could not be fitted: it is not finite. "
                        "Rescale the rewards."
                    )
                tables = tables.with_row(index, parameters)
                yield index + 1, tables
            parameters = fitted.parameters
            inherited = fitted.following

    def _compile_draw(self, runner: Runner, key: KeyData, width: int) -> Callable[[], Drawn]:
        """Start to compile `draw_paths`, and return what runs it."""
        width = min(width, self._paths // BLOCK)
        batches = self._paths // (BLOCK * width)
        static = {"series": self._series, "width": width, "batches": batches}
        arguments = (self._problem, self._control_variate, self._samples, key)
        program = runner.compile(level_fit.draw_paths, *arguments, **static)
        again = functools.partial(level_fit.draw_paths, mesh=runner.mesh, **static)

        def draw() -> Drawn:
            drawn = runner.call(program, *runner.place(arguments))
            if not faults.all_finite(drawn.units):
                faults.explain(arguments, lambda arguments: again(*arguments).units)
            return drawn

        return draw

    def _compile_fit(self, runner: Runner, example: LevelRow) -> Callable[..., Fitted]:
        """Start to compile `fit_level`, and return what runs it."""
        problem = self._problem
        batch_rows = _ACCELERATOR_BATCH_ROWS if problem.for_accelerator else _BATCH_ROWS
        batches = min(self._paths * (problem.steps + 1) // batch_rows, self._paths)
        shape = (self._paths, problem.steps + 1, self._points)
        arguments = (
            *level_fit.stand_ins(self._network, self._series, shape),
            np.int32(1),
            example,
            True,
        )
        program = runner.compile(
            level_fit.fit_level,
            problem,
            *arguments,
            series=self._series,
            batches=_power_of_two_below(batches),
        )
        placed = runner.place(problem)

        def fit(
            paths: TrainingPaths, inherited: Inherited, k: int, start: LevelRow, train: bool
        ) -> Fitted:
            from_host = runner.place((np.int32(k), start, np.bool_(train)))
            return runner.call(program, placed, paths, inherited, *from_host)

        return fit
