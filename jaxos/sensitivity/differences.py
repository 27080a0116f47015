"""Finite differences with common random numbers: for rewards that jump, and second derivatives."""

import dataclasses
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxos.aliases import KeyData, Statistic
from jaxos.batching.chunks import Sampler
from jaxos.batching.runner import Runner
from jaxos.fitting.effort import effort_at
from jaxos.fitting.spline import Spline
from jaxos.fitting.training import Training
from jaxos.fitting.value_function import ValueTable
from jaxos.limits import Cost
from jaxos.sampling import streams
from jaxos.sampling.estimate import Estimate, assemble, scaled
from jaxos.sensitivity.earnings import INNER_SAMPLES, EarningsKernel, blocks_for
from jaxos.sensitivity.parameters import Parameter, with_value
from jaxos.tracing.checked import CheckedProblem
from jaxos.tracing.faults import Fault, carry_nan

STENCIL = (-2, -1, 0, 1, 2)
_RELATIVE_STEPS = {1: 0.01, 2: 0.025}  # For each order of derivative.
_REFIT_ROUNDS = 4  # Of inner samples.
_PRECISE_INNER_SAMPLES = 256  # For a spline's second differences.


def default_steps(parameter: Parameter, order: int, bump: float | None) -> np.ndarray:
    """The step for each element: the user's `bump`, or a share of its size, or of 1 if it is 0."""
    if bump:
        return np.full(parameter.value.shape, bump)
    size = np.where(parameter.value != 0, np.abs(parameter.value), 1)
    return size * _RELATIVE_STEPS[order]


def refit(problem: CheckedProblem, values: ValueTable, runner: Runner) -> Training:
    """A short fit of `problem` that starts from the `values` of one nearby."""
    effort = effort_at(0, problem, values.approximator, runner.memory)
    effort = effort._replace(rounds=_REFIT_ROUNDS)
    return Training(problem, values.approximator, effort, earlier=values)


class Differences(NamedTuple):
    """The statistics of `DifferencesKernel`. Each holds the first and the second difference."""

    near: Statistic  # Of what the rule earns, over one step.
    far: Statistic  # The same over two steps.
    gap: Statistic  # Of the gap between the bounds, over one step.


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class DifferencesKernel:
    """Central differences, in units of the step."""

    points: EarningsKernel  # Each leaf has a leading axis, for the points of `STENCIL`.

    @property
    def layout(self) -> Differences:
        return Differences(near=np.zeros(2), far=np.zeros(2), gap=np.zeros(2))

    def cost(self) -> Cost:
        one = jax.tree.map(lambda leaf: leaf[0], self.points).cost()
        return one._replace(work=len(STENCIL) * one.work)

    def sampler(self) -> Sampler:
        def sample(keys: KeyData) -> Differences:
            found = lax.map(lambda point: point.sampler()(keys), self.points)
            change = found.earned - found.earned[STENCIL.index(0)][None]
            far_down, down, _, up, far_up = carry_nan(change, found.diagnostics.rewards)
            _, gap_down, gap_here, gap_up, _ = found.gap
            return Differences(
                near=jnp.stack([(up - down) / 2, up + down]),
                far=jnp.stack([(far_up - far_down) / 4, (far_up + far_down) / 4]),
                gap=jnp.stack([(gap_up - gap_down) / 2, gap_up + gap_down - 2 * gap_here]),
            )

        return sample


@dataclasses.dataclass(frozen=True)
class FiniteDifferences:
    """Derivatives of one `order` of what the rule of `values` earns, each from about `paths`."""

    problem: CheckedProblem
    values: ValueTable
    stop_at_once: bool
    runner: Runner
    key: KeyData
    paths: int
    order: int

    def derivative(self, parameter: Parameter, bump: float | None) -> Estimate:
        """In each element of `parameter`."""
        steps = default_steps(parameter, self.order, bump)
        mean, stderr, dof = np.zeros((3, *steps.shape, 1))
        for element in np.ndindex(steps.shape):
            found = self._in_element(parameter, element, float(steps[element]))
            mean[element] = found.mean
            stderr[element] = found.stderr
            dof[element] = found.dof
        return assemble(mean[..., 0], stderr[..., 0], dof[..., 0])

    def _in_element(self, parameter: Parameter, element: tuple[int, ...], step: float) -> Estimate:
        try:
            points = [self._point(parameter, element, offset * step) for offset in STENCIL]
            kernel = DifferencesKernel(jax.tree.map(lambda *parts: np.stack(parts), *points))
            blocks = blocks_for(self.paths, points[0].paths)
            differences = self.runner.average(parameter.name, kernel, self.key, blocks)
        except Fault as fault:
            raise ValueError(
                f"With {parameter.name} moved by {2 * step:g}, {fault.function} is not finite at "
                f"date {fault.date}. Give a smaller bump, or leave it out with first=[...]."
            ) from None
        near, far, gap = (
            scaled(moments.estimate()[self.order - 1], step**-self.order) for moments in differences
        )
        # The bias of a central difference grows fourfold with a doubled step.
        step_bias = (far.mean - near.mean) / 3
        # The same difference of the upper bound has the fit's bias on the other side.
        fit_bias = gap.mean if self.order == 2 else 0.0
        return Estimate(near.mean, math.hypot(near.stderr, step_bias, fit_bias), near.dof)

    def _point(self, parameter: Parameter, element: tuple[int, ...], by: float) -> EarningsKernel:
        """The kernel with one element of `parameter` moved."""
        moved = parameter.value.copy()
        moved[element] += by
        problem = with_value(self.problem, parameter, moved)
        if self.order == 1:
            return EarningsKernel.of(problem, self.values, self.stop_at_once)
        # What a frozen rule loses is of the second order too, so each point gets its own.
        training = refit(problem, self.values, self.runner)
        values = training.run(self.runner, streams.derive(self.key, "refit"))
        precise = isinstance(values.approximator, Spline) and not problem.infinite_horizon
        inner_samples = _PRECISE_INNER_SAMPLES if precise else INNER_SAMPLES
        return EarningsKernel.of(problem, values, self.stop_at_once, inner_samples)
