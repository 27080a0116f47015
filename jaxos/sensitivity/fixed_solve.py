"""A fit and both bounds as one pure function, with sizes that are fixed before it is traced."""

import dataclasses
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxos import core, limits
from jaxos.aliases import KeyData, Statistic, Tree
from jaxos.expansion.bounds import BoundsKernel
from jaxos.fitting.training import Training
from jaxos.fitting.value_function import ValueTable
from jaxos.kinds.walk import Choice
from jaxos.methods.method import Method
from jaxos.methods.needs import OWN_STEP
from jaxos.problem.problem import Discount, Partial
from jaxos.problem.ranges import within_ranges
from jaxos.sampling import streams
from jaxos.sensitivity.earnings import Earnings, EarningsKernel, fitted_first_choice, overrules
from jaxos.solver.duality import gap_share
from jaxos.tracing.checked import CheckedProblem

_LEAST_BLOCKS = 16  # Fewer give too rough a standard error.

_Kernel = BoundsKernel | EarningsKernel


def _capped_discount(
    discount: Callable[[Tree], ArrayLike], cap: float, params: Tree
) -> Float[Array, ""]:
    factor = jnp.asarray(discount(params), float)
    return jnp.where((factor > 0) & (factor <= cap), factor, cap)


def _with_discount(problem: CheckedProblem, discount: Discount) -> CheckedProblem:
    return dataclasses.replace(problem, given=dataclasses.replace(problem.given, discount=discount))


class Rule(NamedTuple):
    """A fit, and its decision at date 0, which derivatives hold still."""

    values: ValueTable
    first_choice: Choice


class Bound(NamedTuple):
    """A Monte Carlo estimate of one bound, as JAX arrays."""

    mean: Float[Array, "*cases"]
    stderr: Float[Array, "*cases"]


def mean_of(samples: Float[Array, " blocks"]) -> Bound:
    offsets = samples - samples[0]  # Their sum loses no digits to a large constant.
    return Bound(samples[0] + offsets.mean(), offsets.std(ddof=1) / math.sqrt(len(samples)))


class Solved(NamedTuple):
    """A rule, and a sample of it."""

    rule: Rule
    blocks: Statistic  # A kernel's named tuple, with a value for each block of paths.
    gap_share: Float[Array, ""]  # See `duality.gap_share`.
    overruled: Bool[Array, ""] | None = None  # After a refit, see `earnings.overrules`.


@dataclasses.dataclass(frozen=True)
class FixedSolve:
    """The sizes of one solve. They are static, so equal ones share their compiled programs.

    Attributes:
        method: With all its sizes.
        paths: The outer paths of the bounds.
        max_discount: With no last date, the largest discount that is solved for. Else None.
    """

    method: Method
    paths: int
    max_discount: float | None

    @property
    def by_rule_alone(self) -> bool:
        """Whether there are no inner samples, so that the gap says little of the rule."""
        return self.method.inner == self.method.bounds_inner == OWN_STEP

    def stand_in(self, problem: CheckedProblem) -> CheckedProblem:
        """`problem` with a discount that is known while tracing, for costs to be counted on."""
        if self.max_discount is None:
            return problem
        return _with_discount(problem, self.max_discount)

    def training(self, problem: CheckedProblem, start: ValueTable | None) -> Training:
        stand_in = self.stand_in(problem)
        return Training(stand_in, self.method, earlier=start, fixed_loops=True)

    def kernel(self, problem: CheckedProblem, values: ValueTable) -> BoundsKernel:
        """The kernel of `solve`, for the stand-in."""
        kernel = core.bounds_kernel(self.stand_in(problem), self.method, values)
        control_variate = kernel.control_variate.with_static_rounds()
        return dataclasses.replace(kernel, control_variate=control_variate)

    def blocks(self, kernel: _Kernel) -> int:
        return max(limits.ceil_div(self.paths, kernel.paths), _LEAST_BLOCKS)

    def run(self, problem: CheckedProblem, key: KeyData, start: ValueTable | None) -> Solved:
        """A fit, and both of its bounds."""
        problem, in_range = self._with_finite_lives(problem)
        values = self._fit(problem, streams.derive(key, "fit"), start)
        rule = Rule(values, fitted_first_choice(problem, values))
        return self._solved(problem, key, rule, self.kernel(problem, values), in_range)

    def rerun(self, problem: CheckedProblem, key: KeyData, nearby: Rule) -> Solved:
        """A refit of a `nearby` problem's rule, and what it earns with that decision at date 0."""
        problem, in_range = self._with_finite_lives(problem)
        rule = nearby._replace(values=self._fit(problem, streams.derive(key, "fit"), nearby.values))
        bounds = self.kernel(problem, rule.values)
        kernel = EarningsKernel(
            bounds.problem, bounds.control_variate, rule.first_choice, bounds.block
        )
        solved = self._solved(problem, key, rule, kernel, in_range)
        return solved._replace(overruled=overrules(problem, *rule))

    def _solved(
        self, problem: CheckedProblem, key: KeyData, rule: Rule, kernel: _Kernel, in_range: Array
    ) -> Solved:
        """A fault, a number out of its range or an infinite value makes all the sample NaN."""
        blocks = core.bounds(streams.derive(key, "bounds"), problem, kernel, self.blocks(kernel))
        valid = in_range & within_ranges(problem.given)
        valid &= jnp.logical_not(problem.horizon.may_be_infinite())
        earned = blocks.earned if isinstance(blocks, Earnings) else blocks.lower
        for part in (earned, blocks.gap, blocks.diagnostics.rewards, rule.values.table):
            valid &= jnp.isfinite(part).all()
        blocks = jax.tree.map(lambda part: jnp.where(valid, part, jnp.nan), blocks)
        spread = blocks.diagnostics.rewards.std() * math.sqrt(kernel.paths)
        share = gap_share(*mean_of(blocks.gap), earned.mean(), spread)
        return Solved(rule, blocks, jnp.zeros(()) if self.by_rule_alone else share)

    def _with_finite_lives(self, problem: CheckedProblem) -> tuple[CheckedProblem, Bool[Array, ""]]:
        """A traced discount of 1 would keep the walk going for ever, so it is replaced."""
        discount = problem.given.discount
        if self.max_discount is None or not callable(discount):
            return problem, jnp.asarray(True)
        capped = Partial(_capped_discount, discount, self.max_discount)
        in_range = capped(problem.params) == jnp.asarray(discount(problem.params), float)
        return _with_discount(problem, capped), in_range

    def _fit(self, problem: CheckedProblem, key: KeyData, start: ValueTable | None) -> ValueTable:
        return core.fit(key, problem, self.method, start, sized_for=self.stand_in(problem))
