"""Finite differences with common random numbers: for rewards that jump, and second derivatives."""

import dataclasses
import math
from typing import NamedTuple

import jax
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from jaxos import limits
from jaxos.aliases import SCALAR, AnyArray, KeyData, Statistic
from jaxos.batching.chunks import Sampler
from jaxos.batching.runner import Runner
from jaxos.fitting.sizing import with_sizes
from jaxos.fitting.training import Training
from jaxos.fitting.value_function import ValueTable
from jaxos.kinds.walk import Choice
from jaxos.limits import Cost
from jaxos.methods.method import having
from jaxos.sampling import streams
from jaxos.sampling.estimate import Estimate, assemble
from jaxos.sensitivity.earnings import (
    INNER_SAMPLES,
    EarningsKernel,
    blocks_for,
    follow_rule,
    overrules,
)
from jaxos.sensitivity.parameters import Parameter
from jaxos.sensitivity.stencils import (
    CENTRAL,
    Placement,
    gaps_of_the_fit,
    placements,
    usual_step,
    weighted_sum,
)
from jaxos.tracing.checked import CheckedProblem
from jaxos.tracing.faults import carry_nan

_REFIT_INNER = 128  # The inner samples in a refit.
# A kept rule's losses on the two sides may differ by this many standard errors of the difference.
_MOST_UNEVEN_LOSS = 2


def refit(problem: CheckedProblem, values: ValueTable, runner: Runner) -> Training:
    """A short fit of `problem` that starts from the `values` of one nearby."""
    least, *_ = with_sizes(values.method, problem, runner.memory)
    return Training(problem, having(least, inner=_REFIT_INNER), earlier=values)


class Differences(NamedTuple):
    """The statistics of `DifferencesKernel`, not yet divided by a power of the step."""

    earned: Statistic = SCALAR  # The difference of what the rule earns.
    step_bias: Statistic = SCALAR  # How far the size of the step biases that.
    gap: Statistic = SCALAR  # The difference of the gap between the bounds.


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class DifferencesKernel:
    """Follows the same paths at each point of a stencil."""

    points: EarningsKernel  # Each leaf has a leading axis, for the points.
    weights: Float[AnyArray, " points"]
    bias_weights: Float[AnyArray, " points"]

    @property
    def layout(self) -> Differences:
        return Differences()

    def cost(self) -> Cost:
        one = jax.tree.map(lambda leaf: leaf[0], self.points).cost()
        return one._replace(work=len(self.weights) * one.work)

    def sampler(self) -> Sampler:
        def is_overruled(point: EarningsKernel) -> Array:
            return overrules(point.problem, point.control_variate.values, point.first_choice)

        overruled = lax.map(is_overruled, self.points)

        def sample(keys: KeyData) -> Differences:
            found = lax.map(lambda point: point.sampler()(keys), self.points)
            earned = carry_nan(found.earned, found.diagnostics.rewards)
            return Differences(
                earned=weighted_sum(self.weights, earned),
                step_bias=weighted_sum(self.bias_weights, earned),
                gap=weighted_sum(self.weights, gaps_of_the_fit(found.gap, overruled)),
            )

        return sample


class Derivative(NamedTuple):
    """The derivative in each element of a parameter, and the step that each was taken with."""

    estimate: Estimate
    steps: np.ndarray


@dataclasses.dataclass(frozen=True)
class FiniteDifferences:
    """Derivatives of one `order` of what the rule of `values` earns, each from about `paths`."""

    problem: CheckedProblem
    values: ValueTable
    first_choice: Choice
    runner: Runner
    key: KeyData
    paths: int
    max_work: float
    order: int

    def derivative(self, parameter: Parameter, bumps: np.ndarray, rare: bool) -> Derivative:
        """`bumps` has a step for each number in the leaf, or 0 for the usual one.

        `rare` says that `parameter` moves the chance of an outcome that is seldom drawn.
        """
        mean, stderr, dof, steps = (np.zeros(parameter.shape) for _ in range(4))
        for element in np.ndindex(parameter.shape):
            in_leaf = (*parameter.part, *element)
            usual = usual_step(float(parameter.value[in_leaf]), self.order, rare)
            step = float(bumps[in_leaf]) or usual
            candidates = placements(self.problem, parameter, in_leaf, step, rare)
            found = self._first_without_fault(parameter.name, candidates, rare)
            mean[element] = found.mean
            stderr[element] = found.stderr
            dof[element] = found.dof
            steps[element] = candidates[0].step
        return Derivative(assemble(mean, stderr, dof), steps)

    def _first_without_fault(self, name: str, candidates: list[Placement], rare: bool) -> Estimate:
        """The difference on the first of the `candidates` whose problems all run without a fault.

        An edge of the domain that the problem does not state shows only as a fault.
        """
        faults = []
        for placement in candidates:
            try:
                return self._difference(name, placement, rare)
            except limits.TooExpensive:
                raise
            except ValueError as fault:
                faults.append(fault)
        reach = max(map(abs, candidates[0].stencil.offsets)) * candidates[0].step
        raise ValueError(
            f"With {name} moved by {reach:g}, {faults[0]} "
            "Give a smaller bump, or leave it out with first=[...]."
        )

    def _difference(self, name: str, placement: Placement, rare: bool) -> Estimate:
        """With the present rule at every point if that will do, and else with a refit at each.

        By the envelope theorem, keeping the rule loses only the order of the step squared, which a
        second derivative cannot ignore. At an edge the loss can be of the order of the step, since
        the step opens up states that the fit has never seen. A rare outcome does that too.
        """
        at_edge = rare or placement.stencil != CENTRAL
        if self.order == 1 and not at_edge:
            kept = [
                EarningsKernel.of(p, self.values, self.first_choice) for p in placement.problems
            ]
            found = self._run(name, placement, kept)
            # Where stopping only just beats waiting, a small change of the reward turns the kept
            # rule upside down. The gap then shows that it loses more on one side than the other.
            if abs(found.gap.mean) <= _MOST_UNEVEN_LOSS * found.earned.estimate().stderr:
                return self._estimate(found, placement.step, rare)
        refitted = [self._refitted(problem, at_edge) for problem in placement.problems]
        return self._estimate(self._run(name, placement, refitted), placement.step, rare)

    def _run(self, name: str, placement: Placement, points: list[EarningsKernel]) -> Differences:
        kernel = DifferencesKernel(
            points=jax.tree.map(lambda *parts: np.stack(parts), *points),
            weights=placement.stencil.weights(self.order),
            bias_weights=placement.stencil.bias_weights(self.order),
        )
        blocks = blocks_for(self.paths, points[0].paths)
        limits.check_work("greeks", blocks * kernel.cost().work, self.max_work, "Use fewer paths")
        return self.runner.average(name, kernel, self.key, blocks)

    def _estimate(self, found: Differences, step: float, rare: bool) -> Estimate:
        difference = found.earned.estimate()
        # The same difference of the upper bound has the fit's bias on the other side.
        error = math.hypot(difference.stderr, found.step_bias.mean, found.gap.mean)
        if rare and error == 0 and difference.mean == 0:
            error = math.inf  # The outcome may matter, and never have been drawn.
        scale = step**-self.order
        return Estimate(scale * difference.mean, scale * error, difference.dof)

    def _refitted(self, problem: CheckedProblem, at_edge: bool) -> EarningsKernel:
        """The kernel for one point, with a rule of its own."""
        training = refit(problem, self.values, self.runner)
        values = training.run(self.runner, streams.derive(self.key, "refit"))
        inner_samples = INNER_SAMPLES
        if self.order == 2:
            inner_samples = values.method.needs(problem).curvature_inner
        first_choice = self.first_choice
        if at_edge and self.order == 1:  # An outcome that was never drawn may break a tie.
            followed = follow_rule(problem, values, self.runner, self.key, self.paths)
            first_choice = followed.first_choice
        return EarningsKernel.of(problem, values, first_choice, inner_samples)
