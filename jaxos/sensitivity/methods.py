"""The two ways in which `greeks` takes a derivative."""

import dataclasses
import math

import jax
import numpy as np

from jaxos.aliases import KeyData
from jaxos.batching.runner import Runner, batch_width
from jaxos.expansion.term import block_size
from jaxos.expansion.walks import lives
from jaxos.fitting.effort import effort_at
from jaxos.fitting.spline import Spline
from jaxos.fitting.training import Training
from jaxos.fitting.value_function import ValueTable
from jaxos.sampling import streams
from jaxos.sampling.estimate import Estimate, assemble, scaled
from jaxos.sensitivity.kernels import STENCIL, Differences, Earning, Pathwise
from jaxos.tracing.checked import CheckedProblem
from jaxos.tracing.faults import Fault

_BUMPS = {1: 0.01, 2: 0.025}  # For each order of derivative, relative to the value.


def step_of(centre: np.ndarray, order: int, bump: float | None) -> np.ndarray:
    return (
        np.full(centre.shape, bump)
        if bump
        else np.where(centre != 0, np.abs(centre), 1) * _BUMPS[order]
    )


def refit(problem: CheckedProblem, values: ValueTable, runner: Runner) -> Training:
    effort = effort_at(0, problem, values.approximator, runner.memory)._replace(rounds=4)
    return Training(problem, values.approximator, effort, earlier=values)


@dataclasses.dataclass(frozen=True)
class Methods:
    """Derivatives in the leaves of an admitted `problem`, around the fit `values`."""

    problem: CheckedProblem
    values: ValueTable
    at_once: bool
    runner: Runner
    key: KeyData

    def along_paths(self, leaves: tuple[int, ...], paths: int) -> dict[int, Estimate]:
        kernel = Pathwise(self.problem, self.values, np.bool_(self.at_once), leaves, 1)
        # The block decides the numbers, so its size must not follow the device.
        block = block_size(max(paths // 8, 1), batch_width(kernel.cost(), "cpu"))
        kernel = dataclasses.replace(kernel, block=block)
        slopes = self.runner.average("derivatives", kernel, self.key, max(paths // block, 2))
        return {i: moments.estimate() for i, moments in slopes.items()}

    def _moved(self, leaf: int, index: tuple[int, ...], by: float, order: int) -> Earning:
        leaves, structure = jax.tree.flatten(self.problem)
        leaves[leaf] = leaves[leaf].copy()
        leaves[leaf][index] += by
        problem, values = jax.tree.unflatten(structure, leaves), self.values
        if order == 2:  # What a frozen rule loses is of the second order too.
            values = refit(problem, values, self.runner).run(
                self.runner, streams.derive(self.key, "refit")
            )
        return Earning.of(
            problem,
            values,
            self.at_once,
            256
            if isinstance(values.approximator, Spline)
            and order == 2
            and not problem.infinite_horizon
            else 64,
        )

    def by_differences(
        self, name: str, leaf: int, order: int, bump: float | None, paths: int
    ) -> Estimate:
        """The derivative of this `order` in each element of a leaf."""
        centre = jax.tree.leaves(self.problem)[leaf]
        results = np.zeros((3, *centre.shape))
        for index in np.ndindex(centre.shape):
            step = float(step_of(centre, order, bump)[index])
            try:
                points = [self._moved(leaf, index, k * step, order) for k in STENCIL]
                kernel = Differences(jax.tree.map(lambda *parts: np.stack(parts), *points))
                differences = self.runner.average(
                    name, kernel, self.key, max(paths // (points[0].block * lives(self.problem)), 2)
                )
            except Fault as fault:
                raise ValueError(
                    f"With {name} moved by {2 * step:g}, {fault.function} is not finite at date {fault.date}. "
                    "Give a smaller bump, or leave it out with first=[...]."
                ) from None
            near, far, gap = (
                scaled(moments.estimate()[order - 1], step**-order) for moments in differences
            )
            # The bias of a central difference grows fourfold with a doubled step. The same difference of the upper
            # bound has the fit's bias on the other side.
            biases = (far.mean - near.mean) / 3, gap.mean * (order == 2)
            results[:, *index] = near.mean, math.hypot(near.stderr, *biases), near.dof
        return assemble(*results)
