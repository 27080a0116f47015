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
from jaxos.methods.method import Method, having, shape_of
from jaxos.sampling import streams
from jaxos.sampling.estimate import Estimate, Moments, assemble
from jaxos.sensitivity.earnings import (
    INNER_SAMPLES,
    EarningsKernel,
    blocks_for,
    fitted_first_choice,
    overrules,
)
from jaxos.sensitivity.parameters import Parameter
from jaxos.sensitivity.stencils import (
    CENTRAL,
    Element,
    Placement,
    gaps_of_the_fit,
    placements,
    usual_step,
    weighted_sum,
)
from jaxos.solver import tuning
from jaxos.tracing.checked import CheckedProblem
from jaxos.tracing.faults import carry_nan

_REFIT_INNER = 128  # The inner samples in a refit.
# A kept rule's losses on the two sides may differ by this many standard errors of the difference.
_MOST_UNEVEN_LOSS = 2
# Across a jump, the variance of a difference falls as its step grows. A pilot with this many times
# the usual step, and one part in this many of the paths, says how far it can.
_WIDEST = 8
_PILOT_PARTS = 12
# With more random numbers in a step, inner samples are little better than independent ones, and
# paths are the better buy. A first difference then tries this many, on this many times the paths.
_FEW_WORDS = 8
_FEW_INNER = 8
_MORE_PATHS = 2


def refit_method(problem: CheckedProblem, method: Method, runner: Runner) -> Method:
    """For a short fit near one by `method`. Under a deadline, that has been sized already."""
    if runner.timed:
        return method
    least, *_ = with_sizes(shape_of(method), problem, runner.memory)
    return having(least, inner=_REFIT_INNER)


def _beyond_noise(moments: Moments, errors: float = 1) -> float:
    """The size of a mean, less so many standard `errors`. One is what they add to it on average."""
    estimate = moments.estimate()
    return math.sqrt(max(estimate.mean**2 - (errors * estimate.stderr) ** 2, 0))


class Differences(NamedTuple):
    """The statistics of `DifferencesKernel`, not yet divided by a power of the step."""

    earned: Statistic = SCALAR  # The difference of what the rule earns.
    step_bias: Statistic = SCALAR  # How far the size of the step biases that.
    gap: Statistic = SCALAR  # The difference of the gap between the bounds.
    kink: Statistic = SCALAR  # How far a kink between the points would bias a first difference.


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class DifferencesKernel:
    """Follows the same paths at each point of a stencil."""

    points: EarningsKernel  # Each leaf has a leading axis, for the points.
    weights: Float[AnyArray, " points"]
    bias_weights: Float[AnyArray, " points"]
    kink_weights: Float[AnyArray, " points"]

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
                kink=weighted_sum(self.kink_weights, earned),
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
    refit: Method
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
        for done, element in enumerate(np.ndindex(parameter.shape)):
            in_leaf = (*parameter.part, *element)
            usual = usual_step(float(parameter.value[in_leaf]), self.order, rare)
            step = float(bumps[in_leaf]) or usual
            candidates = placements(self.problem, parameter, in_leaf, step, rare)
            with self.runner.sharing(steps.size - done):
                found = None
                if self.order == 1 and not rare and not bumps[in_leaf]:
                    found = self._across_jumps(parameter, in_leaf, step)
                found = found or self._first_without_fault(parameter.name, candidates, rare)
            mean[element] = found.mean
            stderr[element] = found.stderr
            dof[element] = found.dof
            steps[element] = candidates[0].step
        return Derivative(assemble(mean, stderr, dof), steps)

    def _across_jumps(self, parameter: Parameter, element: Element, step: float) -> Estimate | None:
        """A first difference of the kept rule with a wider step, unless that goes wrong.

        The step is the one that balances a pilot's bias, which grows as its square, and its noise.
        """
        if parameter.leaf not in self.problem.facts.jumps:
            return None
        inner = INNER_SAMPLES
        paths = self.paths
        if len(self.problem.facts.roles) > _FEW_WORDS:
            inner, paths = _FEW_INNER, _MORE_PATHS * paths

        def run(step: float, paths: int, key: KeyData) -> Differences:
            placement, *_ = placements(self.problem, parameter, element, step)
            if placement.stencil != CENTRAL or placement.step != step:
                raise ValueError("There is no room for this step.")
            found = self._run(parameter.name, placement, self._kept(placement, inner), paths, key)
            if inner == _FEW_INNER:  # The gap is then their noise. A poor rule shows as a kink.
                return found._replace(gap=found.gap._replace(mean=0 * found.gap.mean))
            return found

        try:
            with self.runner.sharing(_PILOT_PARTS):
                pilot = run(_WIDEST * step, paths // _PILOT_PARTS, streams.derive(self.key, "step"))
            bias = math.hypot(*map(_beyond_noise, (pilot.step_bias, pilot.gap, pilot.kink)))
            noise = pilot.earned.estimate().stderr / math.sqrt(_PILOT_PARTS)
            step *= max(_WIDEST * min(noise / (2 * bias), 1) ** 0.4 if bias else _WIDEST, 1)
            found = run(step, paths, self.key)
        except limits.TooExpensive:
            raise
        except ValueError:
            return None
        estimate = self._estimate(found, step, rare=False)
        is_smooth = _beyond_noise(found.kink, _MOST_UNEVEN_LOSS) <= step * estimate.stderr
        if self.runner.seconds_left() <= 0:  # The narrow step would have no paths.
            kink = _beyond_noise(found.kink) / step
            return dataclasses.replace(estimate, stderr=math.hypot(estimate.stderr, kink))
        return estimate if is_smooth and self._may_keep(found) else None

    def _kept(self, placement: Placement, inner: int = INNER_SAMPLES) -> list[EarningsKernel]:
        return [
            EarningsKernel.of(problem, self.values, self.first_choice, inner)
            for problem in placement.problems
        ]

    def _may_keep(self, found: Differences) -> bool:
        """Whether the kept rule loses about as much on both sides, or no time is left for refits.

        Where stopping only just beats waiting, a small change of the reward turns it upside down.
        """
        is_even = abs(found.gap.mean) <= _MOST_UNEVEN_LOSS * found.earned.estimate().stderr
        work = len(CENTRAL.offsets) * Training(self.problem, self.refit, self.values).work
        speed = limits.usual(tuning.SLOW_SPEED, self.problem.platform)
        return is_even or work > speed * self.runner.seconds_left()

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
            found = self._run(name, placement, self._kept(placement), self.paths, self.key)
            if self._may_keep(found):
                return self._estimate(found, placement.step, rare)
        refitted = [self._refitted(problem, at_edge) for problem in placement.problems]
        found = self._run(name, placement, refitted, self.paths, self.key)
        return self._estimate(found, placement.step, rare)

    def _run(
        self,
        name: str,
        placement: Placement,
        points: list[EarningsKernel],
        paths: int,
        key: KeyData,
    ) -> Differences:
        kernel = DifferencesKernel(
            points=jax.tree.map(lambda *parts: np.stack(parts), *points),
            weights=placement.stencil.weights(self.order),
            bias_weights=placement.stencil.bias_weights(self.order),
            kink_weights=placement.stencil.kink_weights(),
        )
        blocks = blocks_for(paths, points[0].paths)
        limits.check_work("greeks", blocks * kernel.cost().work, self.max_work, "Use fewer paths")
        self.runner.wait([self.runner.prepare(kernel, blocks)])
        return self.runner.average(name, kernel, key, blocks)

    def _estimate(self, found: Differences, step: float, rare: bool) -> Estimate:
        difference = found.earned.estimate()
        # The same difference of the upper bound has the fit's bias on the other side.
        error = math.hypot(difference.stderr, *map(_beyond_noise, (found.step_bias, found.gap)))
        if rare and error == 0 and difference.mean == 0:
            error = math.inf  # The outcome may matter, and never have been drawn.
        scale = step**-self.order
        return Estimate(scale * difference.mean, scale * error, difference.dof)

    def _refitted(self, problem: CheckedProblem, at_edge: bool) -> EarningsKernel:
        """The kernel for one point, with a rule of its own."""
        training = Training(problem, self.refit, earlier=self.values)
        values = training.run(self.runner, streams.derive(self.key, "refit"))
        inner_samples = INNER_SAMPLES
        if self.order == 2:
            inner_samples = values.method.needs(problem).curvature_inner
        first_choice = self.first_choice
        if at_edge and self.order == 1:  # An outcome that was never drawn may break a tie.
            first_choice = jax.device_get(fitted_first_choice(problem, values))
        return EarningsKernel.of(problem, values, first_choice, inner_samples)
